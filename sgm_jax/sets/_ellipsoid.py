"""Ellipsoids."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sgm_jax._util import _checks, _control, _tree
from sgm_jax._util._tree import PyTree
from sgm_jax.sets._radial import (
    RadialSet,
    check_entries,
    finite_parameter,
    flat_parameter,
    in_unit_ball,
    margin,
    polished,
    reciprocal,
    rescale,
    unit,
)

_SVD_ERROR = 200 * 2.0**-53  # In a square. LAPACK stops at about 100 roundings in a singular value.
_PASSES = 6  # Of Newton's method, as a rule.


class Ellipsoid(RadialSet):
    """The set ``(x - center)' A (x - center) <= level``.

    Args:
        matrix: ``A``. A 2-D array is a symmetric positive definite matrix that acts on all
            entries of the point, in the order of its leaves. Anything else is the diagonal: a
            vector, or a scalar or pytree that broadcasts over the point.
        level: A positive number.
        center: A scalar, an array or a pytree that broadcasts over the point.

    Example:
        >>> print(Ellipsoid([1, 4]).project([0, 3]))
        [0.  0.5]
    """

    def __init__(self, matrix: PyTree, level: float | Array = 1.0, center: PyTree = 0.0) -> None:
        self.matrix = finite_parameter("matrix", matrix)
        self.level = _checks.positive("level", level)
        self.center = finite_parameter("center", center)
        if getattr(self.matrix, "ndim", 0) > 1:
            self._basis, roots = _factor(self.matrix)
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
            on_axes = _project_on_axes(axes, shape, self._to_axes(d), q > 1)
            return reach * polished(self._from_axes(on_axes), lambda v: self._gauge(v, like))

        return _control.where_needed(q > 1, landed, d)

    def _farthest(self, direction: Array, like: PyTree) -> Array:
        axes = self._axes(like)
        return self._from_axes(axes * unit(rescale(axes * self._to_axes(direction))))

    def _draw(self, key: Array, like: PyTree) -> Array:
        return self._from_axes(self._axes(like) * in_unit_ball(key, like))

    def diameter(self, like: PyTree) -> Array:
        return 2 * jnp.max(self._axes(self.interior_point(like)))


def _apply(matrix: Any, vector: Array) -> Array:
    # Accelerators would otherwise multiply in fewer bits than the margins assume.
    return jnp.matmul(jnp.asarray(matrix, vector.dtype), vector, precision="highest")


def _factor(matrix: Any) -> tuple[Any, Any]:
    """The eigenvectors of ``matrix``, and the square roots of its eigenvalues.

    They come from the SVD of the Cholesky factor, whose condition number is only the root of
    the matrix's. That keeps the long axes accurate when coordinates differ in scale.
    """
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"matrix must be square, or a vector for a diagonal; got {matrix.shape}.")
    if _checks.is_traced(matrix):
        lower = jnp.linalg.cholesky(_tree.widen(matrix * 1.0))
        basis, roots, _ = jnp.linalg.svd(jnp.nan_to_num(lower), full_matrices=False)
        return basis, jnp.where(jnp.isfinite(lower).all(), roots, jnp.nan)
    if np.any(abs(matrix - matrix.T) > 1e-4 * abs(matrix).max()):
        raise ValueError("matrix must be symmetric. Pass (matrix + matrix.T) / 2.")
    try:
        return np.linalg.svd(np.linalg.cholesky((matrix + matrix.T) / 2))[:2]
    except np.linalg.LinAlgError:
        raise ValueError(
            f"matrix must be positive definite, but has the eigenvalue "
            f"{np.linalg.eigvalsh(matrix)[0]:g}. Add a multiple of the identity."
        ) from None


def _project_on_axes(axes: Array, shape: Array, d: Array, outside: Array) -> Array:
    """Project ``d`` on ``norm(x / axes) = 1``, with no iteration unless it is ``outside``.

    The answer is ``axes * z`` with ``z = axes * d / (axes**2 + t)``, for the multiplier ``t``
    that makes ``z`` a unit vector. ``1 / norm(z)`` is concave and almost linear in ``t``, so
    Newton's method on it rises to the root from any lower bound (More and Sorensen, 1983).
    ``shape`` is ``axes`` over four times the longest.
    """
    info = jnp.finfo(d.dtype)
    tolerance = float(info.eps) * (4 + d.size**0.5 / 4)
    # In these units t is at most sqrt(n), however far the point and whatever the set's size.
    b = shape * jnp.clip(d, -info.max, info.max)
    scale = 1 / jnp.max(abs(b))
    b, poles = b * scale, jnp.maximum(shape * axes * scale, info.tiny)

    def newton(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        t = carry[0]
        inverse = 1 / (poles + t)
        terms = jnp.square(b * inverse)
        square = jnp.sum(terms)
        norm = jnp.sqrt(square)
        new = t + (norm - 1) * square / jnp.sum(terms * inverse)
        goes_on = (norm > 1 + tolerance) & (new > t)
        return jnp.where(goes_on, new, t), goes_on

    # No entry of a unit vector exceeds 1, which bounds t from below.
    start = jnp.maximum(jnp.max(abs(b) - poles), 0)
    t, _ = _control.repeat_while(lambda carry: carry[1], newton, (start, outside), _PASSES)
    return axes * unit(b / (poles + t))
