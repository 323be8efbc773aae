"""Sparse matrices of SciPy and of JAX, read as their entries and handed on as ``BCOO``.

Neither library's sparse module is imported until the user has passed one of its matrices.
"""

import dataclasses
import sys
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


@dataclasses.dataclass(frozen=True, eq=False)
class Entries:
    """A sparse array in coordinate form, on the host unless it is traced.

    ``values`` and ``indices`` may have a leading trial axis, which ``shape`` leaves out.
    """

    values: Any
    indices: Any
    shape: tuple[int, ...]
    spmatrix: bool = False  # Whether it was one of SciPy's older matrices.

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    def with_values(self, values: Any) -> "Entries":
        return Entries(values, self.indices, self.shape)

    def dense(self) -> Any:
        if isinstance(self.values, jax.core.Tracer):
            zeros = jnp.zeros(self.shape, self.dtype)
            return zeros.at[tuple(self.indices.T)].add(self.values, mode="drop")
        array = np.zeros(self.shape, self.dtype)
        np.add.at(array, tuple(self.indices.T), self.values)
        return array


def is_jax(value: object) -> bool:
    module = sys.modules.get("jax.experimental.sparse")
    return module is not None and isinstance(value, module.JAXSparse)


def is_sparse(value: object) -> bool:
    scipy = sys.modules.get("scipy.sparse")
    return is_jax(value) or (scipy is not None and scipy.issparse(value))


def entries(matrix: Any) -> Entries:
    """The entries of any sparse array, with repeated ones summed and padding dropped."""
    if is_jax(matrix):
        return _from_jax(matrix)
    coo = matrix.tocoo(copy=True)
    coo.sum_duplicates()
    dtype = np.int32 if max(coo.shape) < 2**31 else np.int64
    indices, shape = np.stack(coo.coords, 1, dtype=dtype), tuple(map(int, coo.shape))
    return Entries(coo.data, indices, shape, sys.modules["scipy.sparse"].isspmatrix(matrix))


def _from_jax(matrix: Any) -> Entries:
    from jax.experimental import sparse

    matrix = as_bcoo(matrix)
    if matrix.n_batch or matrix.n_dense:
        matrix = sparse.bcoo_update_layout(matrix, n_batch=0, n_dense=0)
    if any(isinstance(part, jax.core.Tracer) for part in (matrix.data, matrix.indices)):
        if not matrix.unique_indices:
            matrix = matrix.sum_duplicates(nse=matrix.nse)
        kept = jnp.all(matrix.indices < np.array([matrix.shape]), 1)
        places = jnp.where(kept[:, None], matrix.indices, 0)
        return Entries(jnp.where(kept, matrix.data, 0), places, matrix.shape)
    values, indices = np.asarray(matrix.data), np.asarray(matrix.indices)
    inside = (indices < matrix.shape).all(1)
    values, indices = values[inside], indices[inside]
    if not matrix.unique_indices:
        flat = np.ravel_multi_index(tuple(indices.T), matrix.shape, mode="wrap")
        _, first, place = np.unique(flat, return_index=True, return_inverse=True)
        sums = np.zeros(len(first), values.dtype)
        np.add.at(sums, place, values)
        values, indices = sums, indices[first]
    return Entries(values, indices, matrix.shape)


def as_bcoo(matrix: Any) -> Any:
    """One of JAX's sparse arrays in the format that has a transpose and every derivative."""
    from jax.experimental import sparse

    if isinstance(matrix, sparse.BCOO):
        return matrix
    if isinstance(matrix, sparse.BCSR):
        return matrix.to_bcoo()
    if isinstance(matrix, sparse.COO):
        pairs = jnp.stack([matrix.row, matrix.col], 1)
        return sparse.BCOO((matrix.data, pairs), shape=matrix.shape)
    shape = matrix.shape[::-1] if isinstance(matrix, sparse.CSC) else matrix.shape
    by_rows = sparse.BCSR((matrix.data, matrix.indices, matrix.indptr), shape=shape).to_bcoo()
    return by_rows.T if isinstance(matrix, sparse.CSC) else by_rows


def to_bcoo(values: Any, indices: Any, shape: tuple[int, ...], *, spmatrix: bool = False) -> Any:
    """A ``BCOO`` of that shape. With a trial axis on its leaves, it is one for each trial."""
    from sgm_jax._inputs import _bcoo

    return (_bcoo.FromSpmatrix if spmatrix else _bcoo.Matrix).of(values, indices, shape)


def adopt(matrix: Any) -> Any:
    """A user's ``BCOO`` as one of ours on the same arrays, if it is a plain matrix."""
    from jax.experimental import sparse

    plain = type(matrix) is sparse.BCOO and matrix.ndim == matrix.n_sparse == 2
    return to_bcoo(matrix.data, matrix.indices, matrix.shape) if plain else matrix


def dense_rows(matrix: Any, rows: jax.Array) -> jax.Array:
    """``matrix.todense()[rows]``, in one pass over the entries. A row may be asked for twice."""
    if matrix.n_batch or matrix.n_dense:
        return matrix[rows].todense()
    slot = jnp.full(matrix.shape[0], len(rows)).at[rows].set(jnp.arange(len(rows)))
    first, *others = matrix.indices.T
    place = (slot.at[first].get(mode="fill", fill_value=len(rows)), *others)
    picked = jnp.zeros((len(rows), *matrix.shape[1:]), matrix.dtype)
    return picked.at[place].add(matrix.data, mode="drop")[slot[rows]]


def stack(parts: Sequence[Entries]) -> Entries:
    """Arrays of one shape along a trial axis, each padded with zeros to the most entries."""
    xp: Any = jnp if any(isinstance(p.values, jax.core.Tracer) for p in parts) else np
    most = max(len(part.values) for part in parts)
    values = [xp.pad(p.values, (0, most - len(p.values))) for p in parts]
    indices = [xp.pad(p.indices, ((0, most - len(p.values)), (0, 0))) for p in parts]
    return Entries(xp.stack(values), xp.stack(indices), parts[0].shape)


def by_trial(matrix: Any) -> Entries:
    """A sparse array whose first axis is that of the trials, as `stack` would give it."""
    if is_jax(matrix) and as_bcoo(matrix).n_batch:
        matrix = as_bcoo(matrix)
        if isinstance(matrix.data, jax.core.Tracer):
            parts = jax.vmap(lambda one: ((e := entries(one)).values, e.indices))(matrix)
            return Entries(parts[0], parts[1], matrix.shape[1:])
    whole = entries(matrix)
    if isinstance(whole.values, jax.core.Tracer):
        raise ValueError("A traced sparse array with a trial axis must be a BCOO with n_batch=1.")
    order = np.argsort(whole.indices[:, 0], kind="stable")
    cuts = np.searchsorted(whole.indices[order, 0], np.arange(1, whole.shape[0]))
    rows = np.split(order, cuts)
    return stack([Entries(whole.values[r], whole.indices[r, 1:], whole.shape[1:]) for r in rows])
