"""Loops over the entries of arrays."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from sgm_jax._native._builder import identity
from sgm_jax._native._entrywise import OPERATIONS
from sgm_jax._native._graph import SMALL, Op, Var, last_long
from sgm_jax._native._ir import Code, Reg, Variable
from sgm_jax._native._storage import Index, Ramp, as_reg

_RUN = 32  # A long sum adds up runs of so many terms, then runs of those, to keep its error small.
_SHORTEST = 8  # A shorter axis is not worth vectors.
_MOST_ROWS = 8


class Entry(NamedTuple):
    """Where a loop is.

    The last vector of an axis overlaps the one before it, so that nothing is read out of bounds.
    Then ``fresh`` has the lanes that were not visited before.
    """

    at: tuple[Index, ...]
    fresh: Reg | None = None

    def moved(self, axis: int, index: Index, fresh: Reg | None = None) -> "Entry":
        return Entry((*self.at[:axis], index, *self.at[axis + 1 :]), fresh or self.fresh)


class Sweeps:
    """Writes loops over up to ``vector`` entries at once, and keep at most so many ``sums``."""

    def __init__(self, code: Code, vector: int, sums: int) -> None:
        self.code, self._vector, self._sums = code, vector, sums

    def each(self, shape: tuple[int, ...]) -> Iterator[Entry]:
        """Every entry. The body of a Python loop over these becomes the body of a compiled one."""
        if math.prod(shape) <= SMALL:
            return map(Entry, np.ndindex(shape))
        return self._nest(shape, range(len(shape)), last_long(shape), Entry((0,) * len(shape)))

    def _nest(
        self, shape: tuple[int, ...], axes: Sequence[int], along: int, entry: Entry
    ) -> Iterator[Entry]:
        if not axes:
            yield entry
            return
        axis = axes[0]
        width = self._width(shape, axis, along)
        for i in self._range(0, shape[axis], width, _is_small(shape, axes)):
            inner = entry.moved(axis, *self._entries(i, width, shape[axis]))
            yield from self._nest(shape, axes[1:], along, inner)

    def _width(self, shape: tuple[int, ...], axis: int, along: int) -> int:
        if axis != along or shape[axis] < _SHORTEST:
            return 1
        return min(self._vector, 1 << shape[axis].bit_length() - 1)

    def _range(
        self, start: Reg | int, stop: Reg | int, step: int, unroll: bool = False
    ) -> Iterator[Reg | int]:
        if isinstance(start, int) and isinstance(stop, int) and (unroll or stop - start <= step):
            yield from range(start, stop, step)
        else:
            with self.code.counted(start, stop, step) as i:
                yield i

    def _entries(self, i: Reg | int, width: int, length: int) -> tuple[Index, Reg | None]:
        if width == 1:
            return i, None
        ramp = Ramp(self.code, _least(i, length - width) if length % width else i, 1, width)
        return ramp, as_reg(self.code, ramp) >= i if length % width else None

    def reduce(
        self,
        reductions: Sequence[Op],
        read: Callable[[Var, tuple[Index, ...]], Reg],
        visit: Callable[[Entry], None],
        lanes: int,
    ) -> Iterator[tuple[Op, tuple[Index, ...], Reg]]:
        """Each entry of each result. All have the same axes, and every term is ``visit``ed."""
        code, shape, (_, axes, along) = (
            self.code,
            reductions[0].inputs[0].shape,
            reductions[0].param,
        )
        kept = [axis for axis in range(len(shape)) if axis not in axes]
        vector = self._width(shape, along, along)
        levels = [(a, s) for a in axes for s in _steps(shape[a], self._width(shape, a, along))]

        def total(rows: list[Entry], level: int, start: Reg | int, stop: Reg | int) -> list[Reg]:
            """For each row, the result of each reduction over a part of an axis."""
            (axis, step), pairs = levels[level], [(row, op) for row in rows for op in reductions]
            sums = [
                code.variable(_neutral(code, op), max(vector, lanes * op.outputs[0].varies))
                for _, op in pairs
            ]
            for i in self._range(start, stop, step, _is_small(shape, axes[axes.index(axis) :])):
                if level + 1 < len(levels) and levels[level + 1][0] == axis:
                    parts = total(rows, level + 1, i, _least(i + step, shape[axis]))
                else:
                    index, fresh = self._entries(i, step, shape[axis])
                    here = [Entry(row.at, row.fresh).moved(axis, index, fresh) for row in rows]
                    if level + 1 == len(levels):
                        add_terms(here, sums)
                        continue
                    parts = total(here, level + 1, 0, shape[levels[level + 1][0]])
                for (_, op), own, part in zip(pairs, sums, parts, strict=True):
                    own.set(OPERATIONS[op.param[0]](part, own.get()))
            return [own.get() for own in sums]

        def add_terms(rows: list[Entry], sums: list[Variable]) -> None:
            for (row, op), own in zip(
                ((r, op) for r in rows for op in reductions), sums, strict=True
            ):
                old, (term, *factor) = own.get(), (read(var, row.at) for var in op.inputs)
                new = term.fma(factor[0], old) if factor else OPERATIONS[op.param[0]](term, old)
                own.set(new if row.fresh is None else row.fresh.where(new, old))
            for row in rows:
                visit(row)

        for rows in self._rows(shape, kept, along, reductions):
            results = iter(total([Entry(row.at) for row in rows], 0, 0, shape[axes[0]]))
            for row in rows:
                for op in reductions:
                    result = next(results)
                    while along in axes and vector > 1 and result.width > 1:
                        half = result.width // 2
                        halves = (result.pick(range(i, i + half)) for i in (0, half))
                        result = OPERATIONS[op.param[0]](*halves)
                    yield op, tuple(row.at[axis] for axis in kept), result

    def _rows(
        self, shape: tuple[int, ...], kept: list[int], along: int, reductions: Sequence[Op]
    ) -> Iterator[list[Entry]]:
        """The entries of a result, a few at a time. A product then loads its vector less often."""
        origin = Entry((0,) * len(shape))
        if reductions[0].outputs[0].size <= SMALL:
            whole = [length if axis in kept else 1 for axis, length in enumerate(shape)]
            yield list(map(Entry, np.ndindex(*whole)))
            return
        axis = max(reversed(kept), key=lambda axis: min(shape[axis], _MOST_ROWS))
        length, width = shape[axis], self._width(shape, axis, along)
        products = all(len(op.inputs) == 2 for op in reductions)
        most = min(self._sums // len(reductions), _MOST_ROWS) if products else 1
        vectors = -(-length // width)
        size = min(-(-vectors // -(-vectors // max(most, 1))) * width, length)
        starts = [min(start, size - width) for start in range(0, size, width)]
        for entry in self._nest(shape, [a for a in kept if a != axis], along, origin):
            for i in self._range(0, length, size):
                first = _least(i, length - size) if length % size else i
                indices = (first + start for start in starts)
                yield [
                    entry.moved(axis, Ramp(self.code, j, 1, width) if width > 1 else j)
                    for j in indices
                ]


def _is_small(shape: tuple[int, ...], axes: Sequence[int]) -> bool:
    return math.prod(shape[axis] for axis in axes) <= SMALL


def _steps(length: int, width: int) -> list[int]:
    """The step of each loop in a nest over one axis, from the outermost in."""
    return [*_steps(length, width * _RUN), width] if length > 1.5 * _RUN * width else [width]


def _least(i: Reg | int, limit: int) -> Reg | int:
    return min(i, limit) if isinstance(i, int) else i.at_most(limit)


def _neutral(code: Code, op: Op) -> Reg:
    return code.constant(identity(op.param[0], op.outputs[0].dtype), op.outputs[0].dtype)
