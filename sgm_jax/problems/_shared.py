"""What the applied problems share.

Each keeps its data in a dict of ``args`` under the factory's argument names. `solve_batch` may
replace any of them with raw data. So whatever the data need is done by the objective, or by the
steps that it names in `prepares`, and never by the factory alone.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from sgm_jax import sets
from sgm_jax._inputs import _arrays, _data, _labels
from sgm_jax._objective._problem import Problem

Data = dict[str, Any]


def prepares(**steps: Callable[[Any, np.dtype], Any]) -> Callable[[Any], Any]:
    """Have ``step(array, dtype)`` applied to the data of that name, whenever they enter."""

    def prepare(args: Data, dtype: np.dtype, trials: bool) -> Data:
        given = (name for name in steps if args.get(name) is not None)
        return args | {name: steps[name](args[name], dtype) for name in given}

    return _data.prepared_by(prepare)


def on_simplex(fun: Any, matrix: Any, axis: int, /, **args: Any) -> Problem:
    """The problem with an unknown for each row or column of ``matrix``, in its precision."""
    size = matrix.shape[axis]
    x0 = np.full(size, 1 / size, _arrays.float_dtype(matrix.dtype))
    x0 = _labels.attach(x0, _labels.of(matrix)[axis : axis + 1])
    return Problem(fun, sets.Simplex(), x0, args=args)


def mean_log_loss(p: Array, weights: Array, log_scale: Array | None = None) -> Array:
    """``-sum(w log p) / sum(w)``, where ``p`` may have been divided by ``exp(log_scale)``.

    A row with no weight adds nothing, even where its p is 0.
    """
    weights = weights.astype(p.dtype)
    # Weights that reach us through a batch are unchecked: a negative one fails its own trial.
    total = jnp.sum(jnp.where(weights >= 0, weights, jnp.nan))
    loss = -jnp.sum(weights * jnp.log(jnp.where(weights > 0, p, 1))) / total
    return loss if log_scale is None else loss - jnp.sum(weights / total * log_scale)
