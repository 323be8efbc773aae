"""Balls of the Euclidean norm and of the 1-norm."""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from sgm_jax._util import _checks, _control, _tree
from sgm_jax._util._tree import PyTree
from sgm_jax.sets._derivative import in_plane
from sgm_jax.sets._michelot import project_vector, support
from sgm_jax.sets._radial import (
    RadialSet,
    finite_parameter,
    flatten,
    in_unit_ball,
    polished,
    reciprocal,
    rescale,
    unit,
)


class Ball(RadialSet):
    """The set ``norm(x - center) <= radius``, with one norm over all entries of all leaves.

    Args:
        radius: A positive number.
        center: A scalar, an array or a pytree that broadcasts over the point.

    Example:
        >>> print(Ball().project([3, 4]))
        [0.6 0.8]
    """

    def __init__(self, radius: float | Array = 1.0, center: PyTree = 0.0) -> None:
        self.radius = _checks.positive("radius", radius)
        self.center = finite_parameter("center", center)

    def _gauge(self, d: Array, like: PyTree) -> Array:
        return jnp.sum(_tree.scaled_square(d, reciprocal(_radius(self, like))))

    def _nearest(self, d: Array, like: PyTree, q: Array, reach: Array) -> Array:
        info = jnp.finfo(d.dtype)
        d = jnp.clip(d, -info.max, info.max)

        def inverse_root(square: Array) -> Array:
            return polished(1 / jnp.sqrt(square), lambda root: square * root * root)

        def from_afar() -> tuple[Array, Array]:
            # The reciprocal of a number near overflow is subnormal, and would be flushed to zero.
            scale = 1 / jnp.clip(jnp.max(abs(d)), info.tiny, 1 / info.tiny)
            square = jnp.maximum(jnp.sum(_tree.scaled_square(d, scale)), info.tiny)
            return scale, reach * _radius(self, like) * inverse_root(square)

        near = jnp.ones_like(q), reach * inverse_root(jnp.maximum(q, 1))
        scale, factor = _control.where_needed(q == jnp.inf, from_afar, near)
        return (d * scale) * factor

    def _nearest_tangent(
        self, d: Array, like: PyTree, nearest: Array, d_self: Self, d_d: Array
    ) -> Array:
        normal = unit(rescale(d))
        shrink = _radius(self, like) / jnp.sum(normal * d)
        return in_plane(shrink * d_d, normal, _radius(d_self, like))

    def _farthest(self, direction: Array, like: PyTree) -> Array:
        return _radius(self, like) * unit(direction)

    def _draw(self, key: Array, like: PyTree) -> Array:
        return _radius(self, like) * in_unit_ball(key, like)

    def diameter(self, like: PyTree) -> Array:
        return 2 * _radius(self, self.interior_point(like))


class L1Ball(RadialSet):
    """The set ``sum(abs(x)) <= radius``, with one sum over all entries of all leaves.

    Args:
        radius: A positive number.

    Example:
        >>> print(L1Ball().project([1, -1, 0]))
        [ 0.5 -0.5  0. ]
    """

    def __init__(self, radius: float | Array = 1.0) -> None:
        self.radius = _checks.positive("radius", radius)

    def _gauge(self, d: Array, like: PyTree) -> Array:
        return _tree.scaled_square(jnp.sum(abs(d)), reciprocal(_radius(self, like)))

    def _nearest(self, d: Array, like: PyTree, q: Array, reach: Array) -> Array:
        def shrunk() -> Array:
            nearest = jnp.sign(d) * project_vector(abs(d), _radius(self, like))
            return reach * polished(nearest, lambda v: self._gauge(v, like))

        return _control.where_needed(q > 1, shrunk, d)

    def _nearest_tangent(
        self, d: Array, like: PyTree, nearest: Array, d_self: Self, d_d: Array
    ) -> Array:
        signs = jnp.where(support(abs(d), abs(nearest)), jnp.sign(d), 0)
        return in_plane(abs(signs) * d_d, signs, _radius(d_self, like))

    def _farthest(self, direction: Array, like: PyTree) -> Array:
        # Ties share the mass, which spares an argmax: slow on CPU.
        size = abs(direction)
        signs = jnp.where(size == jnp.max(size), jnp.sign(direction), 0)
        return signs * (_radius(self, like) / jnp.sum(abs(signs)))

    def _draw(self, key: Array, like: PyTree) -> Array:
        # Signed exponentials over their total size. The one left out is the slack.
        laplace = jax.random.laplace(key, (_tree.size(like) + 1,), _tree.scalar_dtype(like))
        return laplace[1:] / jnp.sum(abs(laplace)) * _radius(self, like)

    def diameter(self, like: PyTree) -> Array:
        return 2 * _radius(self, flatten("like", like)[0])


def _radius(ball: Ball | L1Ball, like: PyTree) -> Array:
    return jnp.asarray(ball.radius, _tree.scalar_dtype(like))
