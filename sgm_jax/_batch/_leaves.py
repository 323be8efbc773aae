"""Passes over the large leaves of a model, in the forms that XLA compiles best."""

import functools
import operator

import jax
import jax.numpy as jnp
from jax import Array, lax

from sgm_jax._util import _tree
from sgm_jax._util._sharding import sharded_as
from sgm_jax._util._tree import PyTree

_SLICES = 10  # XLA no longer fuses 16, and 4 leave too much for the next pass.


@jax.jit
def all_finite(tree: PyTree) -> Array:
    def check(leaf: Array) -> Array:
        return lax.platform_dependent(jnp.isfinite(leaf), cpu=_all_by_folding, default=jnp.all)

    return sharded_as(True, lambda tree: _tree.every(jax.tree.map(check, tree)), tree)


def _all_by_folding(flags: Array) -> Array:
    """``flags.all()``. On CPU, XLA vectorizes an ``&`` of slices, and not a reduction."""
    flags = flags.ravel()
    while flags.size > 4096:
        width = -(-flags.size // _SLICES)
        starts = (min(i * width, flags.size - width) for i in range(_SLICES))
        flags = functools.reduce(operator.and_, (flags[i : i + width] for i in starts))
    return flags.all()


def clip(value: Array, lower: Array, upper: Array) -> Array:
    """Two instructions on CPU, where ``jnp.clip`` spends more on NaN. Here NaN gives ``lower``."""
    value = jnp.where(value > lower, value, lower)
    return jnp.where(value < upper, value, upper)
