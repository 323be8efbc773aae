"""The proximal subproblem, by a semismooth Newton method on its dual.

The subproblem is to minimize ``max_i cut_i(z) + |z - center|^2 / 2t`` over the set. For given
weights of the cuts, the best ``z`` is the projection of ``center - t * (their mean slope)``. The
dual is to choose the weights. Its gradient is the vector of the cuts' values at that ``z``, and its
Hessian needs only the derivative of the projection.

Where the projection is affine, one Newton step is exact. Where it bends, a line search follows.
Any weights give a true bound and a feasible candidate, so it is safe to stop early.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from sgm_jax._util import _control
from sgm_jax.methods._bundle import _pivoting
from sgm_jax.methods._bundle._cuts import Cuts, row, times
from sgm_jax.methods._bundle._space import Space

_TOLERANCE = 1e-2  # For the duality gap, as a share of the predicted decrease.
_NEWTON_STEPS, _TRIES_PER_SEARCH = 6, 10
_FLAT_ENOUGH = 0.3  # A search ends where the slope is within this share of its first.


class _Line(NamedTuple):
    """A Newton step of the weights, and of the point that is projected.

    That point is moved along, and not worked out from the weights. With a large ``t``, their
    rounding alone would move it too far.
    """

    weights: Array
    change: Array
    y: Array
    shift: Array
    slope: Array  # Of the dual, at the start of the line.


class _Bracket(NamedTuple):
    """Lengths on either side of the dual's maximum along a line, with the slopes there."""

    low: Array
    high: Array
    low_slope: Array
    high_slope: Array


class _Search(NamedTuple):
    line: _Line
    bracket: _Bracket
    length: Array
    z: Array
    tries: Array
    newton_steps: Array
    goes_on: Array


def solve(cuts: Cuts, space: Space, center: Array, t: Array, noise: Array) -> tuple[Array, Array]:
    """The weights and the candidate, from the weights in ``cuts``. Values differ by ``noise``."""
    slopes, errors, steps = cuts.slopes, jnp.maximum(cuts.errors, 0), t * space.diagonal()

    def visit(old: _Search) -> _Search:
        line, length = old.line, old.length
        weights, y = _weights_at(line, length), line.y + length * line.shift
        z, derivative = space.linearize(y)
        values = times(slopes, z - center) - errors
        mean = jnp.sum(weights * values)
        values, tol = values - mean, _TOLERANCE * abs(mean) + noise
        slope, unsolved = jnp.sum(line.change * values), jnp.max(values) > tol

        misses = (slope < -_FLAT_ENOUGH * line.slope) | (
            (length < 1) & (slope > _FLAT_ENOUGH * line.slope)
        )
        searches = unsolved & misses & (old.tries < _TRIES_PER_SEARCH)
        turns = unsolved & ~searches & (old.newton_steps < _NEWTON_STEPS)

        def newton() -> _Line:
            error = space.derivative_error()
            change, shift = _newton_step(slopes, steps, derivative, error, weights, values, tol)
            ascent = jnp.sum(change * values)
            usable = (ascent > 0) & jnp.isfinite(jnp.sum(shift))
            change, shift, ascent = (jnp.where(usable, v, 0) for v in (change, shift, ascent))
            return _Line(weights, change, y, shift, ascent)

        line = _control.where_needed(turns, newton, line)
        bracket, shorter = _narrowed(old.bracket, length, slope, old.tries)
        fresh = _Bracket(jnp.zeros_like(length), jnp.ones_like(length), line.slope, slope)
        return _Search(
            line,
            _Bracket(*(jnp.where(turns, a, b) for a, b in zip(fresh, bracket, strict=True))),
            jnp.where(turns, 1, jnp.where(searches, shorter, length)),
            z,
            jnp.where(turns, 0, old.tries + 1),
            old.newton_steps + turns.astype(jnp.int32),
            searches | (turns & (line.slope > 0)),
        )

    zero, none = jnp.zeros_like(t), jnp.zeros((), jnp.int32)
    y = center - steps * times(cuts.weights, slopes)
    line = _Line(cuts.weights, jnp.zeros_like(errors), y, jnp.zeros_like(y), zero)
    start = _Search(line, _Bracket(*[zero] * 4), zero, center, none, none, jnp.array(True))
    end = lax.while_loop(lambda search: search.goes_on, visit, start)
    weights = _weights_at(end.line, end.length)
    return weights / jnp.sum(weights), end.z


def _weights_at(line: _Line, length: Array) -> Array:
    return jnp.maximum(line.weights + length * line.change, 0)


def _newton_step(
    slopes: Array,
    steps: Array,
    derivative: Callable[[Array], Array],
    ridge: float,
    weights: Array,
    values: Array,
    tol: Array,
) -> tuple[Array, Array]:
    """The change of the weights, and that of the point to project."""
    # Differences from the heaviest cut keep the digits in which nearly equal slopes differ.
    base = lax.argmax(weights, 0, jnp.int32)
    differences = slopes - row(slopes, base)[None]
    moves = differences * steps[None]
    hessian = times(derivative(moves), differences.T)
    ridges = ridge * jnp.sum(moves * differences, 1)
    hessian = (hessian + hessian.T) / 2 + jnp.where(
        jnp.eye(len(ridges), dtype=bool), ridges[None], 0
    )
    change = _pivoting.solve(hessian, values - row(values, base), weights, base, tol / 10)
    return change, -times(change, moves)


def _narrowed(old: _Bracket, length: Array, slope: Array, tries: Array) -> tuple[_Bracket, Array]:
    """The bracket with one more slope, and the length to try next.

    The secant rule alternates with a geometric mean, which is quick where a step was far too long.
    """
    rises = slope > 0
    low, low_slope = jnp.where(rises, length, old.low), jnp.where(rises, slope, old.low_slope)
    high, high_slope = jnp.where(rises, old.high, length), jnp.where(rises, old.high_slope, slope)
    secant = low + (high - low) * low_slope / (low_slope - high_slope)
    mean = jnp.where(low > 0, jnp.sqrt(low * high), high / 30)
    return _Bracket(low, high, low_slope, high_slope), jnp.where(tries & 1 == 0, secant, mean)
