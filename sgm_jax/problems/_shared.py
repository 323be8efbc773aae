"""What the applied problems share.

Each keeps its data in a dict of ``args`` under the factory's argument names. `solve_batch` may
replace any of them with raw data, so each objective does its own normalizing.
"""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from sgm_jax import sets
from sgm_jax._objective._problem import Problem

Data = dict[str, Array]

# Accelerators would otherwise multiply float32 with ten bits, and the certificate would notice.
matmul = functools.partial(jnp.matmul, precision="highest")


def on_simplex(fun: Any, size: int, like: Array, **args: Array) -> Problem:
    return Problem(fun, sets.Simplex(), np.full(size, 1 / size, like.dtype), args=args)


def mean_log_loss(p: Array, weights: Array) -> Array:
    """``-sum(w log p) / sum(w)``. A row with no weight adds nothing, even where its p is 0."""
    weights = weights.astype(p.dtype)
    # Weights that reach us through a batch are unchecked: a negative one fails its own trial.
    total = jnp.sum(jnp.where(weights >= 0, weights, jnp.nan))
    return -jnp.sum(weights * jnp.log(jnp.where(weights > 0, p, 1))) / total
