"""Scales of coordinates, held as logarithms, since their products and squares can overflow."""

import jax
import jax.numpy as jnp
from jax import Array

from sgm_jax._util import _tree
from sgm_jax._util._tree import PyTree


def log_mean(logs: PyTree) -> Array:
    """The mean of the finite entries, or 0 if there are none."""
    known = jax.tree.map(lambda v: jnp.isfinite(v).astype(v.dtype), logs)
    total = _tree.total(jax.tree.map(lambda v: jnp.where(jnp.isfinite(v), v, 0), logs))
    return total / jnp.maximum(_tree.total(known), 1)


def relative_squares(logs: PyTree, unit: Array) -> PyTree:
    """The squares of the scales over that of ``unit``, kept well within the range of floats."""
    most = jnp.log(jnp.finfo(unit.dtype).max) / 3
    return jax.tree.map(lambda v: jnp.exp(jnp.clip(2 * (v - unit), -most, most)), logs)
