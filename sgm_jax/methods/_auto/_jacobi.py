"""Jacobi scaling: a scale for each coordinate that evens out the diagonal of the Hessian.

Over a step ``s`` the gradient changes by ``y``, and ``y_j**2 / (s . y)`` is a lower estimate of
the Hessian's entry ``(j, j)``. Whatever the units of an unknown, the estimate changes with them as
the true entry does. It is rough, so the scales stay as they are unless they are far off.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sgm_jax._util import _tree
from sgm_jax._util._tree import PyTree
from sgm_jax.methods._auto._secant import Secant
from sgm_jax.methods._scaling import log_mean, relative_squares
from sgm_jax.sets import ConvexSet

# How far off the scales must be to be worth a restart, as the ratio between the errors of two.
_WHEN_SLOW, _WHEN_STALLED = 3e3, 300.0
_BY_SLOPES = 1e7  # Slopes differ widely even where the scales are right.
_MOST_CHANGE = 1e4


class Scaling(NamedTuple):
    scales: PyTree  # The largest is 1.
    diagonal: PyTree  # The sum of the estimates since the last review, in scaled coordinates.
    changed: Array  # Whether the scales ever have.


def init(x: PyTree) -> Scaling:
    ones = jax.tree.map(lambda v: jnp.ones(v.shape, _tree.scalar_dtype(x)), x)
    return Scaling(ones, jax.tree.map(jnp.zeros_like, ones), jnp.array(False))


def observe(old: Scaling, secant: Secant, sy: Array) -> Scaling:
    """Add the estimate from ``secant``, over which ``s . y`` is ``sy``."""
    weight = jnp.where((sy > 0) & ~secant.restarts, 1 / sy, 0)

    def add(total: Array, scale: Array, y: Array) -> Array:
        y = scale * abs(y).astype(scale.dtype)
        term = y * (y * weight)
        return total + jnp.where(term < jnp.inf, term, 0)

    y = _tree.sub(secant.end.grad, secant.start.grad)
    return old._replace(diagonal=jax.tree.map(add, old.diagonal, old.scales, y))


def review(
    old: Scaling, domain: ConvexSet, stalled: Array, log_slopes: PyTree, by_slopes: Array
) -> tuple[Scaling, Array]:
    """The scaling to go on with, and whether its scales are new.

    If ``by_slopes``, it evens out the typical slopes instead, of which we get the logarithms.
    """
    logs = jax.tree.map(lambda v: jnp.log(v) / 2, old.diagonal)
    if log_slopes is not None:
        scaled = jax.tree.map(lambda v, scale: v + jnp.log(scale), log_slopes, old.scales)
        logs = _tree.where(by_slopes, scaled, logs)
    usual = log_mean(logs)
    most = jnp.log(jnp.asarray(_MOST_CHANGE, usual.dtype))

    def corrected(scale: Array, log: Array) -> Array:
        return jnp.log(scale) - jnp.where(jnp.isfinite(log), jnp.clip(log - usual, -most, most), 0)

    wanted = jax.tree.map(corrected, old.scales, logs)
    squares = domain.usable_metric(relative_squares(wanted, _largest(wanted)))
    largest = _largest(squares)
    scales = jax.tree.map(lambda v: jnp.sqrt(v / largest), squares)
    ratios = jax.tree.map(jnp.divide, scales, old.scales)
    spread = _largest(ratios) * _largest(jax.tree.map(jnp.reciprocal, ratios))
    far_off = jnp.where(by_slopes, _BY_SLOPES, jnp.where(stalled, _WHEN_STALLED, _WHEN_SLOW))
    changes = spread > far_off
    zeros = jax.tree.map(jnp.zeros_like, scales)
    return Scaling(_tree.where(changes, scales, old.scales), zeros, old.changed | changes), changes


def _largest(tree: PyTree) -> Array:
    return functools.reduce(jnp.maximum, (v.max(initial=-jnp.inf) for v in jax.tree.leaves(tree)))
