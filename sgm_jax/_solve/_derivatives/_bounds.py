"""Newton steps a hair from a bound.

An entropy or a logarithm keeps a coordinate off its bound, perhaps by only 1e-20. A projection
cannot tell that from 0, and a straight Newton step overshoots it. Such a *barrier* shows by a
curvature that grows as ``room ** -order``, with order 1 for an entropy and 2 for a logarithm. Its
coordinate is never taken for active, and steps along the curve on which that law is exact.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sgm_jax._solve._derivatives._flat import Flat, Scales, pattern
from sgm_jax._solve._derivatives._system import Linear
from sgm_jax._util._control import where_needed

_CLOSE = 0.1  # In lengths.
_LEAST_ORDER, _MOST_ORDER = 0.75, 4.0
_LEAST_SHARE = 1e-3  # Of the reduced gradient, that a barrier's own force must be.


class Bounds(NamedTuple):
    """How each coordinate stands to the nearer of its bounds."""

    side: Array  # 1 if that is the lower one, and else -1.
    room: Array
    other_room: Array
    least_room: Array  # What floats allow.
    order: Array
    barrier: Array
    metric: Array  # Weights under which the coordinates at a bound say nothing of the multipliers.


def _least_room(x: Array) -> float:
    """Any closer to a bound, the products within a Hessian would underflow."""
    return float(jnp.finfo(x.dtype).tiny) ** 0.4


def cleared(flat: Flat, x: Array) -> Array:
    """``x``, with at least that room in each coordinate that is not fixed."""
    below, above = flat.rooms(x)
    least = jnp.minimum(_least_room(x), below / 2 + above / 2)
    return x + jnp.maximum(least - below, 0) - jnp.maximum(least - above, 0)


def survey(flat: Flat, scales: Scales, x: Array, g: Array, hessian: Linear) -> Bounds:
    below, above = flat.rooms(x)
    side, room = jnp.where(below <= above, 1, -1).astype(x.dtype), jnp.minimum(below, above)
    other, signs = jnp.maximum(below, above), jnp.sign(pattern(x, 0))
    close = (room < _CLOSE * scales.length) & (2 * room < other)
    farther = x + jnp.where(close, side * room, 0)
    here, there = abs(hessian(signs)), abs(jax.jvp(flat.gradient, (farther,), (signs,))[1])
    order, metric = jnp.log2(here / there), jnp.minimum(room / scales.length, 1)
    felt = here * room >= _LEAST_SHARE * abs(flat.reduced(g, metric))
    barrier = close & felt & (order > _LEAST_ORDER) & (order < _MOST_ORDER)
    least = jnp.maximum(2 * flat.eps * abs(x), _least_room(x))
    return Bounds(side, room, other, least, order, barrier, metric)


def pull(flat: Flat, scales: Scales, bounds: Bounds, x: Array, g: Array) -> Array:
    """At each barrier, the part of ``g`` that no other constraint bears."""
    reduced = flat.reduced(g, bounds.metric)
    if flat.problem.domain.has_flat_faces(flat.problem.x0):
        return reduced
    walled = bounds.barrier & ~flat.on_flat_faces()

    def along_walls() -> Array:
        # Inequalities bear a part too. A step that is too short to reach any bound shows the rest.
        steepest = jnp.max(jnp.where(walled, abs(reduced), 0))
        metric = jnp.maximum(bounds.metric, flat.eps**2)
        start = x + bounds.side * (metric - bounds.metric) * scales.length
        step = jnp.minimum(scales.t, scales.length / (4 * steepest)) * metric
        return jnp.where(walled, (start - flat.retract(start - step * g, metric)) / step, reduced)

    return where_needed(jnp.any(walled), along_walls, reduced)


def advance(bounds: Bounds, x: Array, dx: Array, eps: float, farthest: Array) -> Array:
    """``x + dx``, but strictly within the bounds, and along its curve at a barrier."""
    side, room = bounds.side, bounds.room
    ratio, power = side * dx / room, 1 - bounds.order
    power = jnp.where(abs(power) < eps, eps, power)
    growth = jnp.exp(jnp.log1p(jnp.maximum(power * ratio, -1)) / power)
    bound = x - side * room
    least = jnp.clip(bounds.least_room, jnp.where(bounds.barrier, 0, eps * room), room)
    most = room + jnp.minimum(bounds.other_room / 2, farthest)
    straight = room + side * dx
    wanted = jnp.where(bounds.barrier, room * jnp.minimum(growth, 1 / eps), straight)
    bent = (room < jnp.inf) & (bounds.barrier | (straight < least) | (straight > most))
    return jnp.where(bent, bound + side * jnp.clip(wanted, least, most), x + dx)
