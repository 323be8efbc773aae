"""The linear system ``(I - J + t J H) dx = b`` of the optimality condition.

A barrier's Hessian may be 1e20 in one coordinate and 1 in the next. In this unsymmetric form that
only scales a column, so the columns are equilibrated, and every entry of ``dx`` keeps its digits.
A small system is factored. A large one is never formed, and goes to BiCGSTAB.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.sparse.linalg import bicgstab
from jax.typing import ArrayLike

from sgm_jax._solve._derivatives._flat import Flat, largest, pattern

MOST_DENSE = 64  # Unknowns.
_MOST_ITERATIONS = 5000
_PROBES = 4

Linear = Callable[[Array], Array]


class Factors(NamedTuple):
    columns: Array  # What each column is multiplied by.
    lu: Any = None
    order: Any = None


class System:
    """The problem linearized at ``x``, and the projection at ``y``."""

    def __init__(self, flat: Flat, t: Array, hessian: Linear, y: Array) -> None:
        self.t, self.hessian, self.eps, self.size = t, hessian, flat.eps, y.size
        self.nearest, self.jacobian = jax.linearize(flat.project, y)
        # Added to `t H`, so that a singular system has a large solution and not a meaningless one.
        self.ridge = flat.eps**0.75

    def times(self, v: Array, ridge: float = 0, transposed: bool = False) -> Array:
        if transposed:  # The Hessian is symmetric, and so is the Jacobian of a projection.
            along = self.jacobian(v)
            return v - along + self.t * self.hessian(along) + ridge * along
        return v - self.jacobian(v - self.t * self.hessian(v) - ridge * v)

    def active(self) -> Array:
        """The coordinates that the projection holds at a bound."""
        return self.jacobian(pattern(self.nearest, 0)) == 0

    def factor(self) -> Factors:
        if self.size > MOST_DENSE:
            signs = jnp.sign(jnp.stack([pattern(self.nearest, i) for i in range(_PROBES)]))
            rows = jax.vmap(lambda v: self.times(v, transposed=True))(signs)
            # Only what is large is scaled, since a small estimate may be chance.
            return Factors(1 / jnp.maximum(jnp.max(abs(rows), 0), 1))
        identity = jnp.eye(self.size, dtype=self.nearest.dtype)
        columns = jax.vmap(lambda v: self.times(v, self.ridge))(identity)
        scale = 1 / jnp.maximum(largest(columns), 1)
        lu, _, order = lax.linalg.lu((columns * scale[:, None]).T)
        return Factors(scale, lu, order)

    def estimate(self, factors: Factors, b: Array, accuracy: ArrayLike) -> Array:
        """The solution with the ridge, to that relative ``accuracy``. NaN if far from that."""
        if factors.lu is None:
            found, miss = self._iterate(factors, b, self.ridge, False, accuracy)
            # The row of an active bound says `dx = b`, which a small residual does not ensure.
            found = jnp.where(self.active(), b, found)
            return jnp.where(miss <= jnp.sqrt(accuracy), found, jnp.nan)
        return _substitute(factors, b, False)

    def solve(self, factors: Factors, b: Array, transposed: bool = False) -> Array:
        """The solution with no ridge, or NaN. The system must be far from singular."""
        if factors.lu is None:
            found, miss = self._iterate(factors, b, 0, transposed, self.eps**0.75)
            return jnp.where(miss <= self.eps**0.6, found, jnp.nan)
        first = _substitute(factors, b, transposed)
        rest = b - self.times(first, transposed=transposed)
        return first + _substitute(factors, rest, transposed)

    def _iterate(
        self, factors: Factors, b: Array, ridge: float, transposed: bool, accuracy: Any
    ) -> tuple[Array, Array]:
        """A solution, and its relative residual beyond rounding."""
        left, right = (factors.columns, 1) if transposed else (1, factors.columns)

        def scaled(v: Array) -> Array:
            return left * self.times(right * v, ridge, transposed)

        size = largest(left * b)
        unit = left * b / jnp.where(size == 0, 1, size)
        most = min(8 * self.size, _MOST_ITERATIONS)
        found = bicgstab(scaled, unit, tol=accuracy, maxiter=most)[0]
        # BiCGSTAB does not say whether it converged, and its own residual may drift.
        miss = jnp.linalg.norm(scaled(found) - unit) - 256 * self.eps * jnp.linalg.norm(found)
        return right * found * size, miss / jnp.maximum(jnp.linalg.norm(unit), 1)


def _substitute(factors: Factors, b: Array, transposed: bool) -> Array:
    def triangle(v: Array, lower: bool) -> Array:
        options = {"lower": lower, "unit_diagonal": lower, "transpose_a": transposed}
        return lax.linalg.triangular_solve(factors.lu, v[:, None], left_side=True, **options)[:, 0]

    if transposed:
        found = triangle(triangle(factors.columns * b, False), True)
        return jnp.zeros_like(b).at[factors.order].set(found, unique_indices=True)
    return factors.columns * triangle(triangle(b[factors.order], True), False)
