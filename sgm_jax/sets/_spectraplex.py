"""Density matrices."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from sgm_jax._util import _checks, _tree
from sgm_jax._util._tree import PyTree
from sgm_jax.sets._base import ConvexSet
from sgm_jax.sets._derivative import with_tangent
from sgm_jax.sets._michelot import project_vector


class Spectraplex(ConvexSet):
    """The positive semidefinite matrices of trace 1: symmetric, or Hermitian if complex.

    The last two axes of each leaf hold a matrix, and each matrix has its own trace.

    Example:
        >>> print(Spectraplex().project([[2, 3], [1, 2]]))
        [[0.5 0.5]
         [0.5 0.5]]
    """

    # With m the rounding error of an eigenvalue, `project` puts the least one at m: truly
    # inside, yet not interior, which is above 2 m. `nudge` lifts what is below 3 m to 4 m.

    def project(self, y: PyTree) -> PyTree:
        def nearest(matrix: Array, epsilon: float) -> Array:
            values, vectors = _eigh(matrix)
            m = _margin(matrix, epsilon)
            weights = m + project_vector(values, jnp.asarray(1 - values.size * m, values.dtype))
            inside = (values[0] >= 0) & _in_plane(matrix, epsilon)
            return jnp.where(inside, matrix, _gram(vectors * jnp.sqrt(weights)[None]))

        def tangent(_: None, y: Array, x: Array, __: None, d_y: Array) -> Array:
            values, vectors = _eigh(y)
            weights = project_vector(values, jnp.ones_like(values[0]))
            kept = (weights > 0).astype(values.dtype)
            move = _hermitian(d_y)
            move = jnp.einsum("ki,kl,lj->ij", vectors.conj(), move, vectors, precision="highest")
            mixed = kept[:, None] != kept[None]
            gaps = jnp.where(mixed, values[:, None] - values[None], 1)
            slopes = jnp.where(mixed, (weights[:, None] - weights[None]) / gaps, kept[None])
            shift = jnp.sum(kept * jnp.diagonal(move).real) / jnp.sum(kept)
            move = slopes * move - jnp.diag(kept * shift)
            return jnp.einsum("ik,kl,jl->ij", vectors, move, vectors.conj(), precision="highest")

        return _map(lambda a, e: with_tangent(lambda _, a: nearest(a, e), tangent, None, a), y)

    def contains(self, x: PyTree) -> Array:
        return _holds(x, margins=-1)

    def is_interior(self, x: PyTree) -> Array:
        return _holds(x, margins=2)

    def sample(self, key: Array, like: PyTree) -> PyTree:
        """A uniform point: a Wishart matrix over its trace."""
        leaves, structure = _tree.flatten(_matrices(like))

        def draw(key: Array, leaf: Array) -> Array:
            # These many columns make the density's power of the determinant zero.
            columns = leaf.shape[-1] + (0 if jnp.iscomplexobj(leaf) else 1)
            factor = jax.random.normal(key, (*leaf.shape[:-1], columns), _tree.widen(leaf).dtype)
            return jnp.vectorize(_gram, signature="(n,k)->(n,n)")(factor).astype(leaf.dtype)

        keys = jax.random.split(key, len(leaves))
        return self.nudge(structure.unflatten(map(draw, keys, leaves)))

    def diameter(self, like: PyTree) -> Array:
        like = _matrices(like)
        count = sum(leaf.size // leaf.shape[-1] ** 2 for leaf in jax.tree.leaves(like))
        return jnp.asarray((2 * count) ** 0.5, _tree.scalar_dtype(like))

    def linear_min(self, g: PyTree) -> PyTree:
        return _map(lambda matrix, _: _gram(_eigh(matrix)[1][:, :1]), g)

    def interior_point(self, like: PyTree) -> PyTree:
        return _map(lambda matrix, _: _identity(matrix) / len(matrix), like)

    def nudge(self, x: PyTree) -> PyTree:
        def repair(matrix: Array, epsilon: float) -> Array:
            n, m = len(matrix), _margin(matrix, epsilon)
            matrix = _hermitian(matrix)
            trace = jnp.trace(matrix).real
            drifted = abs(trace - 1) > epsilon + 3 * _tree.eps(matrix)
            matrix = jnp.where(drifted, matrix / trace, matrix)
            # Mixing in the identity keeps the trace and the eigenvectors.
            least = _eigh(matrix)[0][0]
            share = (4 * m - least) / (1 / n - least)
            mixed = matrix + share * (_identity(matrix) / n - matrix)
            return jnp.where(least < 3 * m, mixed, matrix)

        return _map(repair, x)


def _matrices(x: PyTree) -> PyTree:
    x = _checks.point("x", x)
    for leaf in jax.tree.leaves(x):
        if leaf.ndim < 2 or not leaf.shape[-2] == leaf.shape[-1] > 0:
            raise ValueError(
                f"Spectraplex holds square matrices, but the point has shape {leaf.shape}. "
                "Pass one of shape (n, n), such as jnp.eye(n) / n."
            )
    return x


def _map(fn: Callable[[Array, float], Array], x: PyTree) -> PyTree:
    """Apply ``fn(matrix, epsilon of its storage)`` to each matrix, in at least float32."""

    def apply(leaf: Array) -> Array:
        each = jnp.vectorize(lambda a: fn(a, _tree.eps(leaf)), signature="(n,n)->(n,n)")
        return each(_tree.widen(leaf)).astype(leaf.dtype)

    return jax.tree.map(apply, _matrices(x))


def _holds(x: PyTree, margins: int) -> Array:
    """Whether each matrix is in the plane of the set, with eigenvalues above so many margins."""

    def test(matrix: Array, epsilon: float) -> Array:
        shifted = matrix - margins * _margin(matrix, epsilon) * _identity(matrix)
        return _in_plane(matrix, epsilon) & jnp.isfinite(jnp.linalg.cholesky(shifted)).all()

    def apply(leaf: Array) -> Array:
        each = jnp.vectorize(lambda a: test(a, _tree.eps(leaf)), signature="(n,n)->()")
        return each(_tree.widen(leaf))

    return _tree.every(jax.tree.map(apply, _matrices(x)))


def _margin(matrix: Array, epsilon: float) -> float:
    n = len(matrix)
    return min(epsilon / 2 + (4 + n**0.5 / 4) * _tree.eps(matrix), 1 / (8 * n))


def _in_plane(matrix: Array, epsilon: float) -> Array:
    """Whether ``matrix`` is Hermitian with trace 1, up to rounding."""
    slack = 2 * epsilon + (4 + len(matrix) ** 0.5) * _tree.eps(matrix)
    return (abs(jnp.trace(matrix) - 1) <= slack) & jnp.all(abs(matrix - matrix.conj().T) <= slack)


def _identity(matrix: Array) -> Array:
    return jnp.eye(len(matrix), dtype=matrix.dtype)


def _hermitian(matrix: Array) -> Array:
    return matrix / 2 + matrix.conj().T / 2


def _eigh(matrix: Array) -> tuple[Array, Array]:
    """Of the Hermitian part. LAPACK promises nothing on NaN, so it is never shown one."""
    finite = jnp.isfinite(matrix).all()
    safe = jnp.where(finite, _hermitian(matrix), 0)
    values, vectors = jnp.linalg.eigh(safe, symmetrize_input=False)
    return jnp.where(finite, values, jnp.nan), vectors


def _gram(factor: Array) -> Array:
    """``factor @ factor'``, exactly Hermitian and scaled to trace 1."""
    product = jnp.matmul(factor, factor.conj().T, precision="highest")
    return _hermitian(product) / jnp.trace(product).real
