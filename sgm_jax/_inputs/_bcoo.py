"""The ``BCOO`` that the door makes. Importing this loads JAX's sparse module."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import BCOO


@jax.tree_util.register_pytree_node_class
class Matrix(BCOO):
    """A ``BCOO`` whose products with dense arrays are spelled out, as a gather and a sum.

    The batching layer then sees their size, and may put its trial axis anywhere. And ``vmap``,
    which has a rule of its own for a ``BCOO``, maps a subclass leaf by leaf. So with a trial axis
    on its leaves, and none in its shape, this is one sparse array for each trial.
    """

    @classmethod
    def of(cls, values: Any, indices: Any, shape: tuple[int, ...]) -> Self:
        info = {"shape": shape, "indices_sorted": False, "unique_indices": False}
        return cls.tree_unflatten(info, (values, indices))

    @property
    def T(self) -> Any:
        return self.of(self.data, self.indices[..., ::-1], self.shape[::-1])

    def __matmul__(self, other: Any) -> Any:
        if not self._multiplies(other, 1, 0):
            return super().__matmul__(other)
        picked = jnp.asarray(other).at[self.indices[:, 1]].get(mode="fill", fill_value=0)
        terms = picked * (self.data if other.ndim == 1 else self.data[:, None])
        return jax.ops.segment_sum(terms, self.indices[:, 0], self.shape[0])

    def __rmatmul__(self, other: Any) -> Any:
        if not self._multiplies(other, 0, -1):
            return super().__rmatmul__(other)
        return (self.T @ other.T).T

    def _multiplies(self, other: Any, own_axis: int, axis: int) -> bool:
        dense = isinstance(other, jax.Array | np.ndarray) and other.ndim in (1, 2)
        return dense and self.ndim == 2 and other.shape[axis] == self.shape[own_axis]


@jax.tree_util.register_pytree_node_class
class FromSpmatrix(Matrix):
    """One of SciPy's older matrices, for which ``*`` was the matrix product."""

    def __mul__(self, other: Any) -> Any:
        if np.ndim(other) != 0:
            raise TypeError(
                "A SciPy matrix in args is a JAX BCOO here, for which * is not the matrix "
                "product. Write A @ x. To multiply entry by entry, pass a scipy.sparse.csr_array."
            )
        return self.of(self.data * other, self.indices, self.shape)

    __rmul__ = __mul__
