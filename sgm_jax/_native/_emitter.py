"""Writes the code of a block, stage by stage.

Lanes may disagree on whether to take a branch or to go on with a loop. The body then runs while any
active lane needs it, and its writes are masked, so each lane gets its own result.
"""

import collections
import contextlib
import dataclasses
import functools
import itertools
import operator
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import TypeAlias

from sgm_jax._native._entrywise import CASTS, OPERATIONS
from sgm_jax._native._graph import SMALL, Axis, Block, Op, Var
from sgm_jax._native._ir import Code, Reg, Variable
from sgm_jax._native._schedule import Stage, loop_shape, schedule
from sgm_jax._native._storage import Buffer, Index, Scratch, Table, as_reg, flat
from sgm_jax._native._sweeps import Entry, Sweeps

At: TypeAlias = tuple[Index, ...]
Carry: TypeAlias = Buffer | list[Variable]  # Where a loop keeps a large array, or a small one.

_BRIEF_WORK = 2**20  # A loop that is known to take less need not look for an interrupt.


@dataclasses.dataclass
class Emitter:
    """The state of one kernel's code.

    Attributes:
        lanes: The width of a value that varies.
        spend: Writes the code that counts so much work, and now and then looks for an interrupt.
        stored: Where each value is. Any other is computed wherever it is read.
    """

    code: Code
    scratch: Scratch
    sweeps: Sweeps
    lanes: int
    spend: Callable[[int], None]
    stored: dict[Var, Buffer | Table] = dataclasses.field(default_factory=dict)

    def width(self, var: Var) -> int:
        return self.lanes if var.varies else 1

    def read(self, var: Var, at: At = ()) -> Reg:
        if var.const is not None:
            return self.code.constant(var.const, var.dtype)
        place = self.stored.get(var)
        if not var.shape:
            at = ()
            if type(place) is Table:
                return place.regs[0]
        if (reg := self.code.known.get((var, at))) is None:
            reg = self._compute(var.op, at) if place is None else place.load(flat(at, var.shape))
            self.code.known[var, at] = reg
        return reg

    def hold(self, var: Var, buffer: Buffer) -> None:
        """Take ``var`` to be what ``buffer`` holds now."""
        small = var.size <= SMALL
        self.stored[var] = (
            Table(self.code, [*map(buffer.load, range(var.size))]) if small else buffer
        )

    def table(self, var: Var) -> list[Reg]:
        return [self.read(var, entry.at) for entry in self.sweeps.each(var.shape)]

    def _compute(self, op: Op, at: At) -> Reg:
        name, result = op.name, op.outputs[0]
        if name in OPERATIONS:
            return OPERATIONS[name](*[self.read(var, at) for var in op.inputs])
        if name in CASTS:
            return CASTS[name](self.read(op.inputs[0], at), result.dtype)
        if name == "view":
            return self.read(op.inputs[0], self._mapped(op, op.param, at))
        if name == "iota":
            return as_reg(self.code, at[op.param]).to(result.dtype)
        if name == "reduce":
            return self._unrolled(op, at)
        if name == "empty":
            return self.code.constant(0, result.dtype)
        source, place = op.inputs[0], flat(at, result.shape)  # It is a reshape.
        if source in self.stored:
            return self.stored[source].load(place)
        return self.read(source, self._unravelled(place, source.shape))

    def _unrolled(self, op: Op, at: At) -> Reg:
        """An entry of the reduction of a small array."""
        (combine, axes, _), shape, kept = op.param, op.inputs[0].shape, iter(at)
        ranges = [range(n) if axis in axes else [next(kept)] for axis, n in enumerate(shape)]
        first, *terms = ([self.read(v, i) for v in op.inputs] for i in itertools.product(*ranges))
        total = functools.reduce(operator.mul, first)
        for term, *factor in terms:
            total = term.fma(factor[0], total) if factor else OPERATIONS[combine](term, total)
        return total

    def _mapped(self, op: Op, axes: Sequence[Axis], at: At) -> At:
        indices = []
        for follows, stride, index, moved_by in axes:
            own: Index = index if follows is None else at[follows] * stride + index
            indices.append(own if moved_by is None else own + self.read(op.inputs[moved_by], at))
        return tuple(indices)

    def _unravelled(self, place: Index, shape: tuple[int, ...]) -> At:
        if len(shape) == 1:
            return (place,)
        if isinstance(place, int):
            return (*self._unravelled(place // shape[-1], shape[:-1]), place % shape[-1])
        reg = as_reg(self.code, place)
        return (*self._unravelled(reg / shape[-1], shape[:-1]), reg % shape[-1])

    def write(self, pairs: Sequence[tuple[Var, Buffer]]) -> None:
        """Copy values to buffers. They may read the entries that they replace, but no others."""
        by_shape = collections.defaultdict(list)
        for var, buffer in pairs:
            if self.stored.get(var) is not buffer and not (var.op and var.op.name == "empty"):
                by_shape[var.shape].append((var, buffer))
        for shape, own in by_shape.items():
            for at, fresh in self.sweeps.each(shape):
                values = [self.read(var, at) for var, _ in own]
                for value, (_, buffer) in zip(values, own, strict=True):
                    mask = self.code.active if buffer.protected else fresh
                    buffer.store(flat(at, shape), value, mask)

    @contextlib.contextmanager
    def run(
        self, block: Block, carries: Collection[Var] = (), exported: bool = False
    ) -> Iterator[None]:
        """Run ``block``. Its outputs can be read until the end of this context."""
        # The buffers that it may overwrite, and whether each is its own to give back.
        owned: dict[Var, bool] = {var: False for var in carries if var.size > SMALL}
        for stage in schedule(block, carries, exported):
            for op in stage.small:
                self._small(op)
            if not stage.ops:
                yield
            elif stage.ops[0].name == "loop":
                self._loop(stage, owned)
            elif stage.ops[0].name == "update":
                self._update(stage, owned)
            elif loop_shape(stage.ops[0]) is None:
                self._small(stage.ops[0])
            else:
                self._sweep(stage.ops, owned)
            for var in stage.dying:
                if owned.pop(var, False):
                    self.scratch.give_back(self._buffer(var))

    def _buffer(self, var: Var) -> Buffer:
        buffer = self.stored[var]
        assert isinstance(buffer, Buffer)
        return buffer

    def _small(self, op: Op) -> None:
        var = op.outputs[0]
        if op.name == "update":
            self._place(op, Table(self.code, self.table(op.inputs[0])))
        elif var.shape:
            entries = self.sweeps.each(var.shape)
            self.stored[var] = Table(self.code, [self._compute(op, at) for at, _ in entries])
        else:
            self.stored[var] = Table(self.code, [self._compute(op, ())])

    def _sweep(self, ops: list[Op], owned: dict[Var, bool]) -> None:
        places: dict[Var, Buffer | Table] = {}
        for var in (op.outputs[0] for op in ops):
            if var.size <= SMALL:
                places[var] = Table(self.code, [self.code.constant(0, var.dtype)] * var.size)
            else:
                places[var] = self.scratch.take(var.size, var.dtype, self.width(var))
                owned[var] = True
        arrays = [var for var in places if var.op.name != "reduce"]

        def store(entry: Entry) -> None:
            for var, value in [(var, self.read(var, entry.at)) for var in arrays]:
                places[var].store(flat(entry.at, var.shape), value)

        if reductions := [op for op in ops if op.name == "reduce"]:
            for op, at, value in self.sweeps.reduce(reductions, self.read, store, self.lanes):
                places[op.outputs[0]].store(flat(at, op.outputs[0].shape), value)
        else:
            for entry in self.sweeps.each(arrays[0].shape):
                store(entry)
        self.stored.update(places)

    def _writable(
        self, stage: Stage, owned: dict[Var, bool], pairs: Sequence[tuple[Var, Var]]
    ) -> list[Buffer]:
        """For each value and result, a buffer for the result that holds the value."""
        buffers, copies = [], []
        for var, result in pairs:
            if var in stage.spare and var in owned and self.width(var) == self.width(result):
                owned[result], buffer = owned.pop(var), self._buffer(var)
            else:
                buffer = self.scratch.take(var.size, var.dtype, self.width(result))
                owned[result] = True
                copies.append((var, buffer))
            buffers.append(buffer)
        self.write(copies)
        return buffers

    def _update(self, stage: Stage, owned: dict[Var, bool]) -> None:
        (op,) = stage.ops
        self._place(op, *self._writable(stage, owned, [(op.inputs[0], op.outputs[0])]))

    def _place(self, op: Op, target: Buffer | Table) -> None:
        part, result = op.inputs[1], op.outputs[0]
        mask = self.code.active if isinstance(target, Buffer) and target.protected else None
        for at, _ in self.sweeps.each(part.shape):
            place = flat(self._mapped(op, op.param, at), result.shape)
            target.store(place, self.read(part, at), mask)
        self.stored[result] = target

    def _loop(self, stage: Stage, owned: dict[Var, bool]) -> None:
        (op,), code = stage.ops, self.code
        loop, pairs = op.param, list(zip(op.inputs[1:], op.outputs, strict=False))
        buffers = iter(self._writable(stage, owned, [p for p in pairs if p[0].size > SMALL]))
        carries = [
            next(buffers) if first.size > SMALL else self.variables(first, self.width(result))
            for first, result in pairs
        ]
        go = self.read(op.inputs[0])
        go = (go & code.active).spread(self.lanes) if self.diverges(op) else go
        if loop.trips == 1:
            with code.when(go.any()):
                self.turn(op, carries, go)
        else:
            going, work = code.variable(go), loop.body.work()
            with code.repeat() as go_on_if:
                go_on_if((go := going.get()).any())
                if loop.trips is None or loop.trips * work > _BRIEF_WORK:
                    self.spend(work)
                going.set(self.turn(op, carries, go))
        self.bind(op.outputs, carries)

    def variables(self, first: Var, width: int) -> list[Variable]:
        return [self.code.variable(reg, width) for reg in self.table(first)]

    def diverges(self, op: Op) -> bool:
        return self.lanes > 1 and (op.inputs[0].varies or op.param.body.outputs[0].varies)

    def bind(self, variables: Sequence[Var], carries: Sequence[Carry]) -> None:
        for var, carry in zip(variables, carries, strict=True):
            self.stored[var] = (
                carry if isinstance(carry, Buffer) else Table(self.code, [v.get() for v in carry])
            )

    def turn(self, op: Op, carries: Sequence[Carry], go: Reg) -> Reg:
        """One pass of a loop for the lanes that ``go`` on. Returns those that want another."""
        loop, diverges = op.param, self.diverges(op)
        go_on, *following = loop.body.outputs
        if diverges:
            self.code.active = go
        masked = [diverges and kept for kept in loop.kept]
        carries = [
            dataclasses.replace(carry, protected=True) if own and type(carry) is Buffer else carry
            for carry, own in zip(carries, masked, strict=True)
        ]
        self.bind(loop.carries, carries)
        with self.run(loop.body, loop.carries):
            large = []
            for old, new, carry, own in zip(loop.carries, following, carries, masked, strict=True):
                if isinstance(carry, Buffer):
                    large.append((new, carry))
                    continue
                for variable, *regs in zip(carry, self.table(new), self.table(old), strict=True):
                    variable.set(go.where(*regs) if own else regs[0])
            self.write(large)
            return go & self.read(go_on)
