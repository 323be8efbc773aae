"""The bundle: a fixed number of cuts, each held by its slope and its linearization error."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax


class Cuts(NamedTuple):
    """Row ``i`` says that ``f(z) >= f(center) - errors[i] + slopes[i] . (z - center)``.

    The errors include an allowance for rounding. An empty row has a huge one.
    """

    slopes: Array
    errors: Array
    weights: Array  # Those of the aggregate cut. They sum to 1.
    last_used: Array  # The last step at which each had a weight.


def empty(size: int, like: Array) -> Cuts:
    zeros = jnp.zeros(size, like.dtype)
    slopes = jnp.zeros((size, like.size), like.dtype)
    return Cuts(slopes, zeros + _huge(like), zeros, zeros)


def cleared(cuts: Cuts, wanted: Array) -> Cuts:
    return cuts._replace(
        errors=jnp.where(wanted, _huge(cuts.errors), cuts.errors),
        weights=jnp.where(wanted, 0, cuts.weights),
    )


def recentered(cuts: Cuts, move: Array, rise: Array) -> Cuts:
    """The same cuts, for a center that has made ``move``, over which f has changed by ``rise``."""
    terms = cuts.slopes * move[None]
    change = jnp.sum(_eps(move) * abs(terms) - terms, 1) + rise
    rounding = _eps(move) * (abs(rise) + abs(cuts.errors))
    errors = jnp.fmin(cuts.errors + change + rounding, _huge(move))
    return cuts._replace(errors=errors)


def add(cuts: Cuts, slope: Array, error: Array, count: Array, first: Array) -> Cuts:
    """Put a cut in place of the one that has been unused for longest.

    If all are in use, the two lightest are merged into one, which keeps the aggregate as it is.
    The ``first`` cut gets all the weight.
    """
    slopes, errors, weights, last_used = cuts
    now = (count + 1).astype(errors.dtype)
    last_used = jnp.where(weights > 0, now, last_used)
    rows = lax.iota(jnp.int32, len(errors))
    i = lax.argmin(jnp.where(weights > 0, weights, last_used - now), 0, jnp.int32)
    j = lax.argmin(jnp.where(rows == i, jnp.inf, weights), 0, jnp.int32)

    freed = row(weights, i)
    share = jnp.where(freed > 0, freed / (freed + row(weights, j)), 0)
    merged = (1 - share) * row(slopes, j) + share * row(slopes, i)
    merged_error = (1 - share) * row(errors, j) + share * row(errors, i)
    merged_error += 2 * _eps(slope) * abs(merged_error)
    slopes = _with_row(_with_row(slopes, j, merged), i, slope)

    def placed(old: Array, at_i: Array, at_j: Array) -> Array:
        return jnp.where(rows == i, at_i, jnp.where(rows == j, at_j, old))

    return Cuts(
        slopes,
        jnp.fmin(placed(errors, error, merged_error), _huge(slope)),
        placed(weights, first.astype(weights.dtype), weights + freed),
        placed(last_used, now, last_used),
    )


def row(array: Array, i: Array) -> Array:
    return lax.dynamic_index_in_dim(array, i, keepdims=False, allow_negative_indices=False)


def times(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision="highest")


def _with_row(array: Array, i: Array, new: Array) -> Array:
    return lax.dynamic_update_index_in_dim(array, new, i, 0, allow_negative_indices=False)


def _eps(like: Array) -> float:
    return float(jnp.finfo(like.dtype).eps)


def _huge(like: Array) -> float:
    """Finite, so that a weight of zero still cancels it."""
    return float(jnp.finfo(like.dtype).max) / 16
