"""The projection on a polytope with its derivative, which is that of the projection on one face.

At a degenerate point more constraints are tight than it takes to fix the face. The derivative in
the point is still there, but moving one of those constraints makes a kink, and that gives NaN.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from sgm_jax._util import _tree
from sgm_jax.sets._polytope import _newton
from sgm_jax.sets._polytope._rows import DRIFT, SAFE, TOLERATED, Rows, factor, negligible, times


@jax.custom_jvp
def project(rows: Rows, y: Array, metric: Array, spare: Array | None = None) -> Array:
    """The point nearest to ``y``, where a squared length is ``sum(d**2 / metric)``."""
    return _newton.solve(rows, y, metric, spare)


@functools.partial(project.defjvp, symbolic_zeros=True)
def _project_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (rows, y, metric, spare), (d_rows, dy, d_metric, _) = primals, tangents
    x = project(rows, y, metric, spare)
    low, high, active = _face(*lax.stop_gradient((rows, x, y)))
    free = ~(low | high)
    a, root = jnp.where(active[:, None], rows.a, 0), jnp.where(free, jnp.sqrt(metric), 0)
    length = lax.stop_gradient(jnp.linalg.norm(a * root[None], axis=1))
    scale = jnp.where(active, 1 / jnp.where(length > 0, length, 1), 0)
    matrix = jnp.nan_to_num(scale[:, None] * a * root[None], posinf=0, neginf=0)
    inverse = jnp.linalg.pinv(matrix, rtol=negligible(rows)) * scale[None]

    # How x would move if the multipliers stood still, and what the active rows then lack.
    move = jnp.zeros_like(x) if _is_zero(dy) else jnp.where(free, dy, 0)
    if not _is_zero(d_metric):
        move += jnp.where(free, (x - y) / metric, 0) * d_metric
    terms = [] if _is_zero(d_rows.b) else [d_rows.b]
    if not _is_zero(d_rows.a):
        multipliers = times(jnp.where(free, (y - x) / jnp.sqrt(metric), 0), inverse)
        move -= root * root * times(multipliers, d_rows.a)
        terms.append(-times(d_rows.a, x))
    held = [
        jnp.where(at, d, 0)
        for at, d in ((low, d_rows.lower), (high, d_rows.upper))
        if not _is_zero(d)
    ]
    terms += [-times(a, d) for d in held]
    lack = -times(a, move)
    if terms:
        lack += _unless_kinked(*lax.stop_gradient((rows, free, active)), jnp.stack(terms))
    dx = sum(held, move + root * times(inverse, lack))
    return x, dx * jnp.where(jnp.isnan(x), jnp.nan, 1).astype(x.dtype)


def _is_zero(tangent: Any) -> bool:
    return isinstance(tangent, SymbolicZero)


def _face(rows: Rows, x: Array, y: Array) -> tuple[Array, Array, Array]:
    """The entries at their lower bounds, those at their upper ones, and the tight rows."""
    # An entry that the rows hold at a bound gets there only up to the rounding of its move.
    near = jnp.minimum(negligible(rows) * abs(y - x), TOLERATED * rows.leakage(x))
    fixed = rows.lower == rows.upper
    low = jnp.where(fixed, y <= x, x - rows.lower <= near)
    high = ~low & (rows.upper - x <= near)
    rounding = rows.rounding(x) + jnp.max(abs(rows.a) * near[None], 1)
    tight = rows.excess(x) >= -(SAFE + DRIFT) * rounding
    return low, high, rows.equal | (tight & jnp.any(x != y) & jnp.any(rows.a != 0, 1))


def _parallel(rows: Rows) -> Array:
    """For each pair of rows, whether one is a multiple of the other."""
    a = rows.a / jnp.linalg.norm(rows.a, axis=1, keepdims=True)
    return abs(times(a, a.T)) >= 1 - negligible(rows)


def _unless_kinked(rows: Rows, free: Array, active: Array, terms: Array) -> Array:
    """The sum of ``terms``, which move the rows, or NaN if the face cannot follow that move.

    Redundant equalities make no kink, since a move that set them at odds would leave no set at
    all. Copies of a row share its derivative, as the two sides of a tied ``minimum`` do.
    """

    def dependences(chosen: Array, columns: Array) -> Array:
        scale, u, sigma, _ = factor(jnp.where(chosen[:, None] & columns[None], rows.a, 0))
        null = jnp.where(chosen[:, None] & (sigma <= negligible(rows))[None], u, 0)
        # Back in the rows' own units, where the two projectors can be compared.
        vectors = scale[:, None] * null
        return times(vectors, jnp.linalg.pinv(vectors, rtol=small) * (jnp.max(abs(null)) > small))

    small = _tree.eps(rows.a) ** 0.5
    copies = _parallel(rows) & active[:, None] & active[None]
    first = ~jnp.tril(copies, -1).any(1)
    kinks = dependences(active & first, free)
    kinks -= dependences(rows.equal & first, rows.lower < rows.upper)
    involved = jnp.any(copies & (jnp.diagonal(kinks) > small)[None], 1)

    def forward(_: Any, terms: Array) -> Array:
        misfit = jnp.max(abs(times(kinks, terms.sum(0))))
        return jnp.where(misfit > small * jnp.max(abs(terms)), jnp.nan, terms)

    def backward(_: Any, cotangents: Array) -> Array:
        return jnp.where(involved[None] & jnp.any(cotangents != 0), jnp.nan, cotangents)

    # Only a linear solve may look at a tangent's value, and still be transposed.
    return lax.custom_linear_solve(lambda v: v, terms, forward, backward).sum(0)
