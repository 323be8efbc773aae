"""The design of experiments."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sgm_jax._inputs import _arrays, _data, _sparse
from sgm_jax._inputs._sparse import Entries
from sgm_jax._objective._problem import Problem
from sgm_jax._util import _memory
from sgm_jax.problems import _inputs, _matrices
from sgm_jax.problems._matrices import matmul, times
from sgm_jax.problems._shared import Data, on_simplex

_BLOCK = 2**20  # Entries of a sparse matrix that are dense at a time, while it is factored.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Whitened(_data.Prepared):
    """``matrix @ basis``, whose columns are orthogonal. The product would not be sparse."""

    matrix: Any
    basis: Any


def _information(features: Any, x: Array) -> Array:
    """``features.T @ diag(x) @ features``. A sparse one is built a column at a time."""
    if _sparse.is_jax(features):
        features = _Whitened(features, jnp.eye(features.shape[1], dtype=x.dtype))
    if not isinstance(features, _Whitened):
        return matmul(features.T, x[:, None] * features)

    @jax.checkpoint
    def column(direction: Array) -> Array:
        return times(features.matrix, x * times(features.matrix, direction), transposed=True)

    return matmul(lax.map(column, features.basis.T), features.basis)


def _d_optimal(x: Array, args: Data) -> Array:
    factor = jnp.linalg.cholesky(_information(args["features"], x))
    value = -2 * jnp.sum(jnp.log(jnp.diagonal(factor)))
    return jnp.where(jnp.isnan(value), jnp.inf, value)


def d_optimal_design(features: Any) -> Problem:
    """The share of a budget to spend on each experiment, for the smallest confidence ellipsoid.

    Minimizes ``-log det(features.T @ diag(x) @ features)`` over the simplex.

    Args:
        features: Shape (experiments, parameters), with independent columns. They need no scaling:
            the problem keeps an orthogonal basis of them that has the same objective. A sparse
            matrix stays sparse.

    Examples:
        A line is best measured at its ends.

        >>> import sgm_jax as sgm
        >>> print(sgm.solve(d_optimal_design([[1, -1], [1, 0], [1, 1]])).x.round(3))
        [0.5 0.  0.5]
    """
    features = _inputs.real("features", features, 2, "a matrix of shape (experiments, parameters)")
    dtype = _arrays.float_dtype(features.dtype)
    if _inputs.is_traced(features):
        if not isinstance(features, Entries):
            _check_rank(min(features.shape), features)
            factors = jnp.linalg.qr(features)
            features = factors.Q * _mean_size(jnp, factors.R)
        return on_simplex(_d_optimal, features, 0, features=features)
    # The objective squares the condition number. Any basis of equal volume leaves it unchanged.
    wide = _matrices.values(features).astype(float)
    size = _matrices.reduce(np.maximum, features, abs(wide), 1)
    size = np.where(size > 0, size, 1)
    if isinstance(features, Entries):
        wide = wide / _matrices.spread(size, features, 1)
        r = _triangle(features.with_values(wide)) * size
    else:
        q, r = np.linalg.qr(wide)
    values = np.linalg.svd(r / size, compute_uv=False)
    _check_rank(np.sum(values > 4 * len(size) * np.finfo(dtype).eps * values[0]), features)
    scale = _mean_size(np, r)
    if not float(np.finfo(dtype).tiny) ** 0.45 < scale < float(np.finfo(dtype).max) ** 0.49:
        raise ValueError(
            f"features has columns of size {scale:g}, whose squares {dtype} cannot hold. Divide "
            "it by that number, which leaves the design unchanged."
        )
    if isinstance(features, Entries):
        basis = (np.linalg.inv(r / size) * scale).astype(dtype)
        kept = _Whitened(features.with_values(wide.astype(dtype)), basis)
    else:
        kept = _matrices.with_values(features, (q * scale).astype(dtype))
    return on_simplex(_d_optimal, features, 0, features=kept)


def _check_rank(rank: Any, features: Any) -> None:
    if rank < features.shape[1]:
        raise ValueError(
            f"features has {features.shape[1]} columns but rank {rank} in "
            f"{_arrays.float_dtype(features.dtype)}, so every design is singular. Drop dependent "
            "columns, or add rows."
        )


def _mean_size(xp: Any, triangle: Any) -> Any:
    return xp.exp(xp.mean(xp.log(abs(xp.diagonal(triangle)))))


def _triangle(matrix: Entries) -> np.ndarray:
    """The R of a QR factorization, from one block of rows after another."""
    import scipy.sparse

    rows, columns = matrix.shape
    what = f"The information matrix of the {columns:,} columns of features"
    _memory.require(4 * 8 * columns**2, what, "Use fewer parameters.")
    by_rows = scipy.sparse.csr_array((matrix.values, tuple(matrix.indices.T)), (rows, columns))
    r: Any = np.zeros((0, columns))
    height = max(_BLOCK // columns, columns)
    for first in range(0, rows, height):
        r = np.linalg.qr(np.vstack([r, by_rows[first : first + height].toarray()]), mode="r")
    return r
