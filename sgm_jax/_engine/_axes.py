"""How a tile holds an array of one trial.

If the trials differ in it, it has one more axis, the last, with a *lane* for each trial. If not,
it is shared, and has none. So its number of axes tells which it is. An axis along which it is
constant may have length 1, which lets a broadcast bound leave the loop without filling memory.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import lax

from sgm_jax._tracing import _jaxprs


def shape_of(value: Any) -> tuple[int, ...]:
    return getattr(value, "shape", ())


def has_lanes(value: Any, aval: Any) -> bool:
    return len(shape_of(value)) > len(shape_of(aval))


def _spread(value: Any, aval: Any, shape: Sequence[int]) -> Any:
    if shape_of(value) == tuple(shape):
        return value
    lanes = (len(shape) - 1,) * has_lanes(value, aval)
    return lax.broadcast_in_dim(value, shape, (*range(aval.ndim), *lanes))


def whole(value: Any, aval: Any) -> Any:
    """``value`` with every axis at its full length."""
    shape = shape_of(aval)
    return _spread(value, aval, shape + shape_of(value)[len(shape) :])


def with_lanes(value: Any, aval: Any, width: int) -> Any:
    """``value`` whole, and with lanes even if it is shared."""
    return _spread(value, aval, (*aval.shape, width))


def aligned(values: Sequence[Any], avals: Sequence[Any]) -> list[Any]:
    """The operands of an elementwise operation, at the least shape that holds them all."""
    pairs = list(zip(values, avals, strict=True))
    own = np.broadcast_shapes(*(shape_of(value)[: aval.ndim] for value, aval in pairs))
    lanes = max(shape_of(value)[aval.ndim :] for value, aval in pairs)
    return [_spread(value, aval, own + lanes) for value, aval in pairs]


def broadcast(eqn: Any, value: Any) -> Any:
    """``broadcast_in_dim``, but with length 1 for each new axis."""
    axes, rank = eqn.params["broadcast_dimensions"], len(eqn.params["shape"])
    lengths = dict(zip(axes, shape_of(value), strict=False))
    shape = [lengths.get(axis, min(n, 1)) for axis, n in enumerate(eqn.params["shape"])]
    lanes = shape_of(value)[len(axes) :]
    return lax.broadcast_in_dim(value, (*shape, *lanes), (*axes, *(rank,) * len(lanes)))


def bind(eqn: Any, *inputs: Any, **changes: Any) -> list[Any]:
    """The outputs of ``eqn`` on other inputs, with ``changes`` to its parameters."""
    eqn = eqn.replace(params=eqn.params | changes) if changes else eqn
    return _jaxprs.apply(eqn, list(inputs))
