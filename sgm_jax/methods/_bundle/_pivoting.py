"""A small quadratic program over the simplex, by principal pivoting.

This is the method of Dantzig, and of van de Panne and Whinston. Each weight has a *slack*, which is
how far its cut lies below the model. The *basic* weights have none. A pass picks another weight and
moves it, with the basic ones following, until its slack vanishes or a weight reaches zero. One
pivot on the tableau then records the change.

The test for a zero weight comes before the pivot. So a cut whose slope depends on the basic ones,
as at any vertex of a linear program, first pushes one of them out, and no pivot is nearly zero.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from sgm_jax._util import _control
from sgm_jax.methods._bundle._cuts import row

_PASSES_PER_CUT = 3


class _Tableau(NamedTuple):
    matrix: Array  # Symmetric, as in the sweep operator.
    basic: Array
    change: Array  # Of the weights. It is kept apart from them, since it may be far smaller.
    slacks: Array
    driven: Array  # The weight to move next, or the number of weights if there is none.
    passes: Array


def solve(hessian: Array, gradient: Array, weights: Array, base: Array, tol: Array) -> Array:
    """The ``d`` that maximizes ``gradient . d - d' hessian d / 2`` and keeps ``weights + d``
    in the simplex, up to slacks of ``-tol``.

    The weight ``base`` is positive, and has been eliminated: its entries in ``gradient`` and
    ``hessian`` are zero.
    """
    size = len(weights)
    rows = lax.iota(jnp.int32, size)

    def to_drive(basic: Array, change: Array, slacks: Array) -> Array:
        """The heaviest weight that is not yet basic, or else the most violated cut."""
        held = weights + change
        urgency = jnp.where(held > 0, 1 + held, jnp.where(slacks < -tol, tol / slacks + 1, 0))
        urgency = jnp.append(jnp.where(basic, 0, urgency), jnp.finfo(held.dtype).tiny)
        return lax.argmax(urgency, 0, jnp.int32)

    def advance(old: _Tableau) -> _Tableau:
        k, basic = old.driven, old.basic
        column, slack = row(old.matrix, k), row(old.slacks, k)
        signed = jnp.where(slack > 0, -column, column)
        rates = jnp.where(basic, -signed, jnp.where(rows == k, jnp.where(slack > 0, -1, 1), 0))
        room = jnp.where(rates < 0, jnp.maximum(weights + old.change, 0) / -rates, jnp.inf)
        curvature = row(column, k)
        free = jnp.where(curvature > 0, abs(slack) / curvature, jnp.inf)
        first = lax.argmin(jnp.concatenate([free[None], room]), 0, jnp.int32) - 1
        blocked = first >= 0
        p = jnp.where(blocked, first, k)
        length = jnp.where(blocked, row(room, p), free)

        change = jnp.where(blocked & (rows == p), -weights, old.change + length * rates)
        slacks = jnp.where(basic | ((rows == p) & ~blocked), 0, old.slacks + length * signed)
        pivots = (p != k) | ~blocked
        matrix = _pivoted(old.matrix, p, row(basic, p), pivots)
        basic = basic ^ (pivots & (rows == p))
        # With no basic weight left, the caller must begin again from another base.
        driven = jnp.where(basic.any(), to_drive(basic, change, slacks), size)
        return _Tableau(matrix, basic, change, slacks, driven, old.passes + 1)

    def goes_on(tableau: _Tableau) -> Array:
        return (tableau.driven < size) & (tableau.passes < _PASSES_PER_CUT * size)

    basic, zeros = rows == base, jnp.zeros_like(weights)
    matrix = jnp.where(basic[:, None] ^ basic[None], 1, hessian)
    driven = to_drive(basic, zeros, -gradient)
    start = _Tableau(matrix, basic, zeros, -gradient, driven, jnp.zeros((), jnp.int32))
    return _control.repeat_while(goes_on, advance, start).change


def _pivoted(matrix: Array, p: Array, leaves: Array, wanted: Array) -> Array:
    """``matrix`` once weight ``p`` has become basic, or if it ``leaves``, has ceased to be."""
    column = row(matrix, p)
    inverse = jnp.where(wanted, 1 / row(column, p), 0)
    at = wanted & (lax.iota(jnp.int32, len(matrix)) == p)
    scaled = column * inverse
    edge = jnp.where(at, -inverse, jnp.where(leaves, -scaled, scaled))
    rest = matrix - column[:, None] * scaled[None]
    return jnp.where(at[:, None], edge[None], jnp.where(at[None], edge[:, None], rest))
