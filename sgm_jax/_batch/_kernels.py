"""Stand-ins for two primitives that XLA does not vectorize on CPU."""

import math
from fractions import Fraction

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_MANTISSA_BITS = 52
_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))


def _pade(n: int) -> tuple[list[float], list[float]]:
    """``r`` and ``q``, from degree 0 up, of the Pade approximant ``log(1 + f) = f - f^2 r / q``."""
    q = [math.comb(n, k) * math.comb(2 * n - k, n) for k in range(n + 1)]
    r = [sum(Fraction((-1) ** j, j + 2) * q[k - j] for j in range(k + 1)) for k in range(n - 1)]
    return [*map(float, r), float(q[n])], [*map(float, q)]


def _polynomial(coefficients: list[float], f: Array) -> Array:
    total = lax.full_like(f, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = total * f + coefficient
    return total


def log(x: Array) -> Array:
    """The float64 logarithm, to three units in the last place. Older XLA calls the C library."""
    # x = 2**exponent * (1 + f), with 1 + f between sqrt(1/2) and sqrt(2).
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _SQRT_HALF_BITS) >> _MANTISSA_BITS
    f = lax.bitcast_convert_type(bits - (exponent << _MANTISSA_BITS), jnp.float64) - 1
    r, q = (_polynomial(coefficients, f) for coefficients in _pade(8))
    head = exponent.astype(jnp.int32).astype(jnp.float64) * math.log(2) + f
    special = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan))
    # The division comes last: XLA would repeat anything cheaper in each consumer.
    return jnp.where((x > 0) & (x < jnp.inf), head * q - f * f * r, special) / q


def threefry(key0: Array, key1: Array, x: Array, y: Array) -> list[Array]:
    """JAX's Threefry hash (Salmon et al., 2011) bit for bit, unrolled into one pass over memory."""
    keys = (key0, key1, key0 ^ key1 ^ np.uint32(0x1BD11BDA))
    x, y = x + key0, y + key1
    for block in range(1, 6):
        for turn in (13, 15, 26, 6) if block % 2 else (17, 29, 16, 24):
            x = x + y
            y = x ^ (y << turn | y >> 32 - turn)
        x, y = x + keys[block % 3], y + keys[(block + 1) % 3] + block
    return [x, y]
