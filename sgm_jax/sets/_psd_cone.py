"""The cone of positive semidefinite matrices."""

import jax.numpy as jnp
from jax import Array

from sgm_jax._util import _control, _tree
from sgm_jax._util._tree import PyTree
from sgm_jax.sets._base import clearance
from sgm_jax.sets._product import Free
from sgm_jax.sets._spectral import SpectralSet, eigh, gram, identity, share


class PSDCone(SpectralSet):
    """The positive semidefinite matrices: symmetric, or Hermitian if complex.

    The last two axes of each leaf hold a matrix. A matrix is interior if its least eigenvalue is
    more than a few roundings of its trace. The cone is unbounded, so it has no `sample`.

    References:
        Higham, Computing a nearest symmetric positive semidefinite matrix, 1988.

    Examples:
        >>> print(PSDCone().project([[1, 2], [2, 1]]))
        [[1.5 1.5]
         [1.5 1.5]]
    """

    def _size(self, matrix: Array) -> Array:
        return jnp.sum(abs(jnp.diagonal(matrix)))

    def _margin(self, matrix: Array, epsilon: float) -> Array:
        # The floor keeps the inverse finite as a matrix shrinks towards the apex.
        return jnp.maximum(super()._margin(matrix, epsilon), clearance(matrix.dtype, jnp.inf))

    def _nearest(self, values: Array, vectors: Array, epsilon: float) -> Array:
        least = share(vectors, epsilon) * self._nearest_values(values).sum()
        return gram(vectors * jnp.sqrt(jnp.maximum(values, least))[None])

    def _nearest_values(self, values: Array) -> Array:
        return jnp.maximum(values, 0)

    def _repair(self, matrix: Array, epsilon: float) -> Array:
        def lifted() -> Array:
            # Only the least eigenvalues rise, or a long run of short steps would drift.
            values, vectors = eigh(matrix)
            lifts = jnp.maximum(4 * self._margin(matrix, epsilon) - values, 0)
            return matrix + gram(vectors * jnp.sqrt(lifts)[None])

        return _control.where_needed(~self._clears(matrix, epsilon, 3), lifted, matrix)

    def sample(self, key: Array, like: PyTree) -> PyTree:
        raise ValueError(
            "PSDCone is unbounded, so it has no uniform law. Pass sampler= to success_rate, or "
            "fix the trace with Spectraplex."
        )

    def diameter(self, like: PyTree) -> Array:
        return jnp.asarray(jnp.inf, _tree.scalar_dtype(self._matrices(like)))

    def linear_min(self, g: PyTree) -> PyTree:
        """Zero if ``g`` is positive semidefinite, and else infinite against the sign of ``g``."""

        def least(matrix: Array, epsilon: float) -> Array:
            return jnp.where(eigh(matrix)[0][0] >= 0, 0, Free().linear_min(matrix))

        return self._map(least, g)

    def interior_point(self, like: PyTree) -> PyTree:
        return self._map(lambda matrix, epsilon: identity(matrix), like)
