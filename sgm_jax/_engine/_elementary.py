"""Elementary functions in arithmetic that XLA vectorizes on CPU, where it would call the C library.

Each is right to a few units in the last place, and keeps the special values. They take a float
apart into its exponent and its mantissa, and approximate the function on a short interval.
"""

import functools
import math
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sgm_jax._engine._fusion import pinned

_MANTISSA_BITS, _BIAS = 52, 1023
# Cody and Waite's split of pi. The first two parts have 33 bits, so their multiples are exact.
_PI_PARTS = (3.1415926534682512, 1.2154201012607932e-10, 4.044532497591901e-21)
_LARGEST_ANGLE = 1e5
_LARGEST_POWER = 4  # The error of `power` grows with the exponent.


def _pade(n: int) -> tuple[list[float], list[float]]:
    """``r`` and ``q``, from degree 0 up, of the Pade approximant ``log(1 + f) = f - f^2 r / q``."""
    q = [math.comb(n, k) * math.comb(2 * n - k, n) for k in range(n + 1)]
    r = [sum(Fraction((-1) ** j, j + 2) * q[k - j] for j in range(k + 1)) for k in range(n - 1)]
    return [*map(float, r), float(q[n])], [*map(float, q)]


def _bits(x: float) -> int:
    return int(np.float64(x).view(np.uint64))


def _polynomial(coefficients: list[float], f: Array) -> Array:
    total = lax.full_like(f, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = total * f + coefficient
    return total


def _apart(x: Array) -> tuple[Array, Array]:
    """``e`` and ``f`` in ``x = 2**e * (1 + f)``, with ``1 + f`` between the roots of 1/2 and 2."""
    bits = lax.bitcast_convert_type(x, jnp.uint64) + (_bits(1.0) - _bits(math.sqrt(0.5)))
    mantissa = (bits & (1 << _MANTISSA_BITS) - 1) + _bits(math.sqrt(0.5))
    # In a sum with 2**52, a whole number sits in the lowest bits.
    shifted = bits >> _MANTISSA_BITS | _bits(2.0**_MANTISSA_BITS)
    e, m = (lax.bitcast_convert_type(v, jnp.float64) for v in (shifted, mantissa))
    return e - (2.0**_MANTISSA_BITS + _BIAS), m - 1


def _log(x: Array, e: Array, f: Array) -> Array:
    r, q = (_polynomial(coefficients, f) for coefficients in _pade(8))
    special = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan))
    # The division comes last: XLA would repeat anything cheaper in each consumer.
    return jnp.where((x > 0) & (x < jnp.inf), (e * math.log(2) + f) * q - f * f * r, special) / q


@jax.jit
def log(x: Array) -> Array:
    return _log(x, *_apart(x))


@jax.jit
def log1p(x: Array) -> Array:
    e, f = _apart(1 + x)
    return _log(1 + x, e, jnp.where(e == 0, x, f))


@functools.partial(jax.jit, static_argnums=1)
def wave(x: Array, cosine: bool) -> Array:
    """``sin(x)``, or ``cos(x)``, as plus or minus the sine of an angle of at most pi / 2."""
    shift = 0.5 if cosine else 0.0
    k = jnp.floor(x * (1 / math.pi) + (0.5 + shift))
    r = functools.reduce(lambda r, part: r - (k - shift) * part, _PI_PARTS, x)
    taylor = [(-1) ** i / math.factorial(2 * i + 1) for i in range(1, 11)]
    sine = r + r * (r * r * _polynomial(taylor, r * r))
    near = jnp.where(jnp.floor(0.5 * k) == 0.5 * k, sine, -sine)

    def far() -> Array:
        return jnp.where(abs(x) > _LARGEST_ANGLE, jnp.cos(x) if cosine else jnp.sin(x), near)

    return lax.cond(jnp.any(abs(x) > _LARGEST_ANGLE), far, lambda: near)


def sqrt(x: Array) -> Array:
    """XLA would turn a division by it into its ``rsqrt``, which is not vectorized in float64."""
    return lax.select(x == x, lax.sqrt(x), x)


@jax.jit
def power(x: Array, y: Array) -> Array:
    """``x**y`` for one ``y``. Where that is a constant, XLA keeps only the way that it takes."""
    size = abs(y)
    ways = [lambda: x**y, lambda: _by_roots(x, y)]
    if x.dtype == jnp.float64:
        ways.append(lambda: _by_logarithm(x, y))
    way = jnp.where(2 * size == jnp.floor(2 * size), 1, 2 if ways[2:] else 0)
    return lax.switch(jnp.where(size <= _LARGEST_POWER, way, 0), ways)


def _by_roots(x: Array, y: Array) -> Array:
    """For a multiple of a half."""
    halves, square = (2 * abs(y)).astype(jnp.int32), x * x
    result = jnp.where(halves & 1, sqrt(jnp.where(x == -jnp.inf, -x, x)), 1)
    for bit, factor in ((2, x), (4, square), (8, square * square)):
        result = jnp.where(halves & bit, result * factor, result)
    result = jnp.where(halves & 1, abs(result), result)
    return jnp.where(y < 0, 1 / result, result)


def _by_logarithm(x: Array, y: Array) -> Array:
    """For a ``y`` that is not whole. ``exp(y * log(x))`` would lose up to three digits."""
    e, f = _apart(x)
    r, q = (_polynomial(coefficients, f) for coefficients in _pade(8))
    rest = y * (f - f * f * r / q)
    high = lax.reduce_precision(y, 11, 40)  # Its product with e is exact.
    k = jnp.floor(high * e + rest * (1 / math.log(2)) + 0.5)
    rest += (high * e - k + (y - high) * e) * math.log(2)
    result = _scaled_exp(jnp.clip(k, -2000, 2000), rest)
    at_ends = jnp.where((x == 0) == (y > 0), 0, jnp.inf)
    special = jnp.where((x == 0) | (abs(x) == jnp.inf), at_ends, jnp.nan)
    return pinned(jnp.where((x > 0) & (x < jnp.inf), result, special))


def _scaled_exp(k: Array, r: Array) -> Array:
    """``2**k * exp(r)``, for a whole ``k`` of size at most 2,000 and an ``r`` of at most 0.35."""

    def two_to(k: Array) -> Array:
        bits = lax.bitcast_convert_type(k + (2.0**_MANTISSA_BITS + _BIAS), jnp.int64)
        return lax.bitcast_convert_type(bits << _MANTISSA_BITS, jnp.float64)

    square, taylor = r * r, [1 / math.factorial(i) for i in range(2, 14)]
    tail = _polynomial(taylor[::2], square) + r * _polynomial(taylor[1::2], square)
    half = jnp.floor(0.5 * k)
    return (1 + (r + square * tail)) * two_to(half) * two_to(k - half)
