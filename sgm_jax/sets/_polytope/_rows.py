"""A polytope as flat arrays, and how much rounding its rows allow."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from sgm_jax._util import _tree

# Residuals, in units of `Rows.rounding`. A projection ends within one unit.
DRIFT, TOLERATED = 2, 4  # Of an equality: what `nudge` repairs, and what is still in the set.
BOUNDARY, CLOSE, SAFE = 1.5, 2, 3.5  # Of an inequality: not interior, nudged from, and nudged to.


class Rows(NamedTuple):
    """The set ``a @ x <= b``, with equality where ``equal``, and ``lower <= x <= upper``.

    The largest entry of each row is near 1. Arguments named ``stored`` are the precision in which
    the point is kept.
    """

    a: Array
    b: Array
    equal: Array
    lower: Array
    upper: Array

    def clip(self, x: Array) -> Array:
        return jnp.clip(x, self.lower, self.upper)

    def excess(self, x: Array) -> Array:
        return times(self.a, x) - self.b

    def rounding(self, x: Array, stored: float = 0.0) -> Array:
        """How large each `excess` may be from rounding alone."""
        size = times(abs(self.a), abs(x)) + abs(self.b)
        return _relative(x, stored) * size + 4 * x.size * float(jnp.finfo(x.dtype).tiny)

    def leakage(self, x: Array, stored: float = 0.0) -> Array:
        """The rounding that the largest entry of ``x`` can pass on to a row of tiny ones."""
        return _relative(x, stored) * jnp.max(abs(x))


def _relative(x: Array, stored: float) -> float:
    return max((1.5 + x.size**0.5 / 8) * _tree.eps(x), stored / 2)


class Factors(NamedTuple):
    """The singular value decomposition ``scale[:, None] * matrix = u @ diag(sigma) @ vt``."""

    scale: Array  # Gives each row a length of 1.
    u: Array
    sigma: Array
    vt: Array


def factor(matrix: Array) -> Factors:
    """There is one singular value for each row, so ``u`` spans the dependences among them too."""
    rows, columns = matrix.shape
    matrix = jnp.where(jnp.isfinite(matrix), matrix, 0)  # LAPACK may never return otherwise.
    length = jnp.sqrt(jnp.sum(matrix * matrix, 1))
    scale = 1 / jnp.where(length > 0, length, 1)
    tall = jnp.pad((scale[:, None] * matrix).T, ((0, max(rows - columns, 0)), (0, 0)))
    v, sigma, ut = jnp.linalg.svd(tall, full_matrices=False)
    return Factors(scale, ut.T, sigma, v[:columns].T)


def negligible(rows: Rows) -> float:
    """A singular value or a coefficient below this is taken for a rounded zero."""
    return (8 + 2 * max(rows.a.shape) ** 0.5) * _tree.eps(rows.a)


def times(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision="highest")
