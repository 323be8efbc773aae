"""Spectral steps, for where the objective is smooth.

The step size is Barzilai and Borwein's. As in the spectral projected gradient method of Birgin,
Martinez and Raydan, a point is accepted if it is no worse than the worst of the last few. Each try
is one step of the loop, which keeps a batch in lock-step.
"""

import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sgm_jax._util import _control, _tree
from sgm_jax._util._tree import PyTree
from sgm_jax.methods._auto import _affine, _lbfgs
from sgm_jax.methods._auto._secant import Secant

_WINDOW = 10  # The last few are between one and two windows of steps.
# L-BFGS doubles the cost of a step, and repays that only over the last digits of a hard problem.
_LBFGS_FROM = 320


class Search(NamedTuple):
    alpha: Array
    ceiling: Array  # The worst value in the window before this one.
    worst: Array  # And in this one.
    pairs: _lbfgs.Pairs | None


def init(x: PyTree, flat: bool) -> Search:
    """On a curved set, a quasi-Newton step that is then projected need not descend."""
    zero = jnp.zeros((), _tree.scalar_dtype(x))
    return Search(zero, zero, zero, _lbfgs.init(_tree.ravel(x)[0]) if flat else None)


def accepts(search: Search, value: Array) -> Array:
    ceiling = jnp.maximum(search.ceiling, search.worst)
    return value <= ceiling + 4 * jnp.finfo(value.dtype).eps * abs(ceiling)


def step(
    search: Search,
    secant: Secant,
    scales: PyTree,
    count: Array,
    radius: Array,
    accepted: Array,
    affine: Array,
) -> tuple[Array, PyTree, Search, Array]:
    """How far and against what direction to step from the end of ``secant``.

    Also the new memory, and the product ``s . y`` of the last move and its change of gradient.
    """
    start, end, restarts, first = secant
    # In these coordinates the metric is Euclid's.
    before, root = (jax.tree.map(jnp.sqrt, d) for d in (start.metric, end.metric))
    s = jax.tree.map(operator.truediv, _tree.sub(end.x, start.x), before)
    y = _times(before, _tree.sub(end.grad, start.grad))
    direction, pairs = _times(root, end.grad), search.pairs
    quasi_newton = affine & (count >= _LBFGS_FROM) & (pairs is not None)
    if pairs is not None:

        def with_lbfgs(old: tuple[PyTree, PyTree, _lbfgs.Pairs]) -> tuple[Any, ...]:
            y, direction, pairs = old
            extra = _times(_tree.cast_like(scales, s), _affine.curvature(start, end, s))
            y = _tree.add_scaled(y, 1 / radius, _times(extra, s))
            vector, unravel = _tree.ravel(direction)
            pair = _tree.ravel(s)[0], _tree.ravel(y)[0]
            pairs = _lbfgs.add(pairs, *pair, count, keep=affine & ~restarts)
            return y, unravel(_lbfgs.precondition(pairs, vector)), pairs

        y, direction, pairs = _control.update_if(
            count >= _LBFGS_FROM, with_lbfgs, (y, direction, pairs)
        )
    direction = _times(root, direction)

    # L-BFGS starts from the short form of the step size. Without it, every fourth is long.
    short = quasi_newton | (count % 4 > 0)
    sy = _tree.dot(s, y)
    spectral = jnp.where(short, sy / _tree.dot(y, y), _tree.dot(s, s) / sy)
    alpha = jnp.where(spectral > 0, spectral, 4 * search.alpha)
    alpha = jnp.where(accepted, alpha, 0.3 * search.alpha)
    length = _tree.norm(jax.tree.map(operator.truediv, direction, _tree.cast_like(scales, s)))
    across = radius / jnp.maximum(length, jnp.finfo(radius.dtype).tiny ** 0.5)
    alpha = jnp.where(restarts, jnp.where(first, 0.1, 1e-3) * across, alpha)
    # Cutting a quasi-Newton step short at the bounds can spoil it, so it stays within a radius.
    alpha = jnp.fmin(alpha, jnp.where(quasi_newton, 1, 1e6) * across)

    worst, turns = jnp.maximum(search.worst, end.value), count % _WINDOW == 0
    ceiling = jnp.where(restarts, end.value, jnp.where(turns, worst, search.ceiling))
    worst = jnp.where(restarts | turns, end.value, worst)
    return alpha, direction, Search(alpha, ceiling, worst, pairs), sy


def _times(a: PyTree, b: PyTree) -> PyTree:
    return jax.tree.map(operator.mul, a, b)
