"""The paper's family of ergodic weights."""

import math

import jax.numpy as jnp
from jax import Array

from sgm_jax._inputs import _checks
from sgm_jax._util._struct import Struct


class Weights(Struct):
    """Ergodic weights, made by `weights`."""

    k: float | Array
    with_beta: bool

    def at(self, s: Array, alpha: Array, beta: Array, horizon: int | None) -> Array:
        k = jnp.asarray(self.k, s.dtype)
        # A common factor cancels in the average; this one keeps large powers finite.
        weight = jnp.where(k <= 0, alpha**-k, (s / (horizon or 1)) ** (k / 2))
        return weight * beta if self.with_beta else weight


def weights(k: float | Array = 0.0, with_beta: bool = True) -> Weights:
    """The weights of ``x_avg``: ``alpha_s**-k`` for ``-1 <= k <= 0``, and ``s**(k/2)`` above.

    ``k = 0`` is the plain mean, ``k = -1`` weighs by the step size, and larger ``k`` favors late
    iterates.

    Args:
        k: The exponent, at least -1.
        with_beta: Multiply by ``beta_s``, as the paper's joint design does. Its condition (C1)
            then holds however beta varies.

    Examples:
        >>> from sgm_jax import methods
        >>> method = methods.lipschitz_free(weights=weights(k=2, with_beta=False))
    """
    k = _checks.number("k", k, lambda v: -1 <= v < math.inf, "a finite number, at least -1")
    return Weights(k, bool(with_beta))
