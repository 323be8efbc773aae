"""The algorithms behind `Ellipsoid`: its axes, and the projection along them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sgm_jax._inputs import _checks
from sgm_jax._util import _control, _tree
from sgm_jax.sets._radial import unit

_PASSES = 6  # Of Newton's method, as a rule.


def factor(matrix: Any) -> tuple[Any, Any]:
    """The eigenvectors of ``matrix``, and the square roots of its eigenvalues.

    They come from the SVD of the Cholesky factor, whose condition number is only the root of
    the matrix's. That keeps the long axes accurate when coordinates differ in scale.
    """
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"matrix must be square, or a vector for a diagonal; got {matrix.shape}.")
    if _checks.is_traced(matrix):
        return _factor_traced(_tree.widen(matrix * 1.0))
    if np.any(abs(matrix - matrix.T) > 1e-4 * abs(matrix).max()):
        raise ValueError("matrix must be symmetric. Pass (matrix + matrix.T) / 2.")
    try:
        return np.linalg.svd(np.linalg.cholesky((matrix + matrix.T) / 2))[:2]
    except np.linalg.LinAlgError:
        raise ValueError(
            f"matrix must be positive definite, but has the eigenvalue "
            f"{np.linalg.eigvalsh(matrix)[0]:g}. Add a multiple of the identity."
        ) from None


@jax.custom_jvp
def _factor_traced(matrix: Array) -> tuple[Array, Array]:
    lower = jnp.linalg.cholesky(matrix)
    basis, roots, _ = jnp.linalg.svd(jnp.nan_to_num(lower), full_matrices=False)
    return basis, jnp.where(jnp.isfinite(lower).all(), roots, jnp.nan)


@_factor_traced.defjvp
def _factor_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    """Axes of equal length do not turn into each other. JAX's own rule is NaN there."""
    basis, roots = _factor_traced(*primals)
    move = tangents[0] / 2 + tangents[0].T / 2
    move = jnp.einsum("ki,kl,lj->ij", basis, move, basis, precision="highest")
    gaps = jnp.square(roots)[None] - jnp.square(roots)[:, None]
    apart = abs(gaps) > 8 * _tree.eps(roots) * roots[None] * roots[:, None]
    turn = jnp.where(apart, move / jnp.where(apart, gaps, 1), 0)
    d_basis = jnp.matmul(basis, turn, precision="highest")
    return (basis, roots), (d_basis, jnp.diagonal(move) / (2 * roots))


def project_on_axes(axes: Array, shape: Array, d: Array, outside: Array) -> Array:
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
