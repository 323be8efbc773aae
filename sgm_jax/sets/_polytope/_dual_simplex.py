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
import numpy as np
from jax import Array, lax

from sgm_jax._util import _control, _tree
from sgm_jax.sets._polytope._rows import Rows, negligible, times


class Basis(NamedTuple):
    members: Array
    inverse: Array
    values: Array  # Of all variables. Those of the members are zero here.
    reduced: Array  # The costs, less what the members make up for. Their tiny shifts are kept.
    pivots: Array  # Those that are left.


class Program(NamedTuple):
    """``matrix @ v == b, lower <= v <= upper``, where ``v`` is the point and then the slacks."""

    matrix: Array
    b: Array
    lower: Array
    upper: Array
    idle: Array  # Where a variable sits if it costs nothing.
    far: Array  # Where it waits for a pivot, if it has no bound on its cheap side.


def linear_min(rows: Rows, center: Array, g: Array, most_pivots: int | None = None) -> Array:
    """A minimizer of ``g . z``, with infinite entries if there is none."""
    count, size = rows.a.shape
    top, none = jnp.max(abs(g)), jnp.zeros_like(rows.b)
    g = g / jnp.where(top > 0, top, 1)
    matrix = jnp.concatenate([rows.a, jnp.eye(count, dtype=g.dtype)], 1)
    cost, lower = jnp.append(g, none), jnp.append(rows.lower, none)
    upper = jnp.append(rows.upper, jnp.where(rows.equal, none, jnp.inf))
    idle = jnp.where(upper < jnp.inf, upper, jnp.append(center, none))
    idle = jnp.where(lower > -jnp.inf, lower, idle)
    far = (jnp.max(abs(center)) + jnp.max(abs(rows.b))) * _tree.eps(g) ** -0.75
    program = Program(matrix, rows.b, lower, upper, idle, far)

    cheap = jnp.where(cost > 0, lower, jnp.where(cost < 0, upper, idle))
    values = jnp.where(jnp.isinf(cheap), jnp.sign(cheap) * far, cheap)
    pivots = jnp.int32(50 + 20 * count + size if most_pivots is None else most_pivots)
    slacks = size + jnp.arange(count, dtype=jnp.int32)
    members, inverse, point, _, _ = _control.repeat_while(
        lambda basis: basis.pivots > 0,
        lambda basis: _pivot(program, basis, negligible(rows)),
        Basis(slacks, matrix[:, size:], values, cost, pivots),
    )

    # The second pass undoes what the updates of the inverse have lost.
    placed = (jnp.arange(size + count)[:, None] == members[None]).astype(g.dtype)
    solver, multipliers = times(placed, inverse), none
    for _ in range(2):
        point += times(solver, rows.b - times(matrix, point))
        multipliers += times(cost - times(multipliers, matrix), solver)
    multipliers = jnp.where(rows.equal, multipliers, jnp.minimum(multipliers, 0))
    z = _below_bound(rows, g, rows.clip(point[:size]), multipliers, solver[:size])
    return jnp.where(jnp.isfinite(z).all(), z, jnp.where(g == 0, center, -jnp.sign(g) * jnp.inf))


def _pivot(program: Program, old: Basis, zero: float) -> Basis:
    matrix, b, lower, upper, idle, far = program
    members, inverse, values, reduced, pivots = old
    eps, index = _tree.eps(b), jnp.arange(values.size, dtype=jnp.int32)
    values = jnp.where((abs(values) == far) & (abs(reduced) <= zero), idle, values)
    basic = times(inverse, b - times(matrix, values))
    noise = 2 * eps * times(abs(inverse), abs(b) + times(abs(matrix), abs(values)))
    beyond = basic - jnp.clip(basic, lower[members], upper[members])
    lengths = jnp.sqrt(jnp.sum(inverse * inverse, 1))
    row = lax.argmax(jnp.where(abs(beyond) > noise, abs(beyond) / lengths, 0), 0, jnp.int32)

    # Raising a variable by 1 brings the leaving one so much closer to its bound.
    rates = jnp.sign(beyond[row]) * times(inverse[row], matrix)
    side, end = jnp.sign(rates), jnp.where(rates > 0, upper, lower)
    outside = jnp.all(index[None] != members[:, None], 0)
    able = (abs(rates) > zero * lengths[row]) & (end != values) & outside
    # Shifting a cost of zero by an uneven trifle makes each pivot gain, so none comes twice.
    trifle = (eps / 64 * (1 + np.arange(values.size) * 0.618034 % 1)).astype(b.dtype)
    shifted = able & (side * reduced <= 0)
    reduced = jnp.where(shifted, side * trifle, reduced)
    ratios = jnp.where(able, reduced / rates, jnp.inf)
    need = abs(beyond[row]) - noise[row]
    entering, flipped, found = _ratio_test(ratios, abs(rates * (end - values)), need)

    column = times(inverse, matrix[:, entering])
    leaves, enters = index[: members.size] == row, index == entering
    scaled = inverse[row] / column[row]
    bound = jnp.where(beyond[row] > 0, upper, lower)
    moved = jnp.where(index == members[row], bound, jnp.where(flipped, end, values))
    new = Basis(
        members=jnp.where(leaves, entering, members),
        inverse=jnp.where(leaves[:, None], scaled[None], inverse - column[:, None] * scaled[None]),
        values=jnp.where(enters, 0, moved),
        reduced=jnp.where(outside | (index == members[row]), reduced - ratios[entering] * rates, 0),
        pivots=pivots - 1,
    )
    return _tree.where(found, new, old._replace(values=values, pivots=0 * pivots))


def _ratio_test(ratios: Array, supplies: Array, need: Array) -> tuple[Array, Array, Array]:
    """Take ``supplies`` by rising ratio: the one that meets ``need``, all taken, and if one did."""
    index = jnp.arange(ratios.size, dtype=jnp.int32)

    def take(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        left, need, _ = carry
        best = lax.argmin(left, 0, jnp.int32)
        need = jnp.where(left[best] < jnp.inf, need - supplies[best], jnp.nan)
        return jnp.where(index == best, jnp.inf, left), need, best

    left, rest, last = lax.while_loop(lambda c: c[1] > 0, take, (ratios, need, jnp.int32(0)))
    return last, jnp.isinf(left) & (ratios < jnp.inf), (need > 0) & (rest <= 0)


def _below_bound(rows: Rows, g: Array, z: Array, multipliers: Array, solver: Array) -> Array:
    """``z``, moved downhill until ``g . z`` is at most the bound that ``multipliers`` prove.

    ``solver`` turns a change of the right-hand sides into the move of the vertex.
    """
    eps, reduced = _tree.eps(g), g - times(multipliers, rows.a)
    cheap = jnp.where(reduced > 0, rows.lower, rows.upper)
    # Along a ray of the set, a slope within rounding of zero counts as zero.
    doubt = negligible(rows) * (abs(g) + jnp.max(abs(multipliers)))
    level = (reduced == 0) | (jnp.isinf(cheap) & (abs(reduced) <= doubt))
    sizes = jnp.sign(multipliers) * (times(abs(rows.a), abs(z)) + abs(rows.b))
    gap = times(reduced, jnp.where(level, 0, z - cheap))
    gap += times(multipliers, rows.excess(z) + eps / 2 * sizes)
    corner = jnp.where(g > 0, rows.lower, jnp.where(g < 0, rows.upper, z))
    gap = jnp.minimum(gap, times(g, z - corner))  # What multipliers of zero prove.

    # A gap that is just rounding is closed within the bounds, in the way that is kinder to the
    # rows: ease each by about its own rounding, or move the entries that have room.
    least = eps**0.5 * jnp.max(abs(z))
    inner = (z - rows.lower > least) & (rows.upper - z > least)
    easing = jnp.where(inner, times(solver, sizes), 0)
    ways = jnp.stack([easing / jnp.max(abs(easing)), jnp.where(abs(z - corner) > least, g, 0), g])
    moves = (gap / times(ways, g))[:, None] * ways
    harm = jnp.max(abs(times(moves, rows.a.T)), 1)
    harm = jnp.where(jnp.all(abs(moves) <= least, 1), harm, jnp.inf)
    best = jnp.where(harm[0] < harm[1], moves[0], jnp.where(harm[1] < jnp.inf, moves[1], moves[2]))
    # The certificate allows for the rounding of g . z itself.
    return jnp.where(gap <= 2 * eps * times(abs(g), abs(z)), z, z - best)
