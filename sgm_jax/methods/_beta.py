"""The gliding step size: a number, a schedule or a search."""

import operator
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sgm_jax._evaluate import evaluate
from sgm_jax._inputs import _checks
from sgm_jax._tracing._traced import trace
from sgm_jax._util._modes import entry_point
from sgm_jax._util._struct import Struct


class Search(Struct):
    """Candidates for beta, made by `search`."""

    candidates: Any


Schedule: TypeAlias = Callable[[Any], Any]
Beta: TypeAlias = float | Array | Schedule | Search


@entry_point
def search(candidates: Iterable[float] | Array) -> Search:
    """A beta that is, at each step, the candidate whose next point has the lowest objective.

    Each candidate costs one value of the objective per step. Under `strongly_convex` each also has
    its own alpha, and so its own projection.

    Examples:
        >>> from sgm_jax import methods
        >>> method = methods.normalized(beta=search([0.1, 0.5, 0.9]))
    """
    if not isinstance(candidates, Iterable) or getattr(candidates, "ndim", 1) != 1:
        raise TypeError(f"candidates must be a list of values for beta, got {candidates!r}.")
    values = [_in_range("each of beta's candidates", c) for c in candidates]
    if not values:
        raise ValueError("candidates is empty. List at least one value for beta in (0, 1].")
    return Search(jnp.asarray(values) if _checks.is_traced(values) else np.array(values))


@entry_point
def as_beta(beta: Any) -> Beta:
    """A checked beta. Of a schedule, only the first value can be checked in advance."""
    if isinstance(beta, Search):
        return beta
    if callable(beta):
        count = np.zeros((), np.int32)
        first = evaluate(operator.call, trace(beta, (count,)), count)
        _in_range("the beta schedule's first value", first)
        return beta
    if isinstance(beta, list | tuple):
        raise TypeError(f"beta must be one number. To try several, pass methods.search({beta}).")
    return _in_range("beta", beta)


def beta_at(beta: Beta, count: Array, dtype: np.dtype) -> Array:
    """A number, or a schedule after ``count`` updates, in ``dtype``."""
    assert not isinstance(beta, Search)
    value = jnp.asarray(beta(count) if callable(beta) else beta)
    rounded = value.astype(dtype)
    # A beta just below 1 must not round up to the unguarded method.
    return jnp.where(value < 1, jnp.minimum(rounded, 1 - float(jnp.finfo(dtype).epsneg)), rounded)


def _in_range(name: str, beta: Any) -> Any:
    wanted = "in (0, 1]: below 1 to glide, or 1 for the projected method"
    beta = _checks.number(name, beta, lambda v: 0 < v <= 1, wanted)
    if _checks.is_traced(beta) or beta == 1:
        return beta
    return min(beta, 1 - float(np.finfo(jax.dtypes.canonicalize_dtype(float)).epsneg))
