"""The algorithms behind `BoxSection`, on flat vectors. None of them sorts."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from sgm_jax._util import _control, _tree
from sgm_jax.sets._derivative import in_plane, with_tangent

# Each refinement gains a mantissa's worth of digits, so these span any exponent range.
_REFINEMENTS = 40


class Knapsack(NamedTuple):
    """The set ``lower <= x <= upper, weights . x = total``, with the largest weight near 1.

    Arguments named ``epsilon`` are the precision in which the point is stored.
    """

    lower: Array
    upper: Array
    weights: Array
    total: Array

    def clip(self, x: Array) -> Array:
        return jnp.clip(x, self.lower, self.upper)

    def terms(self, x: Array) -> Array:
        """``weights * x``, where a zero weight cancels an infinite entry."""
        return self.weights * jnp.where(self.weights == 0, 0, x)

    def excess(self, x: Array) -> Array:
        return jnp.sum(self.terms(x)) - self.total

    def corner(self, sign: Array | int) -> Array:
        """The corner of the box where ``sign * weights . x`` is greatest."""
        return jnp.where(sign * self.weights > 0, self.upper, self.lower)

    def rounding(self, x: Array, epsilon: float) -> Array:
        """How large `excess` may be from rounding alone."""
        relative = epsilon + (3 + x.size**0.5 / 4) * _tree.eps(x)
        return relative * jnp.sum(abs(self.terms(x))) + 4 * x.size * jnp.finfo(x.dtype).tiny

    def in_plane(self, x: Array, epsilon: float) -> Array:
        # On a plane through the origin, a small point may be what is left of cancelled ones.
        size = jnp.max(abs(self.terms(jnp.minimum(self.upper - self.lower, 1))))
        slack = 2 * self.rounding(x, epsilon) + jnp.where(self.total == 0, epsilon * size, 0)
        return jnp.isfinite(x).all() & (abs(self.excess(x)) <= slack)

    def tightened(self) -> "Knapsack":
        """The same set, with the smallest box that holds it."""

        def reach(sign: int) -> Array:
            """Each coordinate when all others are at their corner."""
            others = -sign * _sum_of_others(-sign * self.terms(self.corner(sign)))
            return self.clip((self.total - others) / jnp.where(self.weights == 0, 1, self.weights))

        a, b, cut = reach(1), reach(-1), self.weights != 0
        return self._replace(
            lower=jnp.where(cut, jnp.minimum(a, b), self.lower),
            upper=jnp.where(cut, jnp.maximum(a, b), self.upper),
        )

    def slide(self, x: Array) -> Array:
        """Move a point of a finite box straight towards a corner, until it meets the plane."""
        corner = jnp.where(self.weights == 0, x, self.corner(-jnp.sign(self.excess(x))))
        here, there = abs(self.excess(x)), abs(self.excess(corner))
        return jnp.where(here == 0, x, corner + there / (here + there) * (x - corner))

    def middle(self) -> Array:
        """A point well inside."""
        tight = self.tightened()
        base = tight.clip(jnp.zeros_like(self.lower))
        # Open sides are closed far enough out for the plane to pass through what is left.
        far = 2 * abs(self.excess(base) / jnp.where(self.weights == 0, 1, self.weights))
        far = far + abs(base) + 1
        closed = self._replace(
            lower=jnp.where(jnp.isinf(tight.lower), base - far, tight.lower),
            upper=jnp.where(jnp.isinf(tight.upper), base + far, tight.upper),
        )
        return closed.slide(closed.lower / 2 + closed.upper / 2)

    def diameter(self) -> Array:
        tight = self.tightened()
        width, cut = tight.upper - tight.lower, self.weights != 0
        # Measured from a corner, the terms are not negative and have a fixed sum. So two points
        # differ by at most twice that sum, in the weighted 1-norm.
        budget = jnp.minimum(*(abs(tight.excess(tight.corner(sign))) for sign in (1, -1)))
        longest = jnp.max(jnp.where(cut, width / abs(self.weights), 0))
        across = jnp.fmin(jnp.sqrt(2 * budget) * jnp.sqrt(longest), _tree.norm(width))
        return jnp.minimum(_tree.norm((across, jnp.where(cut, 0, width))), _tree.norm(width))

    def repair(self, x: Array, epsilon: float) -> Array:
        """Clip ``x``, and remove any drift from the plane that is more than rounding."""
        x = self.clip(x)
        excess = self.excess(x)
        way = self.corner(-jnp.sign(excess)) - x
        # Entries move in proportion to their size, so small ones keep their digits.
        limit = abs(x) + abs(excess / self.weights)
        move = jnp.where(self.weights == 0, 0, jnp.clip(way, -limit, limit))
        share = jnp.fmin(abs(excess / jnp.sum(self.terms(move))), 1)
        return jnp.where(abs(excess) > self.rounding(x, epsilon), self.clip(x + share * move), x)

    def project(self, y: Array, epsilon: float) -> Array:
        return with_tangent(lambda flat, y: flat._project(y, epsilon), _project_tangent, self, y)

    def _project(self, y: Array, epsilon: float) -> Array:
        """``clip(y - t * weights)`` for the right ``t``, by Bitran and Hax's variable fixing.

        Each pass solves for ``t`` as if the free entries had no bounds. The sign of the excess
        tells which way ``t`` has yet to go, and so which clipped entries will stay clipped.
        """

        def unfinished(carry: tuple[Array, Array, Array, Array]) -> Array:
            _, x, slope, refinements = carry
            x = self.clip(x)
            off = abs(self.excess(x)) > self.rounding(x, epsilon)
            return off & jnp.any(slope != 0) & (refinements < _REFINEMENTS)

        def fix(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
            y, x, slope, refinements = carry
            clipped = self.clip(x)
            stays = jnp.sign(slope) * jnp.sign(self.excess(clipped)) * (clipped - x) > 0
            # With nothing to fix, what remains is the rounding of a large t. Start over from x.
            refine = ~jnp.any(stays)
            y = jnp.where(stays, clipped, jnp.where(refine, x, y))
            slope = jnp.where(stays, 0, slope)
            x = jnp.where(slope == 0, y, y - self.excess(y) / jnp.sum(slope * slope) * slope)
            return y, x, slope, refinements + refine

        # An infinite entry would spoil t, and is at its bound whatever t is.
        y = jnp.where(jnp.isinf(y), self.clip(y), y)
        start = (y, y, self.weights, jnp.zeros_like(y[0], jnp.int32))
        return self.clip(_control.repeat_while(unfinished, fix, start)[1])

    def linear_min(self, g: Array) -> Array:
        """Fill the terms in order of their price ``g / weights``, up to the total.

        The marginal price is found by bisection over the prices themselves.
        """
        tight, cut = self.tightened(), self.weights != 0
        low, high = tight.corner(-1), tight.corner(1)
        top = jnp.max(jnp.where(cut, abs(g), 0))
        price = jnp.nan_to_num(g / jnp.where(top > 0, top, 1) / self.weights)

        def least(mask: Array) -> Array:
            return jnp.min(jnp.where(cut & mask, price, jnp.inf))

        def greatest(mask: Array) -> Array:
            return jnp.max(jnp.where(cut & mask, price, -jnp.inf))

        def halve(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            a, b = bracket
            pivot = a / 2 + b / 2
            cheap = price <= jnp.where((a <= pivot) & (pivot < b), pivot, a)
            enough = tight.excess(jnp.where(cheap, high, low)) >= 0
            return jnp.where(enough, a, least(~cheap)), jnp.where(enough, greatest(cheap), b)

        marginal, _ = lax.while_loop(lambda b: b[0] < b[1], halve, (least(cut), greatest(cut)))
        # The entries at the marginal price share what is left of the total.
        filled = jnp.where(price < marginal, high, low)
        rest = self._replace(
            lower=jnp.where(price == marginal, tight.lower, filled),
            upper=jnp.where(price == marginal, tight.upper, filled),
        )
        z = rest.repair(jnp.zeros_like(g), 0.0)

        # There is no minimum if a term can rise for ever at a lower price than one can fall.
        rises = jnp.isinf(high) & (price < greatest(jnp.isinf(low)))
        falls = jnp.isinf(low) & (price > least(jnp.isinf(high)))
        idle = self.clip(jnp.zeros_like(g))
        z = jnp.where(jnp.any(cut & rises), jnp.where(rises, high, jnp.where(falls, low, idle)), z)
        alone = jnp.where(g > 0, self.lower, jnp.where(g < 0, self.upper, idle))
        return jnp.where(cut, z, alone)


def _project_tangent(flat: Knapsack, y: Array, x: Array, d_flat: Knapsack, d_y: Array) -> Array:
    """Entries on a bound move with it, and the free ones make up for that in the plane."""
    lower, upper, weights, _ = flat
    near = 4 * _tree.eps(x) * abs(x)
    low, high, cut = x - lower <= near, upper - x <= near, weights != 0
    free = ~(low | high)
    # At a vertex none is free, so the entry that a larger total would move first counts as such.
    can_rise = cut & jnp.where(weights > 0, ~high, ~low)
    first = jnp.argmax(jnp.where(can_rise, (y - x) / weights, -jnp.inf))
    free |= ~jnp.any(free & cut) & (jnp.arange(x.size) == first)

    normal = jnp.where(free, weights, 0)
    t = jnp.sum(normal * jnp.where(free, y - x, 0)) / jnp.sum(normal * normal)
    low &= ~high | (y - t * weights < x)
    d_bound = jnp.where(free, 0, jnp.where(low, d_flat.lower, d_flat.upper))
    d_level = d_flat.total - jnp.sum(d_flat.weights * x + weights * d_bound)
    return d_bound + in_plane(jnp.where(free, d_y - t * d_flat.weights, 0), normal, d_level)


def _sum_of_others(terms: Array) -> Array:
    """For each term, the sum of the rest. One that is hugely negative must not be subtracted."""
    lowest = terms == jnp.min(terms)
    alone = lowest & (jnp.sum(lowest) == 1)
    total = jnp.sum(terms)
    rest = jnp.where(jnp.isinf(total), total, total - terms)
    return jnp.where(alone, jnp.sum(jnp.where(lowest, 0, terms)), rest)
