"""Stand-ins for primitives that XLA makes slow code of on CPU."""

import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.random import threefry_prng_impl

_SCALAR_LOG = jax.__version_info__ < (0, 12)  # Newer XLA vectorizes the float64 logarithm.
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


@jax.custom_jvp
@jax.jit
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


log.defjvps(lambda tangent, _, x: tangent / x)


@jax.jit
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


def sqrt(x: Array) -> Array:
    """XLA would turn a division by it into its ``rsqrt``, which is not vectorized in float64."""
    return lax.select(x == x, lax.sqrt(x), x)


def maximum(a: Array, b: Array) -> Array:
    """``lax.max``, in two instructions and not five if ``b`` is the same in all lanes."""
    return lax.select(a <= jnp.where(b == b, b, jnp.inf), b, a)


def minimum(a: Array, b: Array) -> Array:
    limit = jnp.where(b == 0, jnp.finfo(b.dtype).tiny, b)  # So that -0 is less than 0.
    return lax.select(a >= jnp.where(b == b, limit, -jnp.inf), b, a)


def stand_in(eqn: Any, lanes: list[bool]) -> Callable[..., list[Array]] | None:
    """A faster way to an elementwise primitive, given which operands have ``lanes``."""
    name, dtype = eqn.primitive.name, eqn.outvars[0].aval.dtype
    if name == "log" and dtype == jnp.float64 and _SCALAR_LOG:
        return lambda x: [log(x)]
    if name in ("sqrt", "rsqrt") and dtype == jnp.float64 and any(lanes):
        return lambda x: [sqrt(x) if name == "sqrt" else 1 / sqrt(x)]
    if name in ("max", "min") and dtype.kind == "f" and sum(lanes) == 1:
        bounded = maximum if name == "max" else minimum
        return lambda a, b: [bounded(a, b) if lanes[0] else bounded(b, a)]
    return threefry if name == "threefry2x32" else None


def spelled_out(eqn: Any) -> Callable[..., Array] | None:
    """An operation on one Threefry key in terms of the hash, which has a stand-in."""
    name, params, impl = eqn.primitive.name, eqn.params, threefry_prng_impl
    if name not in ("random_bits", "random_fold_in", "random_split"):
        return None
    if any(var.aval.ndim for var in eqn.invars):
        return None
    if eqn.invars[0].aval.dtype != jax.random.key_dtype("threefry2x32"):
        return None

    def on_words(key: Array, *data: Array) -> Array:
        words = jax.random.key_data(key)
        with eqn.ctx.manager:
            if name == "random_bits":
                return impl.random_bits(words, params["bit_width"], params["shape"])
            return impl.fold_in(words, *data) if data else impl.split(words, params["shape"])

    return on_words
