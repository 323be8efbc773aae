"""What balls and ellipsoids share: a gauge, and the margins that rounding calls for."""

import abc
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sgm_jax._inputs import _checks
from sgm_jax._util import _tree
from sgm_jax._util._tree import PyTree
from sgm_jax.sets._base import ConvexSet
from sgm_jax.sets._derivative import with_tangent


class RadialSet(ConvexSet):
    """A set ``q(x - center) <= 1``, where ``q`` is the square of a norm.

    No float lies exactly on a curved boundary, so the boundary is a shell. With ``m`` a bound
    on the rounding error of ``q``, `project` lands at ``1 - m``: truly inside, yet not interior,
    which is ``q < 1 - 2 m``. `nudge` moves what is above ``1 - 3 m`` to ``1 - 4 m``.

    Subclasses work on one flat vector ``d = x - center``, of at least float32.
    """

    @abc.abstractmethod
    def _gauge(self, d: Array, like: PyTree) -> Array:
        """The value of ``q``."""

    @abc.abstractmethod
    def _nearest(self, d: Array, like: PyTree, q: Array, reach: Array) -> Array:
        """``reach`` times the nearest point of the boundary, if ``d`` has a gauge ``q > 1``."""

    @abc.abstractmethod
    def _nearest_tangent(
        self, d: Array, like: PyTree, nearest: Array, d_self: Self, d_d: Array
    ) -> Array:
        """The tangent of ``nearest``, the projection of a point ``d`` outside."""

    @abc.abstractmethod
    def _farthest(self, direction: Array, like: PyTree) -> Array:
        """The point of the set that is farthest along a direction whose largest entry is 1."""

    @abc.abstractmethod
    def _draw(self, key: Array, like: PyTree) -> Array:
        """A uniform point."""

    def _center(self, like: PyTree) -> Array:
        return flat_parameter("center", getattr(self, "center", 0.0), like)

    def _margin(self, like: PyTree) -> Array:
        # Coordinates round in proportion to their own size, not to the size of the set.
        return margin(like, offset=jnp.sqrt(self._gauge(self._center(like), like)))

    def _room(self, d: Array, like: PyTree) -> Array | float:
        """What the textbook formula for ``q`` may lose to rounding, beyond the margin."""
        return 0.0

    def project(self, y: PyTree) -> PyTree:
        y = _checks.point("y", y)
        return with_tangent(RadialSet._project, RadialSet._project_tangent, self, y)

    def _project(self, y: PyTree) -> PyTree:
        y, vector, unravel = flatten("y", y)
        center = self._center(y)
        d = vector - center
        q = self._gauge(d, y)
        landed = center + self._nearest(d, y, q, 1 - self._margin(y) / 2)
        return unravel(jnp.where(q > 1, landed, vector))

    def _project_tangent(self, y: PyTree, x: PyTree, d_self: Self, d_y: PyTree) -> PyTree:
        (vector, unravel), move = _tree.ravel(y), _tree.ravel(d_y)[0]
        center, d_center = self._center(y), d_self._center(y)
        d, nearest = vector - center, _tree.ravel(x)[0] - center
        inside = self._gauge(d, y) <= 1
        # The rule for a point outside is not finite at the center, even if it is not used.
        edge = lax.stop_gradient(self._farthest(jnp.ones_like(d), y))
        d, nearest = jnp.where(inside, 1, d), jnp.where(inside, edge, nearest)
        landed = d_center + self._nearest_tangent(d, y, nearest, d_self, move - d_center)
        return unravel(jnp.where(inside, move, landed))

    def contains(self, x: PyTree) -> Array:
        x, vector, _ = flatten("x", x)
        return self._gauge(vector - self._center(x), x) <= 1 + self._margin(x)

    def is_interior(self, x: PyTree) -> Array:
        x, vector, _ = flatten("x", x)
        return self._gauge(vector - self._center(x), x) < 1 - 2 * self._margin(x)

    def sample(self, key: Array, like: PyTree) -> PyTree:
        """A uniform point."""
        like, _, unravel = flatten("like", like)
        return self.nudge(unravel(self._center(like) + self._draw(key, like)))

    def linear_min(self, g: PyTree) -> PyTree:
        g, vector, unravel = flatten("g", g)
        moves = jnp.max(abs(vector)) > 0
        d = self._farthest(rescale(jnp.where(moves, -vector, 1)), g)
        return unravel(self._center(g) + jnp.where(moves, d, 0))

    def interior_point(self, like: PyTree) -> PyTree:
        like, _, unravel = flatten("like", like)
        return unravel(self._center(like))

    def nudge(self, x: PyTree) -> PyTree:
        # It only undoes rounding, so its derivative is the identity.
        return with_tangent(RadialSet._nudge, lambda *args: args[-1], self, _checks.point("x", x))

    def _nudge(self, x: PyTree) -> PyTree:
        x, vector, unravel = flatten("x", x)
        center, m = self._center(x), self._margin(x)
        d = vector - center
        q = self._gauge(d, x)
        limit = 1 - 3 * m - self._room(d, x)
        # The tangent to sqrt((limit - m) / q) is as good here, errs inwards, and is far cheaper.
        scale = jnp.maximum(1.5 - q * (0.5 / jnp.maximum(limit - m, m)), 0)
        return unravel(jnp.where(q > limit, center + scale * d, vector))


def margin(like: PyTree, offset: Array | float = 0.0, skew: Array | float = 0.0) -> Array:
    """The rounding error of a gauge: that of storing a point, and that of the arithmetic.

    ``offset`` is the size of the center in units of the set, and ``skew`` is the factor by
    which a change of basis magnifies errors.
    """
    dtype = _tree.scalar_dtype(like)
    stored = _tree.eps(like) * (1 + offset + skew)
    computed = float(jnp.finfo(dtype).eps) * (6 + _tree.size(like) ** 0.5 / 4 + offset + 3 * skew)
    return jnp.minimum(jnp.asarray(stored + computed, dtype), 0.25)


def flatten(name: str, x: PyTree) -> tuple[PyTree, Array, Callable[[Array], PyTree]]:
    """``x`` as a checked point, as one vector, and the way back."""
    x = _checks.point(name, x)
    if _tree.size(x) == 0:
        raise ValueError(f"{name} has no entries. Give the point at least one.")
    return x, *_tree.ravel(x)


def flat_parameter(name: str, value: PyTree, like: PyTree) -> Array:
    """A parameter spread over ``like``, as a vector that lines up with ``flatten``'s."""
    dtype = _tree.scalar_dtype(like)
    leaves = jax.tree.leaves(_checks.broadcast(name, value, like))
    return jnp.concatenate([leaf.astype(dtype).ravel() for leaf in leaves])


def finite_parameter(name: str, value: PyTree) -> PyTree:
    value = _checks.parameter(name, value)
    check_entries(name, value, lambda v: abs(v) < float("inf"), "finite")
    return value


def check_entries(name: str, value: PyTree, holds: Callable, wanted: str) -> None:
    for leaf in jax.tree.leaves(value):
        if not _checks.is_traced(leaf) and not np.all(holds(leaf)):
            raise ValueError(f"Every entry of {name} must be {wanted}, got {leaf}.")


def polished(value: Array, gauge: Callable[[Array], Array]) -> Array:
    """``value`` scaled so that its ``gauge``, which is quadratic and near 1, is 1 to rounding.

    In float32 a GPU's quotients may be off by two units in the last place, and its roots by one.
    That is more than the margin allows. This Newton step only multiplies.
    """
    return value * (1.5 - 0.5 * gauge(value)) if value.dtype == jnp.float32 else value


def reciprocal(size: Array) -> Array:
    """``1 / size``, which every use of a gauge must agree on. It is finite for a size of 0."""
    inverse = polished(1 / size, lambda inverse: _tree.scaled_square(inverse, size))
    inverse = jnp.where(inverse < jnp.inf, inverse, 1 / size)
    return jnp.minimum(inverse, jnp.finfo(size.dtype).max)


def rescale(vector: Array) -> Array:
    """``vector`` over its largest magnitude, so that squares neither overflow nor vanish."""
    largest = 1 / jnp.finfo(vector.dtype).tiny
    top = jnp.max(abs(vector))
    # The reciprocal of a number near overflow is subnormal, and would be flushed to zero.
    vector = jnp.clip(vector * jnp.where(top > largest, 0.25, 1), -largest, largest)
    return vector / jnp.max(abs(vector))


def unit(vector: Array) -> Array:
    """A vector of moderate size, over its norm."""
    return vector / jnp.sqrt(jnp.sum(vector * vector))


def in_unit_ball(key: Array, like: PyTree) -> Array:
    """A uniform point of the Euclidean unit ball, as one vector."""
    n, dtype = _tree.size(like), _tree.scalar_dtype(like)
    pairs = (n + 1) // 2
    u = jax.random.uniform(key, (2 * pairs + 1,), dtype, minval=float(jnp.finfo(dtype).eps) / 4)
    # Box and Muller's normals compile several times faster than the inverse error function.
    length, angle = jnp.sqrt(-jnp.log(u[:pairs])), 2 * jnp.pi * u[pairs:-1]
    normal = (length[None] * jnp.stack([jnp.cos(angle), jnp.sin(angle)])).ravel()[:n]
    return unit(normal) * u[-1] ** (1 / n)
