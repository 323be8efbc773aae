"""Packs the scalars that a loop carries into vectors, for one trial alone on CPU.

XLA compiles a kernel for each value that a loop carries, and a kernel takes far longer to compile
than the few operations of a scalar do. A vector of them all is one kernel.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array, lax

_LEAST_PACKED = 3

Carry = list[Any]


def while_loop(
    holds: Callable[[Carry], Any], body: Callable[[Carry], Carry], start: Carry
) -> Carry:
    """As ``lax.while_loop``."""
    groups: dict[np.dtype, list[int]] = {}
    for i, value in enumerate(start):
        if (dtype := _packed_as(value)) is not None:
            groups.setdefault(dtype, []).append(i)
    groups = {dtype: group for dtype, group in groups.items() if len(group) >= _LEAST_PACKED}
    packed = {i for group in groups.values() for i in group}

    def pack(carry: Carry) -> tuple[list[Array], Carry]:
        vectors = [_vector([carry[i] for i in group], dtype) for dtype, group in groups.items()]
        return vectors, [None if i in packed else value for i, value in enumerate(carry)]

    def unpack(loop: tuple[list[Array], Carry]) -> Carry:
        carry = list(loop[1])
        for vector, group in zip(loop[0], groups.values(), strict=True):
            for place, i in enumerate(group):
                carry[i] = lax.index_in_dim(vector, place, keepdims=False).astype(start[i].dtype)
        return carry

    end = lax.while_loop(lambda v: holds(unpack(v)), lambda v: pack(body(unpack(v))), pack(start))
    return unpack(end)


def _packed_as(value: Any) -> np.dtype | None:
    if not isinstance(value, jax.Array | np.ndarray | np.generic) or value.ndim:
        return None
    if value.dtype in (np.bool_, np.int8, np.int32):
        return np.dtype(np.int32)
    return value.dtype if value.dtype in (np.float32, np.float64) else None


def _vector(scalars: list[Any], dtype: np.dtype) -> Array:
    """By selects, which XLA fuses with all that leads to them. It would not a long ``stack``."""
    places = np.arange(len(scalars))
    entries = [lax.broadcast(lax.convert_element_type(v, dtype), places.shape) for v in scalars]
    vector = entries[0]
    for place, entry in enumerate(entries[1:], 1):
        vector = lax.select(places == place, entry, vector)
    return vector
