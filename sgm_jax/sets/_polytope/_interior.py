"""The relative interior of a polytope: who is in it, how to get back, and how to move within it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sgm_jax._util import _control, _tree
from sgm_jax.sets._polytope import _rows
from sgm_jax.sets._polytope._rows import Rows, times
from sgm_jax.sets._polytope._survey import Survey

_MOVES = 2  # Of a nudge, before it falls back on the center.


def contains(rows: Rows, x: Array, stored: float) -> Array:
    excess = rows.excess(x)
    allowed = _rows.TOLERATED * (rows.rounding(x, stored) + rows.leakage(x, stored))
    met = jnp.where(rows.equal, abs(excess), excess) <= allowed
    return met.all() & jnp.all((rows.lower <= x) & (x <= rows.upper) & jnp.isfinite(x))


class Interior(NamedTuple):
    """The set as the user wrote it, and its survey in the units of those rows."""

    declared: Rows
    survey: Survey

    @property
    def fixed(self) -> Array:
        return self.survey.low == self.survey.high

    @property
    def rows(self) -> Rows:
        """The set with its implicit equalities spelled out."""
        a, b, _, lower, upper = self.declared
        lower, upper = (jnp.where(self.fixed, self.survey.low, bound) for bound in (lower, upper))
        return Rows(a, b, self.survey.tight > 0, lower, upper)

    def holds(self, x: Array, stored: float) -> Array:
        rows = self.rows
        clear = rows.excess(x) < -_rows.BOUNDARY * rows.rounding(x, stored)
        between = self.fixed | ((rows.lower < x) & (x < rows.upper))
        inside = contains(self.declared._replace(equal=rows.equal), x, stored)
        return inside & between.all() & jnp.all(rows.equal | clear) & (self.survey.diameter >= 0)

    @property
    def spare(self) -> Array:
        """A slack that all the inequalities can have at once."""
        return jnp.where(self.rows.equal, 0, -self.rows.excess(self.survey.center) / 2)

    def nudge(self, x: Array, floor: Array, ceiling: Array, stored: float) -> Array:
        """``x`` from ``floor`` to ``ceiling``, on the equalities and clear of the other rows."""
        rows = self.rows

        def is_amiss(carry: tuple[Array, Array]) -> Array:
            x, passes = carry
            excess, unit = rows.excess(x), rows.rounding(x, stored)
            drifts = abs(excess) > _rows.DRIFT * (unit + rows.leakage(x, stored))
            amiss = jnp.where(rows.equal, drifts, excess > -_rows.CLOSE * unit)
            return amiss.any() & (passes <= _MOVES)

        def repair(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            x, passes = carry
            excess, unit = rows.excess(x), rows.rounding(x, stored)
            lack = jnp.where(rows.equal, excess, excess + _rows.SAFE * unit)
            # At a vertex there may be no entry left to move. The way to the center is always open.
            shares = lack / jnp.maximum(excess + 2 * self.spare, 0)
            share = jnp.max(jnp.where(~rows.equal & (lack > 0), shares, 0))
            pulled = x + jnp.minimum(share, 1) * (self.survey.center - x)
            x = jnp.where(passes < _MOVES, self._moved(x, lack, unit), pulled)
            return jnp.clip(x, floor, ceiling), passes + 1

        return _control.repeat_while(is_amiss, repair, (jnp.clip(x, floor, ceiling), jnp.int32(0)))[
            0
        ]

    def _moved(self, x: Array, lack: Array, unit: Array) -> Array:
        """``x`` less the move that makes up ``lack``. Entries near a bound keep their digits."""
        rows = self.rows
        size = jnp.max(abs(x) + self.survey.reach)
        room = jnp.minimum(x - rows.lower, rows.upper - x) / size
        root = jnp.where(self.fixed, 0, jnp.sqrt(jnp.clip(room, _tree.eps(x) ** 2, 1)))
        moving = rows.equal | (lack > -_rows.SAFE * unit)
        scale, u, sigma, vt = _rows.factor(jnp.where(moving[:, None], rows.a * root[None], 0))
        parts = times(scale * jnp.where(rows.equal, lack, lack.clip(0)), u)
        # A long move is not worth making for what may be rounding.
        real = (abs(parts) > times(scale * unit * moving, abs(u)) / 2) | (sigma > 0.1)
        return x - root * times(
            jnp.where(real & (sigma > _rows.negligible(rows)), parts / sigma, 0), vt
        )

    def tangent_part(self, g: Array, metric: Array) -> Array:
        rows = self.rows
        root = jnp.where(self.fixed, 0, jnp.sqrt(metric))
        scale, u, sigma, vt = _rows.factor(jnp.where(rows.equal[:, None], rows.a * root[None], 0))
        # Only entries below the rounding of the rows could tell the multipliers that are left out.
        inverse = jnp.where(sigma > _tree.eps(g) ** 0.5, 1 / sigma, 0)
        g = jnp.where(self.fixed, 0, g)
        multipliers = jnp.where(rows.equal, scale * times(u, inverse * times(vt, root * g)), 0)
        return jnp.where(self.fixed, 0, g - times(multipliers, rows.a))

    def sample(self, key: Array) -> Array:
        """A point on a random ray from the center. Rays are drawn in the shape of the set."""
        rows, survey = self.rows, self.survey
        size, dtype = survey.center.size, survey.center.dtype
        for_ray, for_length = jax.random.split(key)
        normal = jax.random.normal(for_ray, (size + rows.b.size,), dtype)
        ray = survey.reach * normal[:size]
        ray -= times(survey.repair, times(rows.a, ray) + survey.row_reach * normal[size:])

        towards = jnp.where(ray > 0, rows.upper, rows.lower) - survey.center
        to_bounds = jnp.where(self.fixed | (ray == 0), 0, ray / towards)
        to_rows = jnp.where(rows.equal, 0, times(rows.a, ray) / -rows.excess(survey.center))
        speed = jnp.maximum(to_bounds.max(), to_rows.max())
        dimension = jnp.maximum(jnp.sum(~self.fixed) - jnp.sum(rows.equal), 1).astype(dtype)
        share = jax.random.uniform(for_length, (), dtype) ** (1 / dimension)
        # In a set of one point, the ray is all rounding.
        lost = _tree.norm(ray) <= _tree.eps(ray) ** 0.5 * _tree.norm(survey.reach * normal[:size])
        point = survey.center + jnp.where(lost, 0, share / speed * ray)
        return jnp.where(survey.diameter < jnp.inf, point, jnp.nan)
