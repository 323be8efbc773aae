"""Density matrices, and their multiples."""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from sgm_jax._inputs import _checks
from sgm_jax._util import _control, _packing, _tree
from sgm_jax._util._struct import AddedField
from sgm_jax._util._tree import PyTree
from sgm_jax.sets._derivative import in_plane
from sgm_jax.sets._geometry import less_normal
from sgm_jax.sets._michelot import project_vector, support
from sgm_jax.sets._spectral import SpectralSet, eigh, gram, identity, slack


class Spectraplex(SpectralSet):
    """The positive semidefinite matrices of a given trace: symmetric, or Hermitian if complex.

    The last two axes of each leaf hold a matrix, and each matrix has that trace.

    Args:
        trace: A positive number.

    Examples:
        >>> print(Spectraplex().project([[2, 3], [1, 2]]))
        [[0.5 0.5]
         [0.5 0.5]]
    """

    trace = AddedField(1.0)
    _trace: float | Array

    def __init__(self, trace: float | Array = 1.0) -> None:
        self._trace = _checks.positive("trace", trace)

    def _size(self, matrix: Array) -> Array:
        return jnp.asarray(self._trace, _tree.scalar_dtype(matrix))

    def _in_plane(self, matrix: Array, epsilon: float) -> Array:
        size = self._size(matrix)
        level = abs(jnp.trace(matrix) - size) <= slack(matrix, epsilon) * size
        return level & super()._in_plane(matrix, epsilon)

    def _nearest(self, values: Array, vectors: Array, epsilon: float) -> Array:
        size, m = self._size(values), self._margin(vectors, epsilon)
        weights = m + project_vector(values, size - values.size * m)
        return jnp.where(size == 0, 0, self._gram(vectors * jnp.sqrt(weights)[None]))

    def _nearest_values(self, values: Array) -> Array:
        return project_vector(values, self._size(values))

    def _kept(self, values: Array, weights: Array) -> Array:
        return support(values, weights)

    def _held(self, move: Array, kept: Array, d_self: Self) -> Array:
        return in_plane(move, jnp.diag(kept), d_self._size(move))

    def _repair(self, matrix: Array, epsilon: float) -> Array:
        size, m = self._size(matrix), self._margin(matrix, epsilon)
        ratio = jnp.trace(matrix).real / size
        matrix = jnp.where(abs(ratio - 1) > epsilon + 3 * _tree.eps(matrix), matrix / ratio, matrix)

        def mixed() -> Array:
            # Mixing in the identity keeps the trace and the eigenvectors.
            least, mean = eigh(matrix)[0][0], size / len(matrix)
            part = jnp.maximum(4 * m - least, 0) / jnp.maximum(mean - least, m)
            return matrix + part * (mean * identity(matrix) - matrix)

        return _control.where_needed(~self._clears(matrix, epsilon, 3), mixed, matrix)

    def _along(self, g: Array, metric: Array) -> Array:
        g = super()._along(g, metric)
        diagonal = less_normal(jnp.diagonal(g), jnp.diagonal(metric), 1.0)
        return jnp.where(jnp.eye(len(g), dtype=bool), diagonal[None], g)

    def _local(self, root: Array, g: Array) -> Array:
        g, normal = super()._local(root, g), gram(root.conj().T) / self._size(root)
        return g - normal * (_tree.dot(normal, g) / _tree.dot(normal, normal))

    def _keeping_size(self, x: Array, step: Array) -> Array:
        # The step that ends where this one does, once that point is rescaled.
        part = jnp.trace(step).real / self._size(x)
        return (step - part * x) / (1 - part)

    def _gram(self, factor: Array) -> Array:
        """``factor @ factor'``, scaled to the set's trace."""
        product = gram(factor)
        return product / jnp.trace(product).real * self._size(product)

    def sample(self, key: Array, like: PyTree) -> PyTree:
        """A uniform point: a Wishart matrix, scaled to the trace."""
        leaves, structure = _tree.flatten(self._matrices(like))

        def draw(key: Array, leaf: Array) -> Array:
            # These many columns make the density's power of the determinant zero.
            columns = leaf.shape[-1] + (0 if jnp.iscomplexobj(leaf) else 1)
            factor = jax.random.normal(key, (*leaf.shape[:-1], columns), _tree.widen(leaf).dtype)
            return jnp.vectorize(self._gram, signature="(n,k)->(n,n)")(factor).astype(leaf.dtype)

        keys = jax.random.split(key, len(leaves))
        return self.nudge(structure.unflatten(_packing.map_with_keys(draw, keys, leaves)))

    def diameter(self, like: PyTree) -> Array:
        like = self._matrices(like)
        count = sum(leaf.size // leaf.shape[-1] ** 2 for leaf in jax.tree.leaves(like))
        return self._size(like) * (2 * count) ** 0.5

    def linear_min(self, g: PyTree) -> PyTree:
        return self._map(lambda matrix, epsilon: self._gram(eigh(matrix)[1][:, :1]), g)

    def interior_point(self, like: PyTree) -> PyTree:
        return self._map(lambda a, epsilon: identity(a) * (self._size(a) / len(a)), like)
