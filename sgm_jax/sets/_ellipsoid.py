"""Ellipsoids."""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from sgm_jax._inputs import _checks
from sgm_jax._util import _control, _tree
from sgm_jax._util._struct import with_fields
from sgm_jax._util._tree import PyTree
from sgm_jax.sets import _quadric
from sgm_jax.sets._base import ConvexSet, with_vectors
from sgm_jax.sets._derivative import with_tangent
from sgm_jax.sets._radial import (
    RadialSet,
    check_entries,
    finite_parameter,
    flat_parameter,
    flatten,
    in_unit_ball,
    margin,
    polished,
    reciprocal,
    rescale,
    unit,
)

_SVD_ERROR = 200 * 2.0**-53  # In a square. LAPACK stops at about 100 roundings in a singular value.


class Ellipsoid(RadialSet):
    """The set ``(x - center)' A (x - center) <= level``.

    Args:
        matrix: ``A``. A 2-D array is a symmetric positive definite matrix that acts on all
            entries of the point, in the order of its leaves. Anything else is the diagonal: a
            vector, or a scalar or pytree that broadcasts over the point.
        level: A positive number.
        center: A scalar, an array or a pytree that broadcasts over the point.

    Examples:
        >>> print(Ellipsoid([1, 4]).project([0, 3]))
        [0.  0.5]
    """

    def __init__(self, matrix: PyTree, level: float | Array = 1.0, center: PyTree = 0.0) -> None:
        self.matrix = finite_parameter("matrix", matrix)
        self.level = _checks.positive("level", level)
        self.center = finite_parameter("center", center)
        if getattr(self.matrix, "ndim", 0) > 1:
            self._basis, roots = _quadric.factor(self.matrix)
        else:
            check_entries("matrix", self.matrix, lambda v: v > 0, "positive, as it is a diagonal")
            self._basis, roots = None, jax.tree.map(lambda v: v**0.5, self.matrix)
        self._semi_axes = jax.tree.map(lambda root: self.level**0.5 / root, roots)

    def _axes(self, like: PyTree) -> Array:
        """The lengths of the semi-axes, as one vector."""
        n, shape = _tree.size(like), getattr(self._semi_axes, "shape", None)
        if shape == (n,):
            return jnp.asarray(self._semi_axes, _tree.scalar_dtype(like))
        if self._basis is not None:
            raise ValueError(
                f"matrix has shape {self.matrix.shape}, but the point has {n} entries. "
                f"Pass a matrix of shape {(n, n)}, or a vector for a diagonal."
            )
        return flat_parameter("matrix", self._semi_axes, like)

    def _for_vector(self, like: PyTree) -> ConvexSet:
        flat = with_fields(self, _semi_axes=self._axes(like))
        return with_vectors(flat, like, _tree.scalar_dtype(like), "center")

    def _to_axes(self, d: Array) -> Array:
        return d if self._basis is None else _apply(self._basis.T, d)

    def _from_axes(self, d: Array) -> Array:
        return d if self._basis is None else _apply(self._basis, d)

    def _gauge(self, d: Array, like: PyTree) -> Array:
        scales = reciprocal(self._axes(like))  # First, since it checks the shapes.
        return jnp.sum(_tree.scaled_square(self._to_axes(d), scales))

    def _margin(self, like: PyTree) -> Array:
        if self._basis is None:
            return super()._margin(like)
        axes = self._axes(like)
        basis = jnp.asarray(self._basis, axes.dtype)
        # Along each coordinate: how steep the gauge is, and how far the set reaches.
        steep = jnp.linalg.norm(basis * (axes.min() / axes)[None], axis=1)
        reach = jnp.linalg.norm(basis * (axes / axes.min())[None], axis=1)
        offset = jnp.linalg.norm(steep * (self._center(like) / axes.min()))
        return margin(like, offset, skew=jnp.linalg.norm(steep * reach))

    def _room(self, d: Array, like: PyTree) -> Array | float:
        if self._basis is None:
            return 0.0
        # The terms of d @ A @ d cancel, so it rounds in proportion to their total size.
        size = abs(d) / jnp.asarray(self.level**0.5, d.dtype)
        terms = jnp.sum(size * _apply(abs(self.matrix), size))
        return jnp.minimum(2 * _tree.eps(like) * terms + _SVD_ERROR, 1 / 16)

    def _nearest(self, d: Array, like: PyTree, q: Array, reach: Array) -> Array:
        axes = self._axes(like)
        shape = axes / (4 * jnp.max(axes))

        def landed() -> Array:
            on_axes = _quadric.project_on_axes(axes, shape, self._to_axes(d), q > 1)
            return reach * polished(self._from_axes(on_axes), lambda v: self._gauge(v, like))

        return _control.where_needed(q > 1, landed, d)

    def _nearest_tangent(
        self, d: Array, like: PyTree, nearest: Array, d_self: Self, d_d: Array
    ) -> Array:
        """From the conditions ``d - u = t n`` and ``u . n = 1``, where ``n = A u / level``."""
        size = lax.stop_gradient(jnp.max(self._axes(like)))
        normal, d_normal = self._normal(nearest, like, size, d_self)
        t = jnp.maximum(jnp.sum(normal * ((d - nearest) / size)) / jnp.sum(normal * normal), 0)
        free = self._solve(1.0, t, d_d - t * size * d_normal, like, size)
        across = self._solve(1.0, t, normal, like, size)
        excess = jnp.sum(normal * free + nearest * d_normal / 2)
        return free - across * (excess / jnp.sum(normal * across))

    def _farthest(self, direction: Array, like: PyTree) -> Array:
        def farthest(self: Self, inputs: tuple[Array, PyTree]) -> Array:
            axes = self._axes(inputs[1])
            return self._from_axes(axes * unit(rescale(axes * self._to_axes(inputs[0]))))

        def tangent(self: Self, inputs: Any, u: Array, d_self: Self, moves: Any) -> Array:
            """From the conditions ``direction = t n`` and ``u . n = 1``."""
            direction, like = inputs
            size = lax.stop_gradient(jnp.max(self._axes(like)))
            normal, d_normal = self._normal(u, like, size, d_self)
            t = jnp.sum(direction * (u / size))
            free = size * self._solve(0.0, t, moves[0] - t * d_normal, like, size)
            return free - u / size * jnp.sum(normal * free + u * d_normal / 2)

        return with_tangent(farthest, tangent, self, (direction, like))

    # The tangents go through `matrix` itself, since the axes have none at a repeated eigenvalue.
    # They take lengths in units of ``size``, the longest axis, so that no square overflows.

    def _times_matrix(self, v: Array, like: PyTree) -> Array:
        if self._basis is not None:
            return _apply(self.matrix / 2 + self.matrix.T / 2, v)
        if getattr(self.matrix, "shape", None) == v.shape:
            return jnp.asarray(self.matrix, v.dtype) * v
        return flat_parameter("matrix", self.matrix, like) * v

    def _normal(self, u: Array, like: PyTree, size: Array, d_self: Self) -> tuple[Array, Array]:
        """``size * A u / level``, and its tangent for a fixed ``u``."""
        level, d_level = (jnp.asarray(s.level, u.dtype) for s in (self, d_self))
        normal, d_normal = (s._times_matrix(u, like) * (size / level) for s in (self, d_self))
        return normal, d_normal - normal * (d_level / level)

    def _solve(self, shift: float, t: Array, b: Array, like: PyTree, size: Array) -> Array:
        """The ``v`` with ``(shift + t * size**2 * A / level) v = b``."""
        factor = size / jnp.asarray(self.level, b.dtype)
        diagonal = shift + t * jnp.square(size / self._axes(like))
        return lax.custom_linear_solve(
            lambda v: shift * v + t * (self._times_matrix(v, like) * size * factor),
            b,
            lambda _, b: self._from_axes(self._to_axes(b) / diagonal),
            symmetric=True,
        )

    def _draw(self, key: Array, like: PyTree) -> Array:
        return self._from_axes(self._axes(like) * in_unit_ball(key, like))

    def usable_metric(self, metric: PyTree) -> PyTree:
        return metric if self._basis is None else super().usable_metric(metric)

    def retract_in_metric(self, y: PyTree, metric: PyTree, exact: ArrayLike = False) -> PyTree:
        """For a diagonal matrix, the nearest point in ``metric`` is Euclid's on a stretched set."""
        if self._basis is not None:
            return self.project(y)
        y, vector, unravel = flatten("y", y)
        scales = _tree.ravel(metric)[0].astype(vector.dtype)
        scales = scales / scales.max()
        root = jnp.sqrt(scales)
        stretched = with_fields(
            self,
            matrix=self._times_matrix(scales, y),
            center=self._center(y) / root,
            _semi_axes=self._axes(y) / root,
        )
        return unravel(root * RadialSet.project(stretched, vector / root))

    def diameter(self, like: PyTree) -> Array:
        return 2 * jnp.max(self._axes(self.interior_point(like)))


def _apply(matrix: Any, vector: Array) -> Array:
    # Accelerators would otherwise multiply in fewer bits than the margins assume.
    return jnp.matmul(jnp.asarray(matrix, vector.dtype), vector, precision="highest")
