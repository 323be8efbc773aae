"""Checks around the methods of a user's set, so that a slip is named where it is made."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from sgm_jax._inputs import _checks
from sgm_jax._util import _tree
from sgm_jax._util._precision import full_precision
from sgm_jax._util._tree import PyTree


def _point(name: str, out: Any, like: PyTree) -> PyTree:
    got, wanted = jax.tree.map(jnp.shape, out), jax.tree.map(jnp.shape, like)
    if jax.tree.flatten(got) != jax.tree.flatten(wanted):
        raise ValueError(f"{name} must return a point of shape {wanted}, but returned {got}.")
    # A float64 attribute must not widen a float32 problem.
    return _tree.cast_like(out, like)


def _flag(name: str, out: Any, like: PyTree) -> Array:
    if not _is_scalar(out) or jnp.result_type(out) != jnp.bool_:
        raise ValueError(
            f"{name} must return one boolean, but returned {jax.tree.map(jax.typeof, out)}. "
            "Compare, and reduce with jnp.all."
        )
    return jnp.asarray(out)


def _length(name: str, out: Any, like: PyTree) -> Array:
    if not _is_scalar(out):
        raise ValueError(f"{name} must return one number, but returned {out!r}.")
    return jnp.asarray(out, _tree.scalar_dtype(like))


def _sides(name: str, out: Any, like: PyTree) -> tuple[PyTree, PyTree] | None:
    if out is None:
        return None
    if not isinstance(out, tuple | list) or len(out) != 2:
        raise ValueError(f"{name} must return a pair, the lower side and the upper; got {out!r}.")
    lower, upper = (_checks.broadcast(f"A result of {name}", side, like) for side in out)
    return _tree.cast_like(lower, like), _tree.cast_like(upper, like)


def _is_scalar(out: Any) -> bool:
    return jax.tree_util.all_leaves([out]) and jnp.ndim(out) == 0


# Each method's parameters, of which the first but for a key is a point, and what it returns.
_METHODS = {
    "project": (("y",), _point),
    "contains": (("x",), _flag),
    "is_interior": (("x",), _flag),
    "sample": (("key", "like"), _point),
    "diameter": (("like",), _length),
    "linear_min": (("g",), _point),
    "interior_point": (("like",), _point),
    "nudge": (("x",), _point),
    "entrywise_bounds": (("like",), _sides),
    "room_to_bounds": (("x",), _sides),
    "tangent_part": (("g", "metric"), _point),
    "retract_in_metric": (("y", "metric", "exact"), _point),
    "usable_metric": (("metric",), _point),
    "barrier_step": (("x", "g"), _point),
}


def guard(cls: type) -> None:
    """Make the methods that ``cls`` defines take any point, and return its shapes and dtypes."""
    for method, (parameters, check) in _METHODS.items():
        fn, name = vars(cls).get(method), f"{cls.__name__}.{method}"
        if not inspect.isfunction(fn):
            continue
        if not _checks.accepts(fn, 1 + len(parameters)):
            raise TypeError(f"{name} must take (self, {', '.join(parameters)}).")
        setattr(cls, method, _guarded(fn, name, 2 if parameters[0] == "key" else 1, check))


def _guarded(fn: Callable, name: str, position: int, check: Callable) -> Callable:
    signature = inspect.signature(fn)

    @functools.wraps(fn)
    def method(*args: Any, **kwargs: Any) -> Any:
        call = signature.bind(*args, **kwargs)
        call.apply_defaults()
        inputs = list(call.args)
        like = inputs[position] = _checks.point("x", inputs[position])
        try:
            with full_precision():
                return check(name, fn(*inputs, **call.kwargs), like)
        except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
            raise TypeError(
                f"JAX cannot trace {name}. The point and the set's float attributes are traced, "
                "so use jax.numpy in place of numpy or math, jnp.where in place of `if`, and & in "
                "place of `and`."
            ) from error

    return method
