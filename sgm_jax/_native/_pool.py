"""Runs a loop that rows leave at different times, and stops paying for those that have left.

A pool of tiles goes through the loop together, a few passes at a time. In between, the rows that
still run move to the first tiles. All of them have then made the same number of passes, so what
depends only on that number, such as a step size, is worked out once for the whole pool.
"""

import dataclasses
import itertools
from collections.abc import Iterator

import numpy as np

from sgm_jax._native._emitter import Carry, Emitter
from sgm_jax._native._graph import SMALL, Block, Op, Var
from sgm_jax._native._ir import BOOL, I8, I64, Reg, Variable
from sgm_jax._native._rows import Rows
from sgm_jax._native._splitting import without_early_parts, without_schedule
from sgm_jax._native._storage import Buffer, aligned

_POOL_BYTES, _FEWEST_TILES, _MOST_TILES = 2**19, 8, 64
_GROUP_BYTES = 2**14  # Of tiles that take turns. They stay in the first-level cache.
_LARGEST_POOL = 2**26  # Bytes. To stay within them, a pool has even fewer tiles.
_FIRST_PASSES, _MOST_PASSES = 4, 64  # They grow, since most rows that stop do so early.
_LONG_PASS = 2**15  # Work. From here on, each pass looks for an interrupt.


def main_loop(emitter: Emitter, block: Block) -> Op | None:
    """The costliest loop that lanes leave at different times."""
    loops = [op for op in block.ops if op.name == "loop" and op.param.trips is None]
    return max(filter(emitter.diverges, loops), key=lambda op: op.param.body.work(), default=None)


class Pool:
    """Writes ``block``, with its loop ``op`` run in pools.

    Each tile has a frame in memory for all that lasts from one pass to the next.
    """

    def __init__(self, emitter: Emitter, rows: Rows, block: Block, op: Op) -> None:
        split = block.ops.index(op)
        op, self._counters, self._schedule = without_schedule(op)
        self._work = op.param.body.work()
        op, self._early = without_early_parts(op)
        self._emitter, self._code, self._rows, self._op = emitter, emitter.code, rows, op
        self._tables = {
            var: emitter.scratch.take(_MOST_PASSES * var.size, var.dtype, 1)
            for var in self._schedule.outputs[len(self._counters) :]
        }
        self._carries = op.param.carries
        self._firsts = op.inputs[1 : 1 + len(self._carries)]
        self._after = Block(block.ops[split + 1 :], block.outputs)
        later = (*op.inputs[1 + len(self._carries) :], *self._after.free(op.outputs))
        self._fixed = [var for var in dict.fromkeys(later) if var.depth]
        self._before = Block(block.ops[:split], [op.inputs[0], *self._firsts, *self._fixed])
        self._going, self._row = Var((), BOOL), Var((), I64)
        self._going.varies = self._row.varies = True
        between = (var for part in self._early for var in part.outputs)
        self._lay_out([self._going, self._row, *self._carries, *self._fixed, *between])

    def _lay_out(self, variables: list[Var]) -> None:
        """Numbers of one size lie together, so that a few loops can move a row."""
        emitter, size = self._emitter, 0
        self._places: dict[Var, Buffer] = {}
        self._parts: list[Buffer] = []

        def kind(var: Var) -> tuple[bool, int]:
            return var.varies, var.dtype.itemsize

        for (_, itemsize), group in itertools.groupby(sorted(variables, key=kind), kind):
            start = size = aligned(size)
            for var in group:
                width = emitter.width(var)
                self._places[var] = Buffer(self._code, "", size, var.size, var.dtype, width)
                size += var.size * itemsize * width
            entries = (size - start) // (itemsize * width)
            self._parts.append(
                Buffer(self._code, "", start, entries, np.dtype(f"i{itemsize}"), width)
            )
        self._stride = aligned(size)
        tiles = min(max(_POOL_BYTES // self._stride, _FEWEST_TILES), _MOST_TILES)
        self._tiles = max(min(tiles, _LARGEST_POOL // self._stride), 1)
        self._group = max(_GROUP_BYTES // self._stride, 1)
        self._start = emitter.scratch.reserve(self._tiles * self._stride)

    def _in_tile(self, tile: Reg, place: Buffer) -> Buffer:
        offset, base = tile * self._stride + self._start, self._emitter.scratch.base
        base = self._code.named(f"getelementptr i8, i8* {base}, {offset}")
        return dataclasses.replace(place, base=base)

    def _frame(self, tile: Reg) -> dict[Var, Buffer]:
        return {var: self._in_tile(tile, place) for var, place in self._places.items()}

    def write(self) -> None:
        code, lanes = self._code, self._emitter.lanes
        with code.counted(0, self._rows.count, self._tiles * lanes) as first:
            tiles = self._tiles_for(self._rows.count - first).at_most(self._tiles)
            with code.counted(0, tiles) as tile:
                self._begin(self._frame(tile), first + tile * lanes)
            self._drain(tiles)
            with code.counted(0, tiles) as tile:
                self._end(self._frame(tile))

    def _tiles_for(self, rows: Reg) -> Reg:
        return (rows + (self._emitter.lanes - 1)) / self._emitter.lanes

    def _begin(self, frame: dict[Var, Buffer], first: Reg) -> None:
        emitter = self._emitter
        emitter.spend(self._before.work())
        frame[self._row].store(0, self._rows.load(first))
        with emitter.run(self._before):
            places = map(frame.__getitem__, (*self._carries, *self._fixed))
            emitter.write(list(zip((*self._firsts, *self._fixed), places, strict=True)))
            frame[self._going].store(0, self._code.active & emitter.read(self._op.inputs[0]))

    def _end(self, frame: dict[Var, Buffer]) -> None:
        self._emitter.spend(self._after.work())
        names = zip((*self._op.outputs, *self._fixed), (*self._carries, *self._fixed), strict=True)
        for var, place in names:
            self._emitter.hold(var, frame[place])
        rows = frame[self._row].load(0)
        self._code.active = rows >= 0
        self._rows.finish(self._after, rows)

    def _drain(self, tiles: Reg) -> None:
        code, zero = self._code, self._code.constant(0, I64)
        used, done = code.variable(tiles), code.variable(zero)
        counters = [self._emitter.variables(first, 1) for first in self._counters.values()]
        with code.repeat() as go_on_if:
            passes = (done.get() / 2 + _FIRST_PASSES).at_most(_MOST_PASSES)
            done.set(done.get() + passes)
            self._tabulate(counters, passes)
            running = code.variable(zero)
            with code.counted(0, used.get(), self._group) as first:
                last = (first + self._group).at_most(used.get())
                running.set(running.get() + self._advance(first, last, passes))
            go_on_if(running.get() > 0)
            needed = self._tiles_for(running.get())
            with code.when(needed * 8 <= used.get() * 7):
                self._pack(needed, used.get())
                used.set(needed)

    def _tabulate(self, counters: list[list[Variable]], passes: Reg) -> None:
        emitter = self._emitter
        with self._code.counted(0, passes) as turn:
            emitter.bind(list(self._counters), counters)
            with emitter.run(self._schedule):
                for var, table in self._tables.items():
                    for entry, reg in enumerate(emitter.table(var)):
                        table.store(turn * var.size + entry, reg)
                for counter, var in zip(counters, self._schedule.outputs, strict=False):
                    for variable, reg in zip(counter, emitter.table(var), strict=True):
                        variable.set(reg)

    def _advance(self, first: Reg, last: Reg, passes: Reg) -> Reg:
        """Take a group of tiles through so many passes. Returns how many rows want more.

        They take turns, so that the processor can begin the next while one waits for a result.
        """
        code, emitter, zero = self._code, self._emitter, self._code.constant(0, I64)
        if (work := self._work * self._group) < _LONG_PASS:
            emitter.spend(work * _MOST_PASSES)
        done, running = code.variable(zero), code.variable(zero)
        with code.repeat() as go_on_if:
            if work >= _LONG_PASS:
                emitter.spend(work)
            for var, table in self._tables.items():
                emitter.hold(var, table.skipping(done.get() * var.size))
            known = [*self._fixed]
            for part in self._early:
                for frame in self._running(first, last, [*known, *self._carries]):
                    with emitter.run(part):
                        emitter.write([(var, frame[var]) for var in part.outputs])
                known += part.outputs
            running.set(0)
            for frame in self._running(first, last, known):
                running.set(running.get() + self._pass(frame, code.active).count())
            done.set(done.get() + 1)
            go_on_if((running.get() > 0) & (done.get() < passes))
        return running.get()

    def _running(self, first: Reg, last: Reg, known: list[Var]) -> Iterator[dict[Var, Buffer]]:
        """A loop over the frames of the tiles that still run, with their ``known`` values held."""
        with self._code.counted(first, last) as tile:
            frame = self._frame(tile)
            with self._code.when((go := frame[self._going].load(0)).any()):
                self._code.active = go
                for var in known:
                    self._emitter.hold(var, frame[var])
                yield frame

    def _pass(self, frame: dict[Var, Buffer], go: Reg) -> Reg:
        code, emitter = self._code, self._emitter
        carries: list[Carry] = [
            frame[var]
            if var.size > SMALL
            else [code.variable(frame[var].load(entry)) for entry in range(var.size)]
            for var in self._carries
        ]
        go = emitter.turn(self._op, carries, go)
        for var, carry in zip(self._carries, carries, strict=True):
            for entry, variable in enumerate(carry if isinstance(carry, list) else ()):
                frame[var].store(entry, variable.get())
        frame[self._going].store(0, go)
        return go

    def _pack(self, needed: Reg, used: Reg) -> None:
        """Swap each running row beyond the ``needed`` tiles with a stopped one within them."""
        code, lanes = self._code, self._emitter.lanes

        def runs(slot: Reg) -> Reg:
            flags = self._in_tile(slot / lanes, self._places[self._going])
            return dataclasses.replace(flags.numbers(), dtype=I8).load(slot % lanes).ne(0)

        front = code.variable(code.constant(-1, I64))
        with code.counted(needed * lanes, used * lanes) as back, code.when(runs(back)):
            with code.repeat() as go_on_if:
                front.set(front.get() + 1)
                go_on_if(runs(front.get()))
            slots = (back, front.get())
            for part in self._parts:
                source, target = (self._in_tile(slot / lanes, part).numbers() for slot in slots)
                with code.counted(0, part.size) as entry:
                    if part.width == 1:  # It is stale in a tile whose rows have all stopped.
                        target.store(entry, source.load(entry))
                        continue
                    i, j = (entry * lanes + slot % lanes for slot in slots)
                    moved = source.load(i)
                    source.store(i, target.load(j))
                    target.store(j, moved)
