"""Spectral steps, for where the objective is smooth.

The step size is Barzilai and Borwein's. As in the spectral projected gradient method of Birgin,
Martinez and Raydan, a point is accepted if it is no worse than the worst of the last few. Each try
is one step of the loop, which keeps a batch in lock-step.
"""

import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sgm_jax._util import _tree
from sgm_jax._util._tree import PyTree
from sgm_jax.methods._auto import _secants
from sgm_jax.methods._auto._leg import Leg

_WINDOW = 10  # The last few are between one and two windows of steps.
# Secants double the cost of a step, and repay it only over the last digits of a hard problem.
_SECANTS_FROM = 320


class Search(NamedTuple):
    alpha: Array
    ceiling: Array  # The worst value in the window before this one.
    worst: Array  # And in this one.
    secants: _secants.Secants | None


def init(x: PyTree, flat: bool) -> Search:
    """On a curved set, a step that is bent by secants and then projected need not descend."""
    zero = jnp.zeros((), _tree.scalar_dtype(x))
    return Search(zero, zero, zero, _secants.init(_tree.ravel(x)[0]) if flat else None)


def accepts(search: Search, value: Array) -> Array:
    ceiling = jnp.maximum(search.ceiling, search.worst)
    return value <= ceiling + 4 * jnp.finfo(value.dtype).eps * abs(ceiling)


def step(
    search: Search, leg: Leg, count: Array, radius: Array, accepted: Array, scaled: Array
) -> tuple[Array, PyTree, Search]:
    """How far and against what direction to step from the end of ``leg``, and the new memory."""
    # In these coordinates the metric is Euclid's.
    before, root = (jax.tree.map(jnp.sqrt, d) for d in (leg.start_metric, leg.end_metric))
    s = jax.tree.map(operator.truediv, _tree.sub(leg.end.x, leg.start.x), before)
    y = _times(before, _tree.sub(leg.end.grad, leg.start.grad))
    direction, secants, value = _times(root, leg.end.grad), search.secants, leg.end.value
    bends = scaled & (count >= _SECANTS_FROM) & (secants is not None)
    if secants is not None:

        def bend(secants: _secants.Secants) -> tuple[PyTree, PyTree, _secants.Secants]:
            curved = _tree.add_scaled(y, 1 / radius, _times(_pressure(leg, s), s))
            vector, unravel = _tree.ravel(direction)
            pair = _tree.ravel(s)[0], _tree.ravel(curved)[0]
            secants = _secants.add(secants, *pair, count, keep=scaled & ~leg.restarts)
            return curved, unravel(_secants.bend(secants, vector)), secants

        y, direction, secants = lax.cond(
            count >= _SECANTS_FROM, bend, lambda secants: (y, direction, secants), secants
        )
    direction = _times(root, direction)

    # Secants start from the short form of the step size. Without them, every fourth is long.
    short = bends | (count % 4 > 0)
    sy = _tree.dot(s, y)
    spectral = jnp.where(short, sy / _tree.dot(y, y), _tree.dot(s, s) / sy)
    alpha = jnp.where(spectral > 0, spectral, 4 * search.alpha)
    alpha = jnp.where(accepted, alpha, 0.3 * search.alpha)
    across = radius / jnp.maximum(_tree.norm(direction), jnp.finfo(radius.dtype).tiny ** 0.5)
    alpha = jnp.where(leg.restarts, jnp.where(leg.first, 0.1, 1e-3) * across, alpha)
    # Cutting a bent step short at the bounds can spoil it, so it stays within a radius.
    alpha = jnp.fmin(alpha, jnp.where(bends, 1, 1e6) * across)

    worst, turns = jnp.maximum(search.worst, value), count % _WINDOW == 0
    ceiling = jnp.where(leg.restarts, value, jnp.where(turns, worst, search.ceiling))
    worst = jnp.where(leg.restarts | turns, value, worst)
    return alpha, direction, Search(alpha, ceiling, worst, secants)


def _pressure(leg: Leg, s: PyTree) -> PyTree:
    """How hard each coordinate is pushed at its nearer bound. The metric makes that a curvature."""

    def push(g0: Array, g1: Array, d0: Array, d1: Array, move: Array) -> Array:
        return jnp.maximum((g0 + g1) / 2 * jnp.sign(d1 - d0) * jnp.sign(move), 0)

    return jax.tree.map(push, leg.start.grad, leg.end.grad, leg.start_metric, leg.end_metric, s)


def _times(a: PyTree, b: PyTree) -> PyTree:
    return jax.tree.map(operator.mul, a, b)
