"""The least of a linear function on a polytope, by the dual simplex method with bounds.

Each row gets a slack. One variable for each row is *basic*, and solves the rows. The others sit at
the bound that their reduced cost prefers. A pivot takes the basic variable that is farthest out of
bounds (dual steepest edge) to its bound. The others make up for that, the cheapest first, and the
one that need not go all the way becomes basic (the bound-flipping ratio test).

The answer does not rest on that method's success. Any multipliers give a lower bound, by weak
duality, and the point that is returned never costs more than this bound.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from sgm_jax._util import _control, _tree
from sgm_jax.sets._polytope._rows import Rows, negligible, times


class Basis(NamedTuple):
    members: Array
    inverse: Array
    values: Array  # Of all variables. Those of the members are zero here.
    pivots: Array
    solved: Array


def linear_min(rows: Rows, center: Array, g: Array, most_pivots: int | None = None) -> Array:
    """A minimizer of ``g . z``, with infinite entries if there is none."""
    count, size = rows.a.shape
    eps, zero = _tree.eps(g), negligible(rows)
    most_pivots = 50 + 20 * count + size if most_pivots is None else most_pivots
    top = jnp.max(abs(g))
    g = g / jnp.where(top > 0, top, 1)
    none = jnp.zeros_like(rows.b)
    matrix = jnp.concatenate([rows.a, jnp.eye(count, dtype=g.dtype)], 1)
    cost, idle = jnp.append(g, none), jnp.append(center, none)
    lower = jnp.append(rows.lower, none)
    upper = jnp.append(rows.upper, jnp.where(rows.equal, none, jnp.inf))
    index = jnp.arange(size + count, dtype=jnp.int32)
    # A variable with no bound on its cheap side waits here until a pivot fetches it.
    far = (jnp.max(abs(center)) + jnp.max(abs(rows.b))) * eps**-0.75

    def prices(basis: Basis) -> tuple[Array, Array, Array]:
        """The multipliers, the reduced costs, and the rounding of those."""
        multipliers = times(cost[basis.members], basis.inverse)
        reduced = cost - times(multipliers, matrix)
        return multipliers, reduced, zero * (abs(cost) + jnp.max(abs(multipliers)))

    def is_basic(basis: Basis) -> Array:
        return jnp.zeros(index.shape, bool).at[basis.members].set(True)

    def pivot(old: Basis) -> Basis:
        members, inverse = old.members, old.inverse
        _, reduced, doubt = prices(old)
        values = jnp.where((abs(old.values) == far) & (abs(reduced) <= doubt), idle, old.values)
        basic = times(inverse, rows.b - times(matrix, values))
        noise = 2 * eps * times(abs(inverse), abs(rows.b) + times(abs(matrix), abs(values)))
        beyond = basic - jnp.clip(basic, lower[members], upper[members])
        lengths = jnp.sqrt(jnp.sum(inverse * inverse, 1))
        urgency = jnp.where(abs(beyond) > noise, abs(beyond) / lengths, 0)
        row = jnp.argmax(urgency)

        # Raising a variable by 1 brings the leaving one so much closer to its bound.
        help_ = jnp.sign(beyond[row]) * times(inverse[row], matrix)
        end = jnp.where(help_ > 0, upper, lower)
        able = (abs(help_) > zero * lengths[row]) & (end != values) & ~is_basic(old)
        # Among ties, the rounding favors large pivots, and its uneven weights prevent cycles.
        price = jnp.maximum(jnp.sign(help_) * reduced, 0) + eps / 64 * doubt / zero * (
            1 + index * 0.618 % 1
        ).astype(g.dtype)
        ratios = jnp.where(able, price / abs(help_), jnp.inf)
        need = jnp.where(urgency[row] > 0, abs(beyond[row]) - noise[row], 0)
        entering, flipped, found = _ratio_test(ratios, abs(help_ * (end - values)), need)

        column = times(inverse, matrix[:, entering])
        leaves = index[:count] == row
        scaled = inverse[row] / column[row]
        inverse = jnp.where(leaves[:, None], scaled[None], inverse - column[:, None] * scaled[None])
        bound = jnp.where(beyond[row] > 0, upper, lower)
        moved = jnp.where(index == members[row], bound, jnp.where(flipped, end, values))
        members, moved = (
            jnp.where(leaves, entering, members),
            jnp.where(index == entering, 0, moved),
        )
        new = Basis(members, inverse, moved, old.pivots + 1, old.solved)
        return _tree.where(found, new, old._replace(values=values, solved=jnp.array(True)))

    cheap = jnp.where(cost > 0, lower, jnp.where(cost < 0, upper, idle))
    start = jnp.where(jnp.isinf(cheap), jnp.sign(cheap) * far, cheap)
    first = Basis(index[size:], matrix[:, size:], start, jnp.int32(0), jnp.array(False))
    end = _control.repeat_while(lambda b: ~b.solved & (b.pivots < most_pivots), pivot, first)

    # One step of refinement undoes what the updates of the inverse have lost.
    members, inverse, point = end.members, end.inverse, end.values
    for _ in range(2):
        point = point.at[members].add(times(inverse, rows.b - times(matrix, point)))
    multipliers, reduced, doubt = prices(end)
    multipliers += times(reduced[members], inverse)
    multipliers = jnp.where(rows.equal, multipliers, jnp.minimum(multipliers, 0))
    return _below_bound(rows, g, rows.clip(point[:size]), multipliers, doubt[:size], center)


def _ratio_test(ratios: Array, supplies: Array, need: Array) -> tuple[Array, Array, Array]:
    """Take ``supplies`` by rising ratio: the one that meets ``need``, those before, and if any."""
    index = jnp.arange(ratios.size, dtype=jnp.int32)

    def take(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        left, need, _ = carry
        best = lax.argmin(left, 0, jnp.int32)
        need = jnp.where(left[best] < jnp.inf, need - supplies[best], jnp.nan)
        return jnp.where(index == best, jnp.inf, left), need, best

    left, rest, last = lax.while_loop(lambda c: c[1] > 0, take, (ratios, need, jnp.int32(0)))
    return last, left > ratios, (need > 0) & (rest <= 0)


def _below_bound(
    rows: Rows, g: Array, z: Array, multipliers: Array, doubt: Array, center: Array
) -> Array:
    """``z``, moved downhill until ``g . z`` is at most the bound that ``multipliers`` prove."""
    reduced = g - times(multipliers, rows.a)
    cheap = jnp.where(reduced > 0, rows.lower, rows.upper)
    # Along a ray of the set, a slope within rounding of zero counts as zero.
    level = (reduced == 0) | (jnp.isinf(cheap) & (abs(reduced) <= doubt))
    way = jnp.where(level, 0, z - cheap)
    gap = times(reduced, way) + times(multipliers, rows.excess(z))
    gap -= _tree.eps(g) * times(abs(g), abs(z))  # The certificate allows for this much.

    # A gap that is just rounding is taken from the entries that have room for it.
    inner = jnp.where((rows.lower < z) & (z < rows.upper), g, 0)
    move = gap / times(inner, inner) * inner
    fits = jnp.all(rows.clip(z - move) == z - move)
    move = jnp.where(fits, move, gap / times(g, g) * g)
    z = jnp.where(gap <= 0, z, z - move)
    return jnp.where(gap < jnp.inf, z, jnp.where(g == 0, center, -jnp.sign(g) * jnp.inf))
