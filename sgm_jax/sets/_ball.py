"""Balls of the Euclidean norm and of the 1-norm."""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from sgm_jax._util import _control, _tree
from sgm_jax._util._tree import PyTree
from sgm_jax.sets import _slices
from sgm_jax.sets._derivative import in_plane
from sgm_jax.sets._michelot import project_vector, support
from sgm_jax.sets._norm_ball import NormBall
from sgm_jax.sets._radial import (
    finite_parameter,
    in_unit_ball,
    polished,
    reciprocal,
    rescale,
    unit,
)


class Ball(NormBall):
    """The set ``norm(x - center) <= radius``, with one norm over all entries of all leaves.

    Args:
        radius: A positive number. With an ``axis`` it may be an array, with one for each slice.
        center: A scalar, an array or a pytree that broadcasts over the point.
        axis: ``None`` for one ball. An integer makes each slice along that axis a ball:
            ``axis=-1`` bounds the norm of each row.

    Examples:
        >>> print(Ball().project([3, 4]))
        [0.6 0.8]
        >>> print(Ball(axis=-1).project([[3, 4], [0.3, 0.4]]))
        [[0.6 0.8]
         [0.3 0.4]]
    """

    def __init__(self, radius: PyTree = 1.0, center: PyTree = 0.0, axis: int | None = None) -> None:
        self._axis = _slices.as_axis(axis)
        self.radius = _slices.as_size("radius", radius, axis)
        self.center = finite_parameter("center", center)

    def _gauge(self, d: Array, like: PyTree) -> Array:
        return jnp.sum(_tree.scaled_square(d, reciprocal(self._radius(like))))

    def _nearest(self, d: Array, like: PyTree, q: Array, reach: Array) -> Array:
        info = jnp.finfo(d.dtype)
        d = jnp.clip(d, -info.max, info.max)

        def inverse_root(square: Array) -> Array:
            return polished(1 / jnp.sqrt(square), lambda root: square * root * root)

        def from_afar() -> tuple[Array, Array]:
            # The reciprocal of a number near overflow is subnormal, and would be flushed to zero.
            scale = 1 / jnp.clip(jnp.max(abs(d)), info.tiny, 1 / info.tiny)
            square = jnp.maximum(jnp.sum(_tree.scaled_square(d, scale)), info.tiny)
            return scale, reach * self._radius(like) * inverse_root(square)

        near = jnp.ones_like(q), reach * inverse_root(jnp.maximum(q, 1))
        scale, factor = _control.where_needed(q == jnp.inf, from_afar, near)
        return (d * scale) * factor

    def _nearest_tangent(
        self, d: Array, like: PyTree, nearest: Array, d_self: Self, d_d: Array
    ) -> Array:
        normal = unit(rescale(d))
        shrink = self._radius(like) / jnp.sum(normal * d)
        return in_plane(shrink * d_d, normal, d_self._radius(like))

    def _farthest(self, direction: Array, like: PyTree) -> Array:
        return self._radius(like) * unit(direction)

    def _draw(self, key: Array, like: PyTree) -> Array:
        return self._radius(like) * in_unit_ball(key, like)


class L1Ball(NormBall):
    """The set ``sum(abs(x)) <= radius``, with one sum over all entries of all leaves.

    Args:
        radius: A positive number. With an ``axis`` it may be an array, with one for each slice.
        axis: ``None`` for one ball. An integer makes each slice along that axis a ball:
            ``axis=-1`` bounds the norm of each row.

    Examples:
        >>> print(L1Ball().project([1, -1, 0]))
        [ 0.5 -0.5  0. ]
    """

    def __init__(self, radius: PyTree = 1.0, axis: int | None = None) -> None:
        self._axis = _slices.as_axis(axis)
        self.radius = _slices.as_size("radius", radius, axis)

    def _gauge(self, d: Array, like: PyTree) -> Array:
        return _tree.scaled_square(jnp.sum(abs(d)), reciprocal(self._radius(like)))

    def _nearest(self, d: Array, like: PyTree, q: Array, reach: Array) -> Array:
        def shrunk() -> Array:
            nearest = jnp.sign(d) * project_vector(abs(d), self._radius(like))
            return reach * polished(nearest, lambda v: self._gauge(v, like))

        return _control.where_needed(q > 1, shrunk, d)

    def _nearest_tangent(
        self, d: Array, like: PyTree, nearest: Array, d_self: Self, d_d: Array
    ) -> Array:
        signs = jnp.where(support(abs(d), abs(nearest)), jnp.sign(d), 0)
        return in_plane(abs(signs) * d_d, signs, d_self._radius(like))

    def _farthest(self, direction: Array, like: PyTree) -> Array:
        # Ties share the mass, which spares an argmax: slow on CPU.
        size = abs(direction)
        signs = jnp.where(size == jnp.max(size), jnp.sign(direction), 0)
        return signs * (self._radius(like) / jnp.sum(abs(signs)))

    def _draw(self, key: Array, like: PyTree) -> Array:
        # Signed exponentials over their total size. The one left out is the slack.
        laplace = jax.random.laplace(key, (_tree.size(like) + 1,), _tree.scalar_dtype(like))
        return laplace[1:] / jnp.sum(abs(laplace)) * self._radius(like)
