"""Stand-ins for primitives that XLA makes slow code of on CPU."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.random import threefry_prng_impl

from sgm_jax._engine import _elementary

_SCALAR_LOG = jax.__version_info__ < (0, 12)  # Newer XLA vectorizes the float64 logarithm.
_LEAST_ANGLES = 4  # In one trial. Fewer do not repay the time to compile a stand-in.
_IN_FLOAT64: dict[str, Callable[[Array], Array]] = {
    "rsqrt": lambda x: 1 / _elementary.sqrt(x),
    "sqrt": _elementary.sqrt,
} | ({"log1p": _elementary.log1p} if _SCALAR_LOG else {})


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


@jax.jit
def maximum(a: Array, b: Array) -> Array:
    """``lax.max``, in two instructions and not five if ``b`` is the same in all lanes."""
    return lax.select(a <= jnp.where(b == b, b, jnp.inf), b, a)


@jax.jit
def minimum(a: Array, b: Array) -> Array:
    limit = jnp.where(b == 0, jnp.finfo(b.dtype).tiny, b)  # So that -0 is less than 0.
    return lax.select(a >= jnp.where(b == b, limit, -jnp.inf), b, a)


def stand_in(eqn: Any, inputs: Sequence[Any], lanes: list[bool]) -> Callable[..., Any] | None:
    """A faster way to an elementwise primitive, given which of its ``inputs`` have ``lanes``."""
    name, dtype = eqn.primitive.name, eqn.outvars[0].aval.dtype
    if name == "log" and dtype == jnp.float64 and _SCALAR_LOG:
        return lambda x: [_elementary.log(x)]
    if name in _IN_FLOAT64 and dtype == jnp.float64 and any(lanes):
        return lambda x: [_IN_FLOAT64[name](x)]
    if name in ("sin", "cos") and dtype == jnp.float64 and any(lanes):
        many = eqn.outvars[0].aval.size >= _LEAST_ANGLES
        return (lambda x: [_elementary.wave(x, name == "cos")]) if many else None
    if name == "pow" and dtype in (jnp.float32, jnp.float64) and lanes == [True, False]:
        y = jnp.asarray(inputs[1])
        if y.size == 1 and y.dtype.kind == "f":
            return lambda x, _: [_elementary.power(x, y.astype(dtype).reshape(()))]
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
