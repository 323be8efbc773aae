"""The three examples of Zhu, Zhang and Xia (arXiv:2602.14139), with their R and f*."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sgm_jax import sets
from sgm_jax._engine import _limits
from sgm_jax._inputs import _checks
from sgm_jax._objective._problem import Problem
from sgm_jax._util._modes import entry_point


def _dome(x: Array, args: tuple[Array, Array]) -> Array:
    k, r = args
    return -jnp.sqrt(r - jnp.sum(k * x**2))


def _inside_ellipse(x: Array, args: tuple[Array, Array]) -> Array:
    # A projected point rounds to just inside, where the gradient is finite but meaningless.
    return sets.Ellipsoid(*args).is_interior(x)


@entry_point
def ellipse(k1: float = 2.0, k2: float = 10.0, r: float = 100.0, *, dtype: Any = float) -> Problem:
    """Example 1: ``-sqrt(r - k1 x1^2 - k2 x2^2)`` on the ellipse where it is defined.

    No boundary point has a subgradient. The minimum is ``-sqrt(r)`` at the origin, and R is the
    longer semi-axis. ``dtype`` is JAX's default float unless given.
    """
    k1, k2, r = _checks.positive("k1", k1), _checks.positive("k2", k2), _checks.positive("r", r)
    xp: Any = jnp if _checks.is_traced((k1, k2, r)) else np
    dtype = jax.dtypes.canonicalize_dtype(dtype)
    k, level = xp.array([k1, k2], dtype), xp.array(r, dtype)
    axes = xp.sqrt(level / k)
    return Problem(
        _dome,
        sets.Ellipsoid(k, level),
        axes / 2,
        args=(k, level),
        f_star=-(r**0.5),
        radius=axes.max(),
        has_subgradient=_inside_ellipse,
    )


def _renegar(x: Array) -> Array:
    value = x[0] + x[1] * (x[1] / x[0])
    return jnp.where(x[0] > 0, value, jnp.where(jnp.all(x == 0), 0, jnp.inf))


def _renegar_subgradient(x: Array) -> Array:
    slope = x[1] / x[0]
    return jnp.where(jnp.all(x == 0), 0, jnp.stack([1 - slope**2, 2 * slope]))


@entry_point
def renegar(*, dtype: Any = float) -> Problem:
    """Example 2: ``(x1^2 + x2^2) / x1`` on ``[0, 1] x [-1, 1]``, after Renegar.

    It is Lipschitz on no level set, and infinite on the edge ``x1 = 0`` except at the origin. There
    it has its minimum 0, and the subgradient 0. R is ``sqrt(2)``.
    """
    return Problem(
        _renegar,
        sets.Box([0, -1], 1),
        np.array([0.5, 0.6], dtype),
        f_star=0.0,
        radius=math.sqrt(2),
        subgradient=_renegar_subgradient,
    )


def _entropy(x: Array) -> Array:
    return jnp.sum(jnp.where(x == 0, 0, x * jnp.log(x)))


def _entropy_subgradient(x: Array) -> Array:
    return 1 + jnp.log(x)


@entry_point
def entropy(n: int = 10, upper: float = 2.0, *, dtype: Any = float) -> Problem:
    """Example 3: ``sum(x log x)`` on ``[0, upper]^n``, which is ``1 / upper``-strongly convex.

    A point with a zero entry has no subgradient. Each entry of the minimizer is ``1/e``, or
    ``upper`` if that is less, and R is its distance to the farthest corner.
    """
    n, upper = _checks.count("n", n), _checks.positive("upper", upper)
    _limits.check_unknowns(n, dtype, "Choose a smaller n.")
    xp: Any = jnp if _checks.is_traced(upper) else np
    best = xp.minimum(upper, 1 / math.e)
    return Problem(
        _entropy,
        sets.Box(0, upper),
        xp.full(n, 0.75 * upper, dtype),
        f_star=n * best * xp.log(best),
        radius=math.sqrt(n) * xp.maximum(best, upper - best),
        subgradient=_entropy_subgradient,
    )
