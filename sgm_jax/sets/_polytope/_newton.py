"""The projection on a polytope, by a semismooth Newton method on the dual.

With a multiplier for each row, the nearest point is ``clip(y - metric * (multipliers @ a))``. The
dual is concave and piecewise quadratic, and its gradient is the excess of the rows. Each pass takes
Newton's step for the entries that are not clipped, with an exact line search, so the method ends
once it has found the right piece.

If those entries are too few to meet the rows, the dual is linear in some directions. The pass then
follows these until a clipped entry comes free, as the dual simplex method would. A singular value
decomposition tells the two cases apart, and is not troubled by redundant rows.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from sgm_jax._util import _control
from sgm_jax.sets._polytope._rows import SAFE, Rows, factor, negligible, times

_MOST_LENIENCE = 32
_TILT = 100  # A wide margin on the error of a singular vector.


class Iterate(NamedTuple):
    shifted: Array  # The point before clipping. Updating it in place refines a far point's digits.
    multipliers: Array
    resting: Array  # The inequalities that the next pass leaves out.
    lenience: Array  # The excess to accept, in roundings. It doubles when no step helps.
    passes: Array
    excess: Array
    noise: Array
    unmet: Array


class Direction(NamedTuple):
    multipliers: Array  # Their change, of which the largest is 1.
    rates: Array  # ``multipliers @ a``.
    slope: Array  # Of the dual,
    doubt: Array  # and how much of that may be rounding.
    full: Array  # The length of Newton's step, or 0 if the dual is linear.
    real: Array  # Whether any of the excess is more than rounding.


def solve(rows: Rows, y: Array, metric: Array, spare: Array | None) -> Array:
    """The nearest point, or NaN if the set is empty.

    With ``spare``, each row keeps a slack of a few roundings, but of no more than that.
    """
    count, size = rows.a.shape

    def judged(old: Iterate) -> Iterate:
        x = rows.clip(old.shifted)
        excess, noise = rows.excess(x), rows.rounding(x)
        if spare is not None:
            excess += jnp.minimum(SAFE * noise, spare)
        # A row of tiny entries is met to its own rounding, unless that takes too long.
        strict = (old.lenience == 1) & (old.passes < 10 + 2 * count)
        allowed = jnp.maximum(old.lenience / 2, 1) * (noise + ~strict * rows.leakage(x))
        off = jnp.where(rows.equal | (old.multipliers > 0), abs(excess), excess)
        return old._replace(excess=excess, noise=noise, unmet=~jnp.all(off <= allowed))

    def unfinished(now: Iterate) -> Array:
        hopeful = (now.lenience <= _MOST_LENIENCE) & (now.passes < 200 + 40 * count + size)
        return now.unmet & hopeful & jnp.isfinite(now.excess).all()

    def advance(old: Iterate) -> Iterate:
        way = _direction(rows, old, jnp.sqrt(metric))
        direction, rates = way.multipliers, way.rates
        length = _line_search(rows, old.shifted, metric, way)
        falls = ~rows.equal & (direction < -negligible(rows))
        limits = jnp.where(falls, old.multipliers / -direction, jnp.inf)
        length = jnp.minimum(length, jnp.min(limits))

        moves = length < jnp.inf
        blocked = moves & (limits <= length)
        multipliers = old.multipliers + length * direction
        multipliers = jnp.where(rows.equal, multipliers, jnp.where(blocked, 0, multipliers.clip(0)))
        stalls = ~moves | ~(way.real | old.resting.any() | blocked.any())
        new = old._replace(
            shifted=jnp.where(moves, old.shifted - length * (metric * rates), old.shifted),
            multipliers=jnp.where(moves, multipliers, old.multipliers),
            resting=blocked | (old.resting & blocked.any()),
            lenience=jnp.where(stalls, 2 * old.lenience, old.lenience),
            passes=old.passes + 1,
        )
        return judged(new)

    none, yes = jnp.zeros_like(rows.b), jnp.array(True)
    start = Iterate(y, none, none > 0, jnp.ones((), y.dtype), jnp.int32(0), none, none, yes)
    end = _control.repeat_while(unfinished, advance, judged(start))
    return jnp.where(end.unmet, jnp.nan, rows.clip(end.shifted))


def _direction(rows: Rows, old: Iterate, root: Array) -> Direction:
    """Newton's direction, or one in which the dual is linear. ``root`` is that of the metric."""
    zero = negligible(rows)
    violated = (old.excess > old.noise) & ~old.resting
    working = rows.equal | (old.multipliers > 0) | violated
    free = (rows.lower <= old.shifted) & (old.shifted <= rows.upper) & (rows.lower < rows.upper)
    scale, u, sigma, vt = factor(jnp.where(working[:, None] & free[None], rows.a * root[None], 0))
    scale = jnp.where(working, scale, 0)

    # The excess along each singular vector. What rounding explains must not be magnified.
    unit = jnp.max(abs(scale * old.excess))
    parts = times(scale * old.excess / unit, u)
    doubts = times(scale * old.noise / unit, abs(u))
    real, flat = abs(parts) > old.lenience / 2 * doubts, sigma <= zero
    # Rounding also tilts the singular vectors, which leaks the other parts into the flat ones.
    sizes = jnp.where(real, abs(parts), 0)
    leak = _TILT * zero * jnp.sum(jnp.where(flat, 0, abs(parts) / sigma))
    leak = jnp.minimum(leak, 0.01 * jnp.max(abs(parts)))
    linear = jnp.any(flat & (sizes > leak))
    chosen = jnp.where(linear, real & flat, (real & ~flat) | (sigma > 0.1))
    inverse = jnp.where(chosen, 1 / jnp.where(flat, 1, sigma), 0)
    weights = parts * inverse * inverse
    direction = scale * times(u, weights)
    longest = jnp.max(abs(direction))
    direction = direction / longest

    # The right singular vectors give the same rates without the cancellation.
    rates = times(direction, rows.a)
    accurate = times(jnp.where(linear, 0, parts * inverse / longest), vt) / root
    better = free & ~linear & (root * jnp.max(abs(weights)) > jnp.max(abs(parts * inverse)))
    # Along a dependence among the rows themselves, all rates are rounding, and nothing may move.
    rounded = (abs(rates) <= zero) | (jnp.max(abs(rates)) <= 8 * zero)
    rates = jnp.where(better, accurate, jnp.where(linear & rounded, 0, rates))

    slope, doubt = (unit * (jnp.sum(v) / longest) for v in (weights * parts, abs(weights) * doubts))
    full = jnp.where(linear, 0, unit * longest)
    return Direction(direction, rates, slope, doubt / 4, full, real.any())


def _line_search(rows: Rows, shifted: Array, metric: Array, way: Direction) -> Array:
    """The step that uses up the dual's ``slope``, which is often Newton's ``full`` one, or inf.

    The slope falls at a fixed rate for each entry, while that entry is between its bounds.
    """
    _, rates, slope, doubt, full, _ = way
    speed = metric * rates
    a, b = (shifted - rows.lower) / speed, (shifted - rows.upper) / speed
    enters = jnp.where(speed == 0, 0, jnp.minimum(a, b).clip(0))
    # Not the difference of two times, which is all rounding if the point is far away.
    stays = jnp.where(enters > 0, (rows.upper - rows.lower) / abs(speed), jnp.maximum(a, b).clip(0))
    stays = jnp.where(speed == 0, 0, stays)

    def used(length: Array) -> Array:
        return times(speed * rates, jnp.clip(length - enters, 0, stays))

    # Positive floats are ordered as their bits are, so bisecting those needs no bracket.
    bits = jnp.finfo(slope.dtype).bits
    integer = jnp.dtype(f"int{bits}")
    exact = (full > 0) & (
        abs(used(full) - slope) <= doubt + 16 * jnp.finfo(slope.dtype).eps * slope
    )

    # The slope may be used up just as an entry reaches a bound. A step that stops a little short
    # leaves that entry free, or the passes could throw it from one bound to the other for ever.
    wanted = (1 - float(jnp.finfo(slope.dtype).eps) ** 0.5) * (slope - doubt)

    def halve(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        short, step = carry
        falls_short = used(lax.bitcast_convert_type(short + step, slope.dtype)) < wanted
        return jnp.where(falls_short, short + step, short), step >> 1

    start = jnp.zeros((), integer), jnp.where(exact, 0, 1 << (bits - 2)).astype(integer)
    short, _ = lax.while_loop(lambda carry: carry[1] > 0, halve, start)
    found = jnp.fmin(lax.bitcast_convert_type(short + 1, slope.dtype), jnp.inf)
    return jnp.where(exact, full, jnp.where(slope > doubt, found, full))
