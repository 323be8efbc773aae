"""What the sets of positive semidefinite matrices share.

Their projections act on the eigenvalues alone (Lewis, 1996). No matrix of floats is singular for
sure, so the boundary is a shell. With ``m`` the rounding error of an eigenvalue, `project` puts the
least one at ``m``: truly inside, yet not interior, which is above ``2 m``. `nudge` lifts what is
below ``3 m`` to ``4 m``.
"""

import abc
import functools
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from sgm_jax._inputs import _checks
from sgm_jax._util import _control, _packing, _tree
from sgm_jax._util._tree import PyTree
from sgm_jax.sets._base import ConvexSet
from sgm_jax.sets._derivative import with_tangent


class SpectralSet(ConvexSet):
    """A set of Hermitian matrices with no negative eigenvalue, in the last two axes of each leaf.

    Subclasses work on one matrix of at least float32. ``epsilon`` is the precision of its storage.
    """

    @abc.abstractmethod
    def _size(self, matrix: Array) -> Array:
        """The trace, to which rounding is in proportion."""

    @abc.abstractmethod
    def _nearest(self, values: Array, vectors: Array, epsilon: float) -> Array:
        """The projection of the matrix with this decomposition."""

    @abc.abstractmethod
    def _nearest_values(self, values: Array) -> Array:
        """The eigenvalues of the exact projection."""

    @abc.abstractmethod
    def _repair(self, matrix: Array, epsilon: float) -> Array:
        """`nudge`, for a matrix that is exactly Hermitian."""

    def _margin(self, matrix: Array, epsilon: float) -> Array:
        return share(matrix, epsilon) * self._size(matrix)

    def _in_plane(self, matrix: Array, epsilon: float) -> Array:
        return jnp.all(abs(matrix - matrix.conj().T) <= slack(matrix, epsilon) * self._size(matrix))

    def _clears(self, matrix: Array, epsilon: float, margins: int) -> Array:
        """Whether all eigenvalues are above so many margins. That is cheaper than finding them."""
        shifted = matrix - margins * self._margin(matrix, epsilon) * identity(matrix)
        return jnp.isfinite(jnp.linalg.cholesky(shifted)).all()

    def _each(self, fn: Callable[..., Array], x: PyTree, *others: PyTree, out: str) -> PyTree:
        def apply(leaf: Array, *rest: Array) -> Array:
            signature = ",".join(["(n,n)"] * (1 + len(rest))) + f"->{out}"
            each = jnp.vectorize(
                functools.partial(fn, epsilon=_tree.eps(leaf)), signature=signature
            )
            return each(*map(_tree.widen, (leaf, *rest)))

        leaves, structure = _tree.flatten(x)
        columns = map(structure.flatten_up_to, others)
        return structure.unflatten(_packing.map_alike(apply, leaves, *columns))

    def _for_each_leaf(self, like: PyTree) -> list[ConvexSet]:
        return [self] * len(jax.tree.leaves(like))

    def _map(self, fn: Callable[..., Array], x: PyTree, *others: PyTree) -> PyTree:
        """Apply ``fn(*matrices, epsilon)`` to each matrix."""
        x = self._matrices(x)
        return _tree.cast_like(self._each(fn, x, *others, out="(n,n)"), x)

    def _holds(self, x: PyTree, margins: int) -> Array:
        def test(matrix: Array, epsilon: float) -> Array:
            return self._in_plane(matrix, epsilon) & self._clears(matrix, epsilon, margins)

        return _tree.every(self._each(test, self._matrices(x), out="()"))

    def _matrices(self, x: PyTree) -> PyTree:
        x = _checks.point("x", x)
        for leaf in jax.tree.leaves(x):
            if leaf.ndim < 2 or not leaf.shape[-2] == leaf.shape[-1] > 0:
                raise ValueError(
                    f"{type(self).__name__} holds square matrices, but the point has shape "
                    f"{leaf.shape}. Pass one of shape (n, n), such as jnp.eye(n) / n."
                )
        return x

    def project(self, y: PyTree) -> PyTree:
        return with_tangent(SpectralSet._project, SpectralSet._tangent, self, self._matrices(y))

    def _project(self, y: PyTree) -> PyTree:
        def nearest(matrix: Array, epsilon: float) -> Array:
            in_plane = self._in_plane(matrix, epsilon)

            def decomposed() -> Array:
                values, vectors = eigh(matrix)
                inside = in_plane & (values[0] >= 0)
                return jnp.where(inside, matrix, self._nearest(values, vectors, epsilon))

            definite = in_plane & self._clears(matrix, epsilon, 0)
            return _control.where_needed(~definite, decomposed, matrix)

        return self._map(nearest, y)

    def _tangent(self, y: PyTree, x: PyTree, d_self: Self, d_y: PyTree) -> PyTree:
        """Daleckii and Krein's formula, which divides only by gaps between kept and dropped."""

        def tangent(matrix: Array, move: Array, epsilon: float) -> Array:
            values, vectors = eigh(matrix)
            weights = self._nearest_values(values)
            kept = self._kept(values, weights).astype(values.dtype)
            mixed = kept[:, None] != kept[None]
            gaps = jnp.where(mixed, values[:, None] - values[None], 1)
            slopes = jnp.where(mixed, (weights[:, None] - weights[None]) / gaps, kept[None])
            move = slopes * _congruence(vectors.conj().T, hermitian(move))
            return _congruence(vectors, self._held(move, kept, d_self))

        return self._map(tangent, y, d_y)

    def _kept(self, values: Array, weights: Array) -> Array:
        return weights > 0

    def _held(self, move: Array, kept: Array, d_self: Self) -> Array:
        """A tangent in the basis of eigenvectors, corrected for the set's other constraints."""
        return move

    def contains(self, x: PyTree) -> Array:
        return self._holds(x, margins=-1)

    def is_interior(self, x: PyTree) -> Array:
        return self._holds(x, margins=2)

    def nudge(self, x: PyTree) -> PyTree:
        def repair(self: Self, x: PyTree) -> PyTree:
            return self._map(lambda matrix, epsilon: self._repair(hermitian(matrix), epsilon), x)

        # It only undoes rounding, so its derivative is the identity.
        return with_tangent(repair, lambda *args: args[-1], self, self._matrices(x))

    def tangent_part(self, g: PyTree, metric: PyTree) -> PyTree:
        return self._map(lambda g, metric, epsilon: self._along(g, metric), g, metric)

    def barrier_squares(self, x: PyTree, step: PyTree, g: PyTree) -> tuple[Array, Array]:
        """For the barrier ``-log det X``, whose inverse Hessian takes ``G`` to ``X G X``."""

        def whitened(x: Array, step: Array, epsilon: float) -> Array:
            solve = functools.partial(solve_triangular, jnp.linalg.cholesky(x), lower=True)
            return solve(solve(step).conj().T)

        s = self._map(whitened, x, step)
        y = self._map(lambda x, g, epsilon: self._local(jnp.linalg.cholesky(x), g), x, g)
        return _tree.dot(s, s), _tree.dot(y, y)

    def barrier_step(self, x: PyTree, g: PyTree) -> PyTree:
        def step(x: Array, g: Array, epsilon: float) -> Array:
            root = jnp.linalg.cholesky(x)
            values, vectors = eigh(self._local(root, g))
            # Where it shrinks, the matrix becomes inv(inv(X) + G), as in mirror descent.
            shares = values / (1 + jnp.maximum(values, 0))
            move = hermitian(_congruence(_times(root, vectors), jnp.diag(shares)))
            return self._keeping_size(x, move)

        return self._map(step, x, g)

    def _local(self, root: Array, g: Array) -> Array:
        """The part of ``g`` along the set, in the basis where ``root @ root'`` is the identity."""
        return _congruence(root.conj().T, hermitian(g))

    def _keeping_size(self, x: Array, step: Array) -> Array:
        """``step``, corrected for the set's other constraints."""
        return step

    def _along(self, g: Array, metric: Array) -> Array:
        """``g`` less the skew matrix that makes ``metric * g`` Hermitian."""
        return hermitian(g) * (2 * metric.T / (metric + metric.T))


def share(matrix: Array, epsilon: float) -> float:
    """The rounding error of an eigenvalue, over the trace."""
    n = len(matrix)
    return min(epsilon / 2 + (4 + n**0.5 / 4) * _tree.eps(matrix), 1 / (8 * n))


def slack(matrix: Array, epsilon: float) -> float:
    """How far rounding may take a matrix from the plane of its set, over the trace."""
    return 2 * epsilon + (4 + len(matrix) ** 0.5) * _tree.eps(matrix)


def identity(matrix: Array) -> Array:
    return jnp.eye(len(matrix), dtype=matrix.dtype)


def hermitian(matrix: Array) -> Array:
    return matrix / 2 + matrix.conj().T / 2


def eigh(matrix: Array) -> Any:
    """Of the Hermitian part. LAPACK promises nothing on NaN, so it is never shown one."""
    finite = jnp.isfinite(matrix).all()
    safe = jnp.where(finite, hermitian(matrix), 0)
    values, vectors = jnp.linalg.eigh(safe, symmetrize_input=False)
    return jnp.where(finite, values, jnp.nan), vectors


def gram(factor: Array) -> Array:
    """``factor @ factor'``, exactly Hermitian."""
    return hermitian(_times(factor, factor.conj().T))


def _congruence(basis: Array, matrix: Array) -> Array:
    return _times(_times(basis, matrix), basis.conj().T)


def _times(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision="highest")
