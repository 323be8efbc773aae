"""JAX's primitives that move entries, as views and updates.

Every index that comes from data passes through `_clamped`, so no input reaches outside an array.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import lax

from sgm_jax._native._arithmetic import Rule, result
from sgm_jax._native._builder import Builder
from sgm_jax._native._graph import Axis, Unsupported, Var
from sgm_jax._native._ir import I64, U64


def _clamped(g: Builder, index: Var, last: int) -> Var:
    if last == 0:
        return g.constant(0, I64)
    if index.dtype == U64:
        index = g.apply("min", index, last)
    return g.apply("min", g.apply("max", g.convert(index, I64), 0), last)


def _is_within(g: Builder, index: Var, last: int) -> Var:
    return g.apply("le", g.convert(g.convert(index, I64), U64), last)


def part(g: Builder, x: Var, axis: int, start: int, length: int) -> Var:
    shape = (*x.shape[:axis], length, *x.shape[axis + 1 :])
    return g.view(x, shape, [Axis(i, 1, start * (i == axis)) for i in range(len(shape))])


def transposed(g: Builder, x: Var, order: Sequence[int]) -> Var:
    return g.broadcast(x, tuple([x.shape[i] for i in order]), np.argsort(order).tolist())


def _zeros(g: Builder, eqn: Any) -> Var:
    shape, dtype = result(eqn)
    return g.constant(0, dtype, shape)


def _reshape(g: Builder, eqn: Any, x: Var) -> Var:
    order = eqn.params.get("dimensions") if eqn.primitive.name == "reshape" else None
    return g.reshape(x if order is None else transposed(g, x, order), result(eqn)[0])


def _slice(g: Builder, eqn: Any, x: Var) -> Var:
    starts, strides = eqn.params["start_indices"], eqn.params["strides"] or itertools.repeat(1)
    return g.view(x, result(eqn)[0], list(map(Axis, itertools.count(), strides, starts)))


def _reverse(g: Builder, eqn: Any, x: Var) -> Var:
    turned = eqn.params["dimensions"]
    axes = [Axis(i, -1, n - 1) if i in turned else Axis(i) for i, n in enumerate(x.shape)]
    return g.view(x, x.shape, axes)


def _split(g: Builder, eqn: Any, x: Var) -> list[Var]:
    axis = eqn.params["axis"]
    sizes = [int(size) for size in eqn.params.get("sizes", [1] * x.shape[axis])]
    parts = zip(itertools.accumulate(sizes, initial=0), sizes, eqn.outvars, strict=False)
    return [g.reshape(part(g, x, axis, at, size), var.aval.shape) for at, size, var in parts]


def _concatenate(g: Builder, eqn: Any, *parts: Var) -> Var:
    (shape, dtype), start = result(eqn), 0
    axis, whole = eqn.params.get("dimension", eqn.params.get("axis")), g.empty(shape, dtype)
    if eqn.primitive.name == "stack":
        parts = tuple([g.reshape(v, (*shape[:axis], 1, *shape[axis + 1 :])) for v in parts])
    if len(parts) == 1:
        return parts[0]
    for own in parts:
        whole = g.update(whole, own, [Axis(i, 1, start * (i == axis)) for i in range(len(shape))])
        start += own.shape[axis]
    return whole


def _tile(g: Builder, eqn: Any, x: Var) -> Var:
    doubled = tuple(itertools.chain(*zip(eqn.params["reps"], x.shape, strict=True)))
    return g.reshape(g.broadcast(x, doubled, range(1, len(doubled), 2)), result(eqn)[0])


def padded(g: Builder, x: Var, fill: Var, config: Sequence[Sequence[int]]) -> Var:
    """``config`` has the entries to add before, after and between, for each axis."""
    shape, axes = [], []
    for axis, (low, high, between) in enumerate(config):
        low, step, n = int(low), int(between) + 1, x.shape[axis]
        shape.append(low + int(high) + max(step * (n - 1) + 1, 0))
        first, end = max(-(low // step), 0), min(-((low - shape[-1]) // step), n)
        x = part(g, x, axis, first, max(end - first, 0))
        axes.append(Axis(axis, step, low + first * step))
    return x if x.shape == tuple(shape) else g.update(g.broadcast(fill, tuple(shape)), x, axes)


def _window(g: Builder, x: Var, shape: Sequence[int], starts: Sequence[Var]) -> tuple[Any, ...]:
    """The axes and the moves of a part of ``x``."""
    moves = [
        _clamped(g, *own) for own in zip(starts, np.subtract(x.shape, shape).tolist(), strict=True)
    ]
    return [Axis(i, moved_by=i + 1) for i in range(len(shape))], *moves


def _dynamic_slice(g: Builder, eqn: Any, x: Var, *starts: Var) -> Var:
    shape, _ = result(eqn)
    return g.view(x, shape, *_window(g, x, shape, starts))


def _dynamic_update(g: Builder, eqn: Any, x: Var, new: Var, *starts: Var) -> Var:
    return g.update(x, new, *_window(g, x, new.shape, starts))


def _column(g: Builder, indices: Var, number: int) -> Var:
    return g.reshape(part(g, indices, len(indices.shape) - 1, number, 1), indices.shape[:-1])


def _gather(g: Builder, eqn: Any, x: Var, indices: Var) -> Var:
    numbers, sizes, (shape, dtype) = (
        eqn.params["dimension_numbers"],
        eqn.params["slice_sizes"],
        result(eqn),
    )
    if 0 in shape:
        return g.constant(0, dtype, shape)
    batch = [axis for axis in range(len(shape)) if axis not in numbers.offset_dims]
    paired = dict(
        zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True)
    )
    offsets = iter(numbers.offset_dims)
    axes = [
        Axis(batch[paired[axis]])
        if axis in paired
        else Axis(None if axis in numbers.collapsed_slice_dims else next(offsets))
        for axis in range(len(x.shape))
    ]
    moves, within = [], []
    for number, axis in enumerate(numbers.start_index_map):
        index, last = _column(g, indices, number), x.shape[axis] - sizes[axis]
        move = _clamped(g, index, last)
        moves.append(g.reshape(move, ()) if move.size == 1 else g.broadcast(move, shape, batch))
        within.append(g.broadcast(_is_within(g, index, last), shape, batch))
        axes[axis] = axes[axis]._replace(moved_by=len(moves))
    found = g.view(x, shape, axes, *moves)
    if eqn.params["mode"] != lax.GatherScatterMode.FILL_OR_DROP:
        return found
    if not isinstance(eqn.outvars[0].aval.dtype, np.dtype):
        raise Unsupported("it fills in random keys")
    return g.apply("select", g.all_of(within), found, g.constant(eqn.params["fill_value"], dtype))


def _scatter(combine: str | None) -> Rule:
    """A loop over the updates. One that is out of range is dropped, unless the mode is to clip."""

    def rule(g: Builder, eqn: Any, x: Var, indices: Var, updates: Var) -> Var:
        if combine is None and getattr(eqn.params["update_jaxpr"], "eqns", None):
            raise Unsupported("it scatters with a function of its own")
        if not (x.size and updates.size):
            return x
        numbers = eqn.params["dimension_numbers"]
        window, batch = numbers.update_window_dims, indices.shape[:-1]
        shape, count = tuple([updates.shape[axis] for axis in window]), math.prod(batch)
        order = [axis for axis in range(len(updates.shape)) if axis not in window]
        rows = g.reshape(transposed(g, updates, [*order, *window]), (count, *shape))
        starts = {
            a: _column(g, indices, i) for i, a in enumerate(numbers.scatter_dims_to_operand_dims)
        }
        pairs = zip(
            numbers.operand_batching_dims, numbers.scatter_indices_batching_dims, strict=True
        )
        starts |= {axis: g.iota(batch, paired, I64) for axis, paired in pairs}
        flat, own = (
            (*numbers.inserted_window_dims, *numbers.operand_batching_dims),
            itertools.count(),
        )
        axes = [Axis(None if axis in flat else next(own)) for axis in range(len(x.shape))]
        moves, within = [], []
        for axis, index in starts.items():
            follows = axes[axis].follows
            last = x.shape[axis] - (1 if follows is None else shape[follows])
            index = g.reshape(index, (count,))
            moves.append(g.broadcast(_clamped(g, index, last), (count,)))
            within.append(_is_within(g, index, last))
            axes[axis] = axes[axis]._replace(moved_by=len(moves))
        clips = eqn.params["mode"] == lax.GatherScatterMode.CLIP
        kept = g.broadcast(g.all_of([] if clips else within), (count,))

        def write(i: Var, carries: list[Var]) -> list[Var]:
            (x,), at, new = carries, [g.row(move, i) for move in moves], g.row(rows, i)
            old = g.view(x, shape, axes, *at)
            new = g.apply(
                "select", g.row(kept, i), g.apply(combine, old, new) if combine else new, old
            )
            return [g.update(x, g.copy(new), axes, *at)]

        return g.counted(count, [x], write, most=2)[0]

    return rule


RULES: dict[str, Rule] = {
    **{f"scatter-{name}": _scatter(name) for name in ("add", "sub", "mul", "min", "max")},
    "broadcast_in_dim": lambda g, eqn, x: g.broadcast(
        x, result(eqn)[0], eqn.params["broadcast_dimensions"]
    ),
    "concatenate": _concatenate,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "empty": _zeros,
    "empty2": _zeros,
    "gather": _gather,
    "iota": lambda g, eqn: g.iota(result(eqn)[0], eqn.params["dimension"], result(eqn)[1]),
    "pad": lambda g, eqn, x, fill: padded(g, x, fill, eqn.params["padding_config"]),
    "reshape": _reshape,
    "rev": _reverse,
    "scatter": _scatter(None),
    "slice": _slice,
    "split": _split,
    "squeeze": _reshape,
    "stack": _concatenate,
    "tile": _tile,
    "transpose": lambda g, eqn, x: transposed(g, x, eqn.params["permutation"]),
    "unstack": _split,
}
