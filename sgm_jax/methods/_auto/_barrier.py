"""Spectral steps in the metric of the set's barrier, where the objective curves as that does.

A log-determinant curves with the inverse of its matrix, which no diagonal metric can undo. The
barrier's metric makes a step on it Newton's, but is a poor one for most other objectives. So it is
used only where it explains the last change of gradient far better.
"""

import operator

import jax
import jax.numpy as jnp
from jax import Array

from sgm_jax._util import _control, _tree
from sgm_jax._util._tree import PyTree
from sgm_jax.methods._auto._secant import Secant
from sgm_jax.sets import ConvexSet

_FAR_BETTER = 0.3  # The most that its misfit may be, over that of the ordinary metric.


def improve(
    domain: ConvexSet, secant: Secant, alpha: Array, direction: PyTree, allowed: Array
) -> tuple[Array, PyTree, Array]:
    """The step size and direction to take in place of these, and whether they are the barrier's."""
    x, g = secant.end.x, secant.end.grad
    if jax.eval_shape(domain.barrier_squares, x, x, x) is None:
        return alpha, direction, jnp.array(False)
    s, y = _tree.sub(x, secant.start.x), _tree.sub(g, secant.start.grad)
    middle, sy = _tree.add_scaled(x, -0.5, s), _tree.dot(s, y)
    root = jax.tree.map(jnp.sqrt, secant.end.metric)
    s, y = jax.tree.map(operator.truediv, s, root), jax.tree.map(operator.mul, y, root)
    squares = domain.barrier_squares(middle, s, y)
    assert squares is not None
    spectral = sy / squares[1]

    def misfit(ss: Array, yy: Array) -> Array:
        """The squared tangent of the angle between ``s`` and ``y``."""
        return (ss / sy) * (yy / sy) - 1

    def step() -> tuple[Array, PyTree]:
        scaled = jax.tree.map(lambda d, v: spectral.astype(d.dtype) * d * v, secant.end.metric, g)
        move = domain.barrier_step(x, scaled)
        return spectral, jax.tree.map(lambda v: v / spectral.astype(v.dtype), move)

    fits = misfit(*squares) < _FAR_BETTER * misfit(_tree.dot(s, s), _tree.dot(y, y))
    usable = allowed & ~secant.restarts & (spectral > 0) & (spectral < jnp.inf)
    alpha, direction = _control.where_needed(fits & usable, step, (alpha, direction))
    return alpha, direction, fits & usable
