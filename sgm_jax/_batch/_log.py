"""A float64 logarithm made of operations that vectorize.

Older XLA calls the C library for each entry, which takes most of a step on an entropy or a
likelihood. This one is accurate to one unit in the last place.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_MANTISSA_BITS = 52
_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
# log(2) in two parts. The first is short, so that its product with an exponent is exact.
_LOG2_HEAD = 0.693145751953125
_LOG2_TAIL = 1.4286068203094173e-06


def log(x: Array) -> Array:
    # x = 2**exponent * (1 + f), with 1 + f between sqrt(1/2) and sqrt(2).
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _SQRT_HALF_BITS) >> _MANTISSA_BITS
    f = lax.bitcast_convert_type(bits - (exponent << _MANTISSA_BITS), jnp.float64) - 1
    # log(1 + f) = 2 atanh(s) = f - s (f - series), which keeps the leading term exact.
    s = f / (2 + f)
    series = jnp.zeros_like(s)
    for k in range(10, 0, -1):
        series = (series + 2 / (2 * k + 1)) * (s * s)
    e = exponent.astype(jnp.int32).astype(jnp.float64)
    result = e * _LOG2_HEAD + (f - (s * (f - series) - e * _LOG2_TAIL))
    special = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan))
    # The barrier stops XLA from repeating all this in each consumer.
    return lax.optimization_barrier(jnp.where((x > 0) & (x < jnp.inf), result, special))
