"""What the last few steps say about curvature: limited-memory BFGS, in its compact form.

See Byrd, Nocedal and Schnabel (1994). The pairs sit in a ring, and a row of zeros is no pair.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

_MOST_PAIRS, _FEW_PAIRS = 24, 10
_MANY_UNKNOWNS = 2000  # With more, the pairs take much of the time and of the memory.


class Pairs(NamedTuple):
    s: Array  # Steps, in rows.
    y: Array  # The changes of gradient over them.
    inverse: Array  # Of the matrix of s_i . y_j, kept only where pair i is no newer than pair j.
    initial: Array  # The inverse curvature to assume in all other directions.


def init(like: Array) -> Pairs:
    pairs = min(_MOST_PAIRS if like.size <= _MANY_UNKNOWNS else _FEW_PAIRS, like.size)
    rows = jnp.zeros((pairs, like.size), like.dtype)
    return Pairs(rows, rows, jnp.zeros((pairs, pairs), like.dtype), jnp.ones((), like.dtype))


def add(old: Pairs, s: Array, y: Array, count: Array, keep: Array) -> Pairs:
    """Replace the oldest pair. The others count only if we ``keep`` them."""
    sy, slot = jnp.sum(s * y), count % len(old.s)
    initial = sy / jnp.sum(y * y)
    usable = keep & (initial > 0) & (initial < jnp.inf) & (1 / sy < jnp.inf)
    s, y, pivot = (jnp.where(usable, v, 0) for v in (s, y, 1 / sy))
    new = jnp.arange(len(old.s)) == slot
    # With one mask for both, XLA would store it for each trial, ahead of `update_if`.
    inverse = jnp.where(keep, jnp.where(new[:, None] | new[None], 0, old.inverse), 0)
    column = jnp.where(new, 1, -_times(inverse, _times(old.s, y))) * pivot
    return Pairs(
        old.s.at[slot].set(s),
        old.y.at[slot].set(y),
        jnp.where(new[None], column[:, None], inverse),
        jnp.where(usable, initial, old.initial),
    )


def precondition(pairs: Pairs, g: Array) -> Array:
    """The inverse Hessian times ``g``, over ``initial``. With no pairs, that is ``g``."""
    s, y, inverse, initial = pairs
    a = _times(inverse, _times(s, g))
    rest = g - _times(y.T, a)
    pivots = jnp.diagonal(inverse)
    b = _times(inverse.T, a / jnp.where(pivots > 0, pivots * initial, 1) - _times(y, rest))
    direction = rest + _times(s.T, b)
    slope = jnp.sum(direction * g)
    return jnp.where((slope > 0) & (slope < jnp.inf), direction, g)


def _times(matrix: Array, vector: Array) -> Array:
    return jnp.matmul(matrix, vector, precision="highest")
