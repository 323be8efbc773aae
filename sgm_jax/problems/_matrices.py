"""The few operations that the gallery needs of a matrix, be it dense or sparse.

On the way in, a sparse matrix is an `Entries`, and either kind may have a leading trial axis. In an
objective it is a ``BCOO``.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sgm_jax._inputs import _checks, _labels, _sparse
from sgm_jax._inputs._sparse import Entries

# Accelerators would otherwise multiply float32 with ten bits, and the certificate would notice.
matmul = functools.partial(jnp.matmul, precision="highest")


def times(matrix: Any, vector: Array, *, transposed: bool = False) -> Array:
    """``matrix @ vector``, or ``matrix.T @ vector``."""
    if not _sparse.is_jax(matrix):
        return matmul(vector, matrix) if transposed else matmul(matrix, vector)
    return vector @ matrix if transposed else matrix @ vector


def entrywise(fn: Any, matrix: Any) -> Any:
    """``fn`` of each entry, where ``fn(0)`` is 0."""
    if not _sparse.is_jax(matrix):
        return fn(matrix)
    return _sparse.to_bcoo(fn(matrix.data), matrix.indices, matrix.shape)


def values(matrix: Any) -> Any:
    return matrix.values if isinstance(matrix, Entries) else matrix


def with_values(matrix: Any, new: Any) -> Any:
    if isinstance(matrix, Entries):
        return matrix.with_values(new)
    return _labels.attach(new, _labels.of(matrix))


def as_floats(matrix: Any) -> Any:
    """``matrix`` in at least float32, and on the host unless it is traced."""
    if _sparse.is_jax(matrix):
        matrix = _sparse.entries(matrix)
    array = values(matrix)
    exact = not jnp.issubdtype(array.dtype, jnp.inexact)
    dtype = np.dtype(float if exact else np.float32 if array.dtype.itemsize < 4 else array.dtype)
    if _checks.is_traced(array):
        return with_values(matrix, array.astype(jax.dtypes.canonicalize_dtype(dtype)))
    return with_values(matrix, np.asarray(array, dtype))


def reduce(op: np.ufunc, matrix: Any, terms: Any, kept: int) -> Any:
    """``np.add`` or ``np.maximum`` over each row (``kept`` is 0) or column (1).

    ``terms`` has a value for each stored entry of ``matrix``, and none is negative.
    """
    if not isinstance(matrix, Entries):
        return terms.sum(-1 - kept) if op is np.add else terms.max(-1 - kept)
    where, shape = (matrix.indices[..., kept],), (*terms.shape[:-1], matrix.shape[kept])
    index: Any = where if terms.ndim == 1 else (np.arange(len(terms))[:, None], *where)
    if _checks.is_traced(terms):
        place = jnp.zeros(shape, terms.dtype).at[index]
        return place.add(terms) if op is np.add else place.max(terms)
    out = np.zeros(shape, terms.dtype)
    op.at(out, index, terms)
    return out


def spread(vector: Any, matrix: Any, kept: int) -> Any:
    """A number for each row or column, as `reduce` gives it, beside each stored entry."""
    xp: Any = jnp if _checks.is_traced(vector) else np
    if isinstance(matrix, Entries):
        return xp.take_along_axis(vector, matrix.indices[..., kept], -1)
    return xp.expand_dims(vector, -1 - kept)


def refuse_sparse_logs(name: str, matrix: Any) -> None:
    if isinstance(matrix, Entries):
        raise ValueError(
            f"With log=True, {name} must be dense, since an entry that is left out would stand "
            "for a density of 1. Pass the sparse densities with log=False."
        )
