"""Primitives that are written in JAX in terms of others. Each takes operands and parameters."""

import functools
import math
import sys
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import jaxpr_as_fun

from sgm_jax._native._graph import Unsupported
from sgm_jax._native._special import BERNOULLI

_DIRECT_TERMS = 12


def _zeta(s: Array, q: Array) -> Array:
    """Hurwitz's: a few terms of the sum, and the rest by the formula of Euler and Maclaurin."""
    s, q = jnp.broadcast_arrays(s, q)
    total = lax.fori_loop(0, _DIRECT_TERMS, lambda k, total: total + (q + k) ** -s, 0 * abs(s))
    end = q + _DIRECT_TERMS
    series = jnp.zeros_like(s)
    for k, number in reversed(list(enumerate(BERNOULLI, 1))):
        series *= (s + (2 * k - 1)) * (s + 2 * k) / end**2
        series += number / math.factorial(2 * k)
    total += end ** (1 - s) / (s - 1) + end**-s * (0.5 + s / end * series)
    total = jnp.where((s < 1) | (q <= 0) & (s != jnp.floor(s)), jnp.nan, total)
    at_pole = jnp.where(s / 2 == jnp.floor(s / 2), jnp.inf, jnp.nan)
    return jnp.where(s == 1, jnp.inf, jnp.where((q <= 0) & (q == jnp.floor(q)), at_pole, total))


def _polygamma(n: Array, x: Array) -> Array:
    n, x = jnp.broadcast_arrays(n, x)
    sign = jnp.where(n / 2 == jnp.floor(n / 2), -1, 1)
    higher = sign * jnp.exp(lax.lgamma(n + 1)) * _zeta(n + 1, x)
    return jnp.where(n == jnp.floor(abs(n)), jnp.where(n == 0, lax.digamma(x), higher), jnp.nan)


def _reduce(*operands: Array, jaxpr: Any, dimensions: Sequence[int], **_: Any) -> list[Array]:
    """With a function of the user's, which takes the terms in their order."""
    arrays, firsts = operands[: len(operands) // 2], operands[len(operands) // 2 :]
    shape = [n for axis, n in enumerate(arrays[0].shape) if axis not in dimensions]
    count = math.prod(arrays[0].shape[axis] for axis in dimensions)
    terms = [
        jnp.moveaxis(x, sorted(dimensions), range(len(dimensions))).reshape(count, math.prod(shape))
        for x in arrays
    ]
    combine = jax.vmap(jaxpr_as_fun(jaxpr))
    totals = [lax.broadcast(first, (math.prod(shape),)) for first in firsts]
    totals, _ = lax.scan(lambda totals, row: (combine(*totals, *row), {}), totals, terms)
    return [total.reshape(shape) for total in totals]


def _sparse(name: str, *operands: Array, **params: Any) -> Any:
    """JAX's own code for a CPU, in gathers and scatters. It has no public name."""
    module = sys.modules.get(f"jax.experimental.sparse.{name[:4]}")
    if (function := getattr(module, f"_{name}_impl", None)) is None:
        raise Unsupported(f"it uses JAX's primitive {name}")
    return function(*operands, **params)


_SPARSE = """bcoo_dot_general bcoo_dot_general_sampled bcoo_extract bcoo_todense bcoo_transpose
    bcsr_dot_general bcsr_todense"""
REWRITES: dict[str, Callable[..., Any]] = {
    **{name: functools.partial(_sparse, name) for name in _SPARSE.split()},
    "polygamma": _polygamma,
    "reduce": _reduce,
    "zeta": _zeta,
}
