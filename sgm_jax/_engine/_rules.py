"""JAX's primitives on arrays whose last axis runs over trials.

Each rule gets whole operands, of which at least one has lanes. It returns ``None`` where it has
nothing better than ``vmap``, which would move the lanes to the front and back.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sgm_jax._engine._axes import bind, has_lanes, with_lanes
from sgm_jax._engine._fusion import first_best, fold

ELEMENTWISE = frozenset(
    """
    abs acos acosh add add_any and asin asinh atan atan2 atanh bessel_i0e bessel_i1e cbrt ceil
    clamp clz complex conj convert_element_type copy cos cosh digamma div eq erf erf_inv erfc exp
    exp2 expm1 floor ge gt imag integer_pow is_finite le lgamma log log1p logistic lt max min mul
    ne neg nextafter not one_minus_square or population_count pow real reduce_precision rem round
    rsqrt select_n shift_left shift_right_arithmetic shift_right_logical sign sin sinh sqrt square
    stop_gradient sub tan tanh threefry2x32 xor
    """.split()  # noqa: SIM905
)
REDUCTIONS: dict[str, Callable[[Any, Any], Any]] = {
    "reduce_and": lax.bitwise_and,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_or": lax.bitwise_or,
    "reduce_prod": lax.mul,
    "reduce_sum": lax.add,
}
# These name their axes from the front, so one more at the back changes nothing.
_UNCHANGED = frozenset(
    """
    argmax argmin concatenate cumlogsumexp cummax cummin cumprod cumsum rev sort split squeeze
    stack unstack
    """.split()  # noqa: SIM905
) | set(REDUCTIONS)

SMALL_PRODUCT = 4  # The most rows of a shared matrix that are not worth a matrix product.

_OWN_ROW = {"dynamic_slice": 1, "dynamic_update_slice": 2}  # The operand that is the row's index.

Outputs = list[Array] | None


def apply(eqn: Any, inputs: list[Any], width: int, folds: bool) -> Outputs:
    """The outputs of ``eqn`` for ``width`` trials. ``folds`` asks for reductions by `fold`."""
    name, avals = eqn.primitive.name, [var.aval for var in eqn.invars]
    lanes = [has_lanes(value, aval) for value, aval in zip(inputs, avals, strict=True)]
    if any(aval.size == 0 for aval in avals if hasattr(aval, "size")):
        return None
    if name in REDUCTIONS and folds and eqn.params["axes"]:
        return [fold(REDUCTIONS[name], inputs[0], eqn.params["axes"])]
    if name in ("argmax", "argmin") and folds:
        beats = lax.ge if name == "argmax" else lax.le
        return [first_best(beats, inputs[0], *eqn.params["axes"]).astype(eqn.params["index_dtype"])]
    if name == "dot_general":
        return _dot(eqn, inputs, lanes, width, folds)
    if (
        name in _OWN_ROW
        and folds
        and (outputs := _in_own_row(eqn, inputs, lanes, width)) is not None
    ):
        return outputs
    if name not in _CHANGES:
        return None
    data, changes = _CHANGES[name](eqn, width)
    # The other operands are indices or a fill value, which all trials must share.
    if any(own and i not in data for i, own in enumerate(lanes)):
        return None
    inputs = [with_lanes(v, avals[i], width) if i in data else v for i, v in enumerate(inputs)]
    if name.startswith("dynamic_"):
        inputs.append(jnp.zeros((), avals[-1].dtype))
    return bind(eqn, *inputs, **changes)


def _in_own_row(eqn: Any, inputs: list[Any], lanes: list[bool], width: int) -> Outputs:
    """Reads or writes one row of an array, where each trial has its own index."""
    aval, at = eqn.invars[0].aval, _OWN_ROW[eqn.primitive.name]
    part = (eqn.outvars[0] if at == 1 else eqn.invars[1]).aval.shape
    if not aval.ndim or part != (1, *aval.shape[1:]) or not lanes[at]:
        return None
    # A shared array is not worth copying for each trial.
    if not lanes[0] or aval.size * width >= 2**31 or not isinstance(aval.dtype, np.dtype):
        return None
    array = inputs[0]
    index = jnp.clip(inputs[at], 0, len(array) - 1).astype(jnp.int32)
    if at == 2:
        new = jnp.broadcast_to(with_lanes(inputs[1], eqn.invars[1].aval, width), array.shape)
        rows = lax.broadcasted_iota(jnp.int32, array.shape, 0)
        return [lax.select(rows == jnp.broadcast_to(index, array.shape), new, array)]
    # A flat gather keeps XLA from transposing.
    size = array.size // len(array)
    places = lax.iota(jnp.int32, size).reshape(-1, width) + size * index[None]
    row = array.ravel().at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)
    return [row.reshape(*part, width)]


def _dot(eqn: Any, inputs: list[Array], lanes: list[bool], width: int, folds: bool) -> Outputs:
    summed, batch = eqn.params["dimension_numbers"]
    avals, out = [var.aval for var in eqn.invars], eqn.outvars[0].aval
    free = [
        [axis for axis in range(aval.ndim) if axis not in (*s, *b)]
        for aval, s, b in zip(avals, summed, batch, strict=True)
    ]
    sizes = [math.prod(a.shape[i] for i in axes) for a, axes in zip(avals, free, strict=True)]
    if not all(lanes) and summed[0] and sizes[lanes.index(False)] > SMALL_PRODUCT:
        if lanes[1]:  # One matrix product for the whole tile.
            return bind(eqn, *inputs)
        (product,) = bind(eqn, *inputs[::-1], dimension_numbers=(summed[::-1], batch[::-1]))
        first, moved = len(batch[0]), len(free[1])
        last = range(out.ndim - moved, out.ndim)
        return [jnp.moveaxis(product, range(first, first + moved), last)]
    if min(sizes) > SMALL_PRODUCT or out.dtype.itemsize < 4:
        return None

    # With a vector on one side, a product reads each entry once in any case.
    def spread(side: int) -> Array:
        array = with_lanes(inputs[side], avals[side], width).astype(out.dtype)
        array = array.transpose(*summed[side], *batch[side], *free[side], array.ndim - 1)
        start = len(summed[0]) + len(batch[0]) + (0 if side else len(free[0]))
        return lax.expand_dims(array, range(start, start + len(free[1 - side])))

    terms, axes = spread(0) * spread(1), tuple(range(len(summed[0])))
    return [fold(lax.add, terms, axes) if folds and axes else terms.sum(axes, out.dtype)]


# The operands that hold data, and the parameters to change.
_Change = tuple[Sequence[int], dict[str, Any]]


def _reshape(eqn: Any, width: int) -> _Change:
    order = eqn.params["dimensions"]
    order = None if order is None else (*order, len(order))
    return [0], {"new_sizes": (*eqn.params["new_sizes"], width), "dimensions": order}


def _slice(eqn: Any, width: int) -> _Change:
    ends = {"start_indices": 0, "limit_indices": width, "strides": 1}
    return [0], {k: (*eqn.params[k], v) for k, v in ends.items() if eqn.params[k] is not None}


def _gather(eqn: Any, width: int) -> _Change:
    numbers = eqn.params["dimension_numbers"]
    numbers = numbers._replace(offset_dims=(*numbers.offset_dims, eqn.outvars[0].aval.ndim))
    return [0], {"dimension_numbers": numbers, "slice_sizes": (*eqn.params["slice_sizes"], width)}


def _scatter(eqn: Any, width: int) -> _Change:
    numbers = eqn.params["dimension_numbers"]
    window = (*numbers.update_window_dims, eqn.invars[2].aval.ndim)
    return [0, 2], {"dimension_numbers": numbers._replace(update_window_dims=window)}


def _append(name: str, entry: Callable[[Any, int], Any]) -> Callable[[Any, int], _Change]:
    return lambda eqn, width: ([0], {name: (*eqn.params[name], entry(eqn.invars[0].aval, width))})


_CHANGES: dict[str, Callable[[Any, int], _Change]] = {
    "dynamic_slice": _append("slice_sizes", lambda _, width: width),
    "dynamic_update_slice": lambda *_: ([0, 1], {}),
    "gather": _gather,
    "pad": _append("padding_config", lambda *_: (0, 0, 0)),
    "reshape": _reshape,
    "slice": _slice,
    "tile": _append("reps", lambda *_: 1),
    "transpose": _append("permutation", lambda aval, _: aval.ndim),
} | dict.fromkeys(("scatter", "scatter-add", "scatter-max", "scatter-min"), _scatter)
_CHANGES |= dict.fromkeys(_UNCHANGED, lambda eqn, _: (range(len(eqn.invars)), {}))
