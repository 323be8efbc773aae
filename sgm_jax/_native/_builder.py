"""Builds a `Program`, and simplifies it on the way.

An operation that is there already is not repeated, one on constants is folded, and one that no
pass of a loop changes is placed before the loop.
"""

import functools
import math
import operator
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np

from sgm_jax._native._graph import SMALL, Axis, Block, Loop, Op, Program, Var, last_long
from sgm_jax._native._ir import BOOL, I64

_TESTS = {name: getattr(operator, name) for name in ("eq", "ne", "lt", "le", "gt", "ge")}
_FOLDED: dict[str, Callable[..., Any]] = _TESTS | {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "neg": np.negative,
    "max": np.maximum,
    "min": np.minimum,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "not": np.invert,
}
_NEUTRAL = {"add": 0, "mul": 1}
Body = Callable[[list[Var]], Sequence[Var]]


class _Level:
    """A block under construction, whether it ``repeats``, and the values that it has."""

    def __init__(self, repeats: bool, facts: dict[Var, Var]) -> None:
        self.block, self.repeats = Block(), repeats
        self.values: dict[Hashable, Var] = {}
        self.facts = facts  # Conditions that hold wherever this block runs.


class Builder:
    def __init__(self, by_entries: bool) -> None:
        self._levels = [_Level(False, {}), _Level(True, {})]
        self.program = Program([], [], [], self._levels[0].block, self._levels[1].block, by_entries)
        self._constants: dict[Hashable, Var] = {}

    def constant(self, value: Any, dtype: np.dtype, shape: tuple[int, ...] = ()) -> Var:
        """An array with ``value`` in every entry."""
        if (var := self._constants.get(key := (value or str(value), dtype, shape))) is None:
            with np.errstate(all="ignore"):
                number = np.asarray(value).astype(dtype).item()
            var = self._constants[key] = Var(shape, dtype, const=number)
        return var

    def array(self, value: np.ndarray) -> Var:
        """A constant array, which the kernel gets as one more input."""
        if value.size <= 1:
            return self.constant(value.item() if value.size else 0, value.dtype, value.shape)
        self.program.constants.append(np.array(value, order="C"))
        self.program.shared.append(var := Var(value.shape, value.dtype))
        return var

    def add(
        self, name: str, inputs: Sequence[Var], shape: tuple[int, ...], dtype: np.dtype, param: Any
    ) -> Var:
        if 0 in shape:
            return self.constant(0, dtype, shape)
        depth = max([var.depth for var in inputs], default=0)
        key = (name, shape, dtype, param, *inputs)
        for level in self._levels[depth:]:
            if (var := level.values.get(key)) is not None:
                return var
        depth = self._place(depth)
        level, var = self._levels[depth], Var(shape, dtype, depth)
        level.block.ops.append(Op(name, inputs, (var,), param))
        level.values[key] = var
        return var

    def assume(self, condition: Var) -> None:
        """Take ``condition`` to hold in the rest of the present block."""
        if condition.const is None:
            self._levels[-1].facts[condition] = self.constant(True, BOOL)

    def _place(self, depth: int) -> int:
        """The outermost block from ``depth`` on that is outside a loop, or else the present one."""
        levels = self._levels
        while depth + 1 < len(levels) and not levels[depth + 1].repeats:
            depth += 1
        return depth

    def apply(self, name: str, *values: Any, dtype: Any = None, param: Any = None) -> Var:
        """An entrywise operation. Python numbers take the type of the last `Var` among them."""
        like = next(v for v in reversed(values) if type(v) is Var).dtype
        facts = self._levels[-1].facts
        inputs = [facts.get(v, v) if type(v) is Var else self.constant(v, like) for v in values]
        dtype = dtype or (BOOL if name in _TESTS else like)
        shape = inputs[0].shape
        if any([var.shape != shape for var in inputs]):  # noqa: C419
            shape = np.broadcast_shapes(*(var.shape for var in inputs))
        if shape:  # What is the same in all entries is worked out once.
            scalars = [self._scalar(var) for var in inputs]
            if None not in scalars:
                return self.broadcast(self.apply(name, *scalars, dtype=dtype, param=param), shape)
            inputs = [s or self.broadcast(v, shape) for s, v in zip(scalars, inputs, strict=True)]
        if (simpler := self._simplified(name, inputs, dtype)) is not None:
            return self.broadcast(simpler, shape)
        return self.add(name, inputs, shape, dtype, param)

    def _scalar(self, var: Var) -> Var | None:
        """The scalar that is in every entry of ``var``, if there is one."""
        if not var.shape:
            return var
        if var.const is not None:
            return self.constant(var.const, var.dtype)
        spread = var.op and var.op.name == "view" and not var.op.inputs[0].shape
        return var.op.inputs[0] if spread else None

    def _simplified(self, name: str, inputs: list[Var], dtype: np.dtype) -> Var | None:
        first, last = inputs[0], inputs[-1]
        if name == "convert":
            if first.dtype == dtype:
                return first
            exact = first.const is not None and (dtype.kind == "f" or first.dtype.kind != "f")
            return self.constant(first.const, dtype) if exact else None
        if name == "select":
            settled = first.const is not None or inputs[1] is last
            return (inputs[1] if first.const else last) if settled else None
        if name in _FOLDED and first.const is not None and last.const is not None:
            with np.errstate(all="ignore"):
                value = _FOLDED[name](*(var.dtype.type(var.const) for var in inputs))
            return self.constant(value.item(), dtype)
        for known, other in ((first, last), (last, first)):
            if known.const is None:
                continue
            if known.const == _NEUTRAL.get(name):
                return other
            if name in ("and", "or") and dtype == BOOL:
                return other if known.const == (name == "and") else known
        return None

    def convert(self, var: Var, dtype: np.dtype) -> Var:
        return var if var.dtype == dtype else self.apply("convert", var, dtype=dtype)

    def all_of(self, conditions: Sequence[Var]) -> Var:
        both = functools.partial(self.apply, "and")
        return functools.reduce(both, conditions, self.constant(True, BOOL))

    def iota(self, shape: tuple[int, ...], axis: int, dtype: np.dtype) -> Var:
        return self.add("iota", (), shape, dtype, axis)

    def view(self, var: Var, shape: tuple[int, ...], axes: Sequence[Axis], *moves: Var) -> Var:
        """``moves`` are scalars or of this ``shape``. They must keep the index within ``var``."""
        if var.const is not None:
            return self.constant(var.const, var.dtype, shape)
        axes = [_tidied(axis, shape, (var, *moves)) for axis in axes]
        if all(axis.moved_by is None for axis in axes):
            moves = ()
            if var.op and var.op.name == "view" and len(var.op.inputs) == 1:
                axes = [_composed(inner, axes) for inner in var.op.param]
                var = var.op.inputs[0]
            if shape == var.shape and all(
                axis == (Axis(i) if shape[i] > 1 else Axis(None)) for i, axis in enumerate(axes)
            ):
                return var
        return self.add("view", (var, *moves), shape, var.dtype, tuple(axes))

    def broadcast(self, var: Var, shape: tuple[int, ...], to: Sequence[int] | None = None) -> Var:
        """``var`` in a larger ``shape``. Its own axes go ``to`` these places, or come first."""
        if to is None and var.shape == shape:
            return var
        pairs = zip(range(len(shape)) if to is None else to, var.shape, strict=False)
        return self.view(var, shape, [Axis(axis if length > 1 else None) for axis, length in pairs])

    def reshape(self, var: Var, shape: tuple[int, ...]) -> Var:
        if var.const is not None:
            return self.constant(var.const, var.dtype, shape)
        if var.op and var.op.name == "reshape":
            var = var.op.inputs[0]
        if [n for n in shape if n != 1] != [n for n in var.shape if n != 1]:
            return self.add("reshape", (var,), shape, var.dtype, None)
        long = (axis for axis, length in enumerate(shape) if length != 1)
        return self.view(var, shape, [Axis(next(long) if n != 1 else None) for n in var.shape])

    def row(self, var: Var, number: Var, axis: int = 0) -> Var:
        """The part of ``var`` at index ``number`` of an axis, which must be in range."""
        shape = var.shape[:axis] + var.shape[axis + 1 :]
        return self.view(var, shape, _around(axis, len(shape)), number)

    def with_row(self, var: Var, number: Var, row: Var, axis: int = 0) -> Var:
        return self.update(var, row, _around(axis, len(row.shape)), number)

    def update(self, var: Var, part: Var, axes: Sequence[Axis], *moves: Var) -> Var:
        """``var``, with ``part`` where a view with these ``axes`` and scalar ``moves`` would be."""
        if not part.size:
            return var
        inputs = (var, part, *moves)
        shifted = (a._replace(moved_by=a.moved_by and a.moved_by + 1) for a in axes)
        axes = tuple([_tidied(axis, part.shape, inputs) for axis in shifted])
        return self.add("update", inputs, var.shape, var.dtype, axes)

    def copy(self, var: Var) -> Var:
        """``var`` in memory of its own, so that what it was read from can be written in place."""
        if var.size <= SMALL:
            return var
        axes = list(map(Axis, range(len(var.shape))))
        return self.update(self.empty(var.shape, var.dtype), var, axes)

    def empty(self, shape: tuple[int, ...], dtype: np.dtype) -> Var:
        """An array whose entries will all be written before they are read."""
        if math.prod(shape) <= SMALL:
            return self.constant(0, dtype, shape)
        return self.add("empty", (), shape, dtype, None)

    def reduce(
        self, combine: str, axes: Sequence[int], *inputs: Var, along: int | None = None
    ) -> Var:
        """``along`` is the axis whose entries are adjacent in memory, if it is not the last."""
        whole, dtype = inputs[0].shape, inputs[0].dtype
        shape = tuple([length for axis, length in enumerate(whole) if axis not in axes])
        if (terms := math.prod(whole[axis] for axis in axes)) == 0:
            return self.constant(identity(combine, dtype), dtype, shape)
        if terms == 1:
            return self.reshape(self.apply("mul", *inputs) if inputs[1:] else inputs[0], shape)
        along = last_long(whole) if along is None else along
        return self.add("reduce", inputs, shape, dtype, (combine, tuple(sorted(axes)), along))

    def loop(self, go: Var, firsts: Sequence[Var], body: Body, trips: int | None) -> list[Var]:
        """``body`` maps the carries to the condition to go on, and to their next values."""
        if go.const is False:
            return list(firsts)
        depth = len(self._levels)
        carries = [Var(var.shape, var.dtype, depth) if var.size else var for var in firsts]
        self._levels.append(_Level(trips != 1, self._levels[-1].facts.copy()))
        go_on, *following = body(carries)
        block = self._levels.pop().block
        used = [i for i, var in enumerate(firsts) if var.size]
        block.outputs = [go_on, *(following[i] for i in used)]
        loop = Loop(block, [carries[i] for i in used], trips)
        inputs = [go, *(firsts[i] for i in used), *block.free(loop.carries)]
        # A loop of unknown length stays within its branch, which may be what makes it end.
        inner = (op.param.trips for op in block.walk() if op.name == "loop")
        movable = depth == 2 or (trips is not None and None not in inner)
        depth = self._place(max(var.depth for var in inputs)) if movable else depth - 1
        results = {i: Var(firsts[i].shape, firsts[i].dtype, depth) for i in used}
        self._levels[depth].block.ops.append(Op("loop", inputs, list(results.values()), loop))
        return [results.get(i, var) for i, var in enumerate(firsts)]

    def counted(
        self, trips: int, firsts: Sequence[Var], body: Callable[..., Sequence[Var]], most: int = 1
    ) -> list[Var]:
        """The carries after ``body(i, carries)`` for each i. At ``most`` so many are unrolled."""
        if trips <= most:
            for i in range(trips):
                firsts = body(self.constant(i, I64), firsts)
            return list(firsts)

        def turn(carries: list[Var]) -> list[Var]:
            following = self.apply("add", carries[0], 1)
            return [self.apply("lt", following, trips), following, *body(carries[0], carries[1:])]

        firsts = [self.constant(0, I64), *firsts]
        return self.loop(self.constant(True, BOOL), firsts, turn, trips)[1:]


def identity(combine: str, dtype: np.dtype) -> Any:
    """The result of a reduction of no entries."""
    if combine in ("max", "min"):
        if dtype.kind in "iu":
            return getattr(np.iinfo(dtype), "min" if combine == "max" else "max")
        return combine == "min" if dtype == BOOL else math.inf * (1 if combine == "min" else -1)
    return {"mul": 1, "and": -1}.get(combine, 0)


def _around(axis: int, others: int) -> list[Axis]:
    return [*map(Axis, range(axis)), Axis(None, moved_by=1), *map(Axis, range(axis, others))]


def _tidied(axis: Axis, shape: tuple[int, ...], inputs: Sequence[Var]) -> Axis:
    """``axis`` without the terms that are constant."""
    follows, stride, offset, moved_by = axis
    if moved_by is not None and inputs[moved_by].const is not None:
        offset, moved_by = offset + inputs[moved_by].const, None
    if follows is None or shape[follows] == 1:
        follows, stride = None, 1
    return Axis(follows, stride, offset, moved_by)


def _composed(inner: Axis, outer: Sequence[Axis]) -> Axis:
    if inner.follows is None:
        return inner
    follows, stride, offset, _ = outer[inner.follows]
    stride = 1 if follows is None else stride * inner.stride
    return Axis(follows, stride, inner.offset + inner.stride * offset)
