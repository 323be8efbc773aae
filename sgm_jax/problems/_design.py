"""The design of experiments."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from sgm_jax._objective._problem import Problem
from sgm_jax._util import _checks
from sgm_jax.problems import _arrays
from sgm_jax.problems._shared import Data, matmul, on_simplex


def _d_optimal(x: Array, args: Data) -> Array:
    features = args["features"]
    factor = jnp.linalg.cholesky(matmul(features.T, x[:, None] * features))
    value = -2 * jnp.sum(jnp.log(jnp.diagonal(factor)))
    return jnp.where(jnp.isnan(value), jnp.inf, value)


def d_optimal_design(features: Any) -> Problem:
    """The share of a budget to spend on each experiment, for the smallest confidence ellipsoid.

    Minimizes ``-log det(features.T @ diag(x) @ features)`` over the simplex.

    Args:
        features: Shape (experiments, parameters), with independent columns. They need no scaling:
            the problem keeps an orthogonal basis of them that has the same objective.

    Example:
        A line is best measured at its ends.

        >>> import sgm_jax as sgm
        >>> print(sgm.solve(d_optimal_design([[1, -1], [1, 0], [1, 1]])).x.round(3))
        [0.5 0.  0.5]
    """
    features = _arrays.real("features", features, 2, "a matrix of shape (experiments, parameters)")
    rows, columns = features.shape
    traced = _checks.is_traced(features)
    xp: Any = jnp if traced else np
    wide = features if traced else np.asarray(features, np.float64)
    rank = min(rows, columns)
    if not traced:
        size = np.abs(wide).max(0)
        cutoff = 4 * columns * np.finfo(features.dtype).eps
        values = np.linalg.svd(wide / np.where(size > 0, size, 1), compute_uv=False)
        rank = int(np.sum(values > cutoff * values[0]))
    if rank < columns:
        raise ValueError(
            f"features has {columns} columns but rank {rank} in {features.dtype}, so every design "
            "is singular. Drop dependent columns, or add rows."
        )
    # The objective squares the condition number. Any basis of equal volume leaves it unchanged.
    q, r = xp.linalg.qr(wide)
    basis = jnp.asarray(q * xp.exp(xp.mean(xp.log(abs(xp.diagonal(r))))), features.dtype)
    return on_simplex(_d_optimal, rows, basis, features=basis)
