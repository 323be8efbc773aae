"""A kernel's arguments, and the copies between their rows and the lanes of a tile."""

import itertools

from sgm_jax._native._emitter import Emitter
from sgm_jax._native._graph import SMALL, Block, Program, Var
from sgm_jax._native._ir import I64, Reg
from sgm_jax._native._storage import Buffer, Table


class Rows:
    """``%arrays`` points to the program's inputs and outputs, and ``%rows`` is their length."""

    def __init__(self, emitter: Emitter, program: Program) -> None:
        self._emitter, self._code, self._mapped = emitter, emitter.code, program.mapped
        self.count = Reg(emitter.code, "%rows", I64)
        variables = (*program.shared, *program.mapped, *program.each.outputs)
        arrays = map(self._argument, itertools.count(), variables)
        for var in program.shared:
            emitter.hold(var, next(arrays))
        self._inputs, self._outputs = [next(arrays) for _ in program.mapped], list(arrays)

    def _argument(self, number: int, var: Var) -> Buffer:
        pointer = self._code.emit(f"getelementptr i8*, i8** %arrays, i64 {number}")
        base = self._code.emit(f"load i8*, i8** {pointer}")
        return Buffer(self._code, base, 0, var.size, var.dtype, 1)

    def load(self, first: Reg) -> Reg:
        """Read the tile that begins at row ``first``. Returns each lane's row, or -1 for none."""
        code, emitter, lanes = self._code, self._emitter, self._emitter.lanes
        if lanes == 1:
            for var, array in zip(self._mapped, self._inputs, strict=True):
                emitter.hold(var, array.skipping(first * var.size))
            return first
        rows = code.numbers(range(lanes)) + first
        code.active = rows < self.count
        read = code.active.where(rows, first)  # The idle lanes repeat a real row.
        for var, array in zip(self._mapped, self._inputs, strict=True):
            if var.size <= SMALL:
                places = (read * var.size + entry for entry in range(var.size))
                emitter.stored[var] = Table(code, [*map(array.load, places)])
                continue
            emitter.stored[var] = tile = emitter.scratch.take(var.size, var.dtype, lanes)
            with code.counted(0, var.size) as entry:
                tile.store(entry, array.load(read * var.size + entry))
        return code.active.where(rows, -1)

    def finish(self, block: Block, rows: Reg) -> None:
        """Run ``block``, and write each lane of its outputs to its row."""
        code, emitter, lanes = self._code, self._emitter, self._emitter.lanes
        outputs = [pair for pair in zip(block.outputs, self._outputs, strict=True) if pair[0].size]
        if lanes == 1:
            with emitter.run(block):
                emitter.write([(var, array.skipping(rows * var.size)) for var, array in outputs])
            return
        tiles = [(var, emitter.scratch.take(var.size, var.dtype, lanes)) for var, _ in outputs]
        with emitter.run(block):
            emitter.write(tiles)
        places = emitter.scratch.take(1, I64, lanes)
        places.store(0, rows)
        with code.counted(0, lanes) as lane, code.when((row := places.numbers().load(lane)) >= 0):
            for (var, tile), (_, array) in zip(tiles, outputs, strict=True):
                for (entry,), _ in emitter.sweeps.each((var.size,)):
                    array.store(row * var.size + entry, tile.numbers().load(lane + entry * lanes))

    def one_by_one(self, block: Block) -> None:
        """Run ``block`` on each tile in turn."""
        with self._code.counted(0, self.count, self._emitter.lanes) as first:
            self._emitter.spend(block.work())
            self.finish(block, self.load(first))
