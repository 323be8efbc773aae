"""A problem as functions of one real vector, and the scales by which errors in it are judged."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sgm_jax._objective._problem import Problem
from sgm_jax._util import _tree
from sgm_jax._util._tree import PyTree
from sgm_jax.sets import ConvexSet
from sgm_jax.sets._product import map_factors


class Flat:
    """``problem`` on vectors, in which a complex entry takes two places."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.eps = problem, _tree.eps(problem.x0)
        self._leaves, self._structure = _tree.flatten(problem.x0)
        self._restore = _tree.ravel(self._pairs(problem.x0))[1]

    def _pairs(self, tree: PyTree) -> list[Array]:
        parts = zip(jax.tree.leaves(tree), self._leaves, strict=True)
        return [jnp.stack([v.real, v.imag]) if jnp.iscomplexobj(like) else v for v, like in parts]

    def ravel(self, tree: PyTree) -> Array:
        return _tree.ravel(self._pairs(tree))[0]

    def unravel(self, x: Array) -> PyTree:
        parts = zip(self._restore(x), self._leaves, strict=True)
        leaves = (lax.complex(*v) if jnp.iscomplexobj(like) else v for v, like in parts)
        return self._structure.unflatten(leaves)

    def value_and_gradient(self, x: Array) -> tuple[Array, Array]:
        value, slope = self.problem._value_and_subgradient(self.unravel(x), self.problem.args)
        return value, self.ravel(slope)

    def gradient(self, x: Array) -> Array:
        """NaN where the objective is not finite."""
        # The slope along a fixed entry is left out, and so must its column of the Hessian be.
        value, slope = self.value_and_gradient(self.with_fixed(x, lax.stop_gradient(x)))
        return slope + jnp.where(jnp.isfinite(value), 0, jnp.nan)

    def with_fixed(self, x: Array, other: Array) -> Array:
        """``x``, with the entries that the set fixes taken from ``other``."""
        if not self.problem._has_fixed:
            return x
        point = self.unravel(x)
        fixed = self.problem.domain.fixed_entries(point)
        if fixed is None:
            return x
        return self.ravel(jax.tree.map(jnp.where, fixed, self.unravel(other), point))

    def project(self, y: Array) -> Array:
        return self.ravel(self.problem.domain.project(self.unravel(y)))

    def rooms(self, x: Array) -> tuple[Array, Array]:
        """Each coordinate's distance to its lower bound and to its upper one."""

        def both_parts(room: Array, like: Array) -> Array:
            return lax.complex(room, room) if jnp.iscomplexobj(like) else room

        point = self.unravel(x)
        sides = self.problem.domain.room_to_bounds(point)
        below, above = (self.ravel(jax.tree.map(both_parts, side, point)) for side in sides)
        return below, above

    def reduced(self, g: Array, metric: Array) -> Array:
        """The reduced gradient: ``g`` less the part that the set's equalities bear."""
        scales = jax.tree.map(jnp.real, self.unravel(metric))
        return self.ravel(self.problem.domain.tangent_part(self.unravel(g), scales))

    def retract(self, y: Array, metric: Array) -> Array:
        scales = jax.tree.map(jnp.real, self.unravel(metric))
        return self.ravel(self.problem.domain.retract_in_metric(self.unravel(y), scales))

    def on_flat_faces(self) -> Array:
        """The coordinates that have no constraints but bounds and equalities."""

        def mark(factor: ConvexSet | None, part: PyTree) -> PyTree:
            flat = factor is None or factor.has_flat_faces(part)
            return jax.tree.map(lambda v: jnp.full_like(v, flat), part)

        return self.ravel(map_factors(mark, self.problem.domain, self.problem.x0)) > 0


class Scales(NamedTuple):
    """Sizes that stay fixed while a point is polished and judged."""

    length: Array  # Of the region around the point.
    t: Array  # Turns a gradient into a length, and a typical curvature into about 1.
    rounding: Array  # The error of an entry of `x - t g`.
    inward: Array  # A direction into the set, with entries of about 1.


def measure(flat: Flat, x: Array) -> Scales:
    radius = jnp.asarray(flat.problem.radius, x.dtype)
    length = jnp.fmin(jnp.where(radius > 0, radius, 1), jnp.maximum(largest(x), 1))
    # A barrier's curvature at its bound is not typical, so each coordinate counts by its room.
    probe = pattern(x, 0) * jnp.minimum(jnp.minimum(*flat.rooms(x)) / length, 1)
    g, bent = jax.jvp(flat.gradient, (x,), (probe,))
    curvature = jnp.sum(abs(probe * bent)) / jnp.maximum(jnp.sum(probe**2), 1 / x.size)
    stiffness = curvature + largest(g) / length
    t = 1 / jnp.where(stiffness > 0, stiffness, 1)
    middle = flat.ravel(flat.problem.domain.interior_point(flat.unravel(x)))
    way = middle - x
    inward = way / jnp.maximum(largest(way), flat.eps * length) + jnp.sign(way) / 2
    return Scales(length, t, flat.eps * (largest(x) + length), inward + pattern(x, 1) / 4)


def largest(v: Array) -> Array:
    """The largest size along the last axis. It is NaN if any entry is."""
    return jnp.max(abs(v), -1)


def pattern(like: Array, seed: int) -> Array:
    """Fixed numbers with no special structure, of either sign and with sizes from 1/2 to 1."""
    shape = jnp.shape(like)
    u = np.random.default_rng(seed).uniform(-0.5, 0.5, min(math.prod(shape), 4099))
    numbers = jnp.asarray(u + np.sign(u) / 2, jnp.result_type(like))
    return jnp.resize(numbers, shape)
