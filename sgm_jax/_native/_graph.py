"""The compiler's own form of a program: a few kinds of operation, in nested blocks.

Apart from the entrywise ones, which keep JAX's names, the operations are these:

``view``     Reads its first input at an affine function of the index, plus any further inputs.
``reshape``  Reads its input in row-major order.
``iota``     The index along the axis ``param``.
``reduce``   Combines entries along some axes. With two inputs, it adds up their products.
``update``   Its first input, with the second written at an offset, plus any further inputs.
``loop``     Runs a block while a condition holds. A branch is a loop that runs at most once.

A block may read any value of the blocks around it.
"""

import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

SMALL = 4  # The most entries of an array that is held in registers, and computed without a loop.
# These may call a library for each entry. Counted as 1, they would delay Ctrl-C by many seconds.
_CALL_WORK = {
    **dict.fromkeys(("tan", "asin", "acos", "atan2", "asinh", "acosh", "atanh", "cbrt"), 16),
    **dict.fromkeys(("bessel_i0e", "bessel_i1e", "pow", "rem"), 16),
    **dict.fromkeys(("igamma", "igammac", "regularized_incomplete_beta"), 512),
}


class Unsupported(Exception):
    """The native compiler cannot run a program. The message says why."""


class Var:
    """A value.

    Attributes:
        op: What computes it. ``None`` for an input, a constant or a loop's carry.
        const: The number in every entry, if that is known.
        depth: That of the block in which it is computed.
        varies: Whether it can differ between the lanes that are active.
    """

    __slots__ = ("const", "depth", "dtype", "op", "shape", "size", "varies")

    def __init__(
        self, shape: tuple[int, ...], dtype: np.dtype, depth: int = 0, const: Any = None
    ) -> None:
        self.shape, self.dtype, self.depth, self.const = shape, dtype, depth, const
        self.size, self.varies = math.prod(shape), False
        self.op: Any = None


class Op:
    __slots__ = ("inputs", "name", "outputs", "param")

    def __init__(
        self, name: str, inputs: Sequence[Var], outputs: Sequence[Var], param: Any
    ) -> None:
        self.name, self.inputs, self.outputs, self.param = name, inputs, outputs, param
        for var in outputs:
            var.op = self


class Axis(NamedTuple):
    """An index into one axis of an array, from the index of a view or of an update."""

    follows: int | None  # The axis of the view's own index, if any,
    stride: int = 1  # times this,
    offset: int = 0  # plus this,
    moved_by: int | None = None  # plus the entry of this input of the operation.


@dataclasses.dataclass(eq=False)
class Block:
    ops: list[Op] = dataclasses.field(default_factory=list)
    outputs: list[Var] = dataclasses.field(default_factory=list)

    def free(self, bound: Sequence[Var] = ()) -> list[Var]:
        """The values that it reads from the blocks around it, apart from the ``bound`` ones."""
        own = {var for op in self.ops for var in op.outputs}.union(bound)
        read = [var for op in self.ops for var in op.inputs] + self.outputs
        return [var for var in dict.fromkeys(read) if var not in own and var.const is None]

    def walk(self, branches: bool = True) -> Iterator[Op]:
        """Its operations, and those of the loops and perhaps the ``branches`` within it."""
        for op in self.ops:
            yield op
            if op.name == "loop" and (branches or op.param.trips != 1):
                yield from op.param.body.walk(branches)

    def work(self) -> int:
        """A rough count of its arithmetic, in which a loop of unknown length runs once."""
        return sum(
            op.param.body.work() * (op.param.trips or 1)
            if op.name == "loop"
            else (op.inputs[1] if op.name == "update" else op.outputs[0]).size
            * _CALL_WORK.get(op.name, 1)
            + (op.inputs[0].size if op.name == "reduce" else 0)
            for op in self.ops
        )


@dataclasses.dataclass(eq=False)
class Loop:
    """The ``param`` of a loop.

    The operation's inputs are the condition to begin, each carry's first value, and all else that
    the body reads. The body's outputs are the condition to go on, and each carry's next value.

    Attributes:
        trips: The most times that the body runs, if that is known.
        kept: For each carry, whether its last value is read.
    """

    body: Block
    carries: list[Var]
    trips: int | None
    kept: list[bool] = dataclasses.field(default_factory=list)


@dataclasses.dataclass(eq=False)
class Program:
    """A function of inputs that all rows share, and of one row of the others.

    Attributes:
        shared: The inputs that are the same for all rows, and then those for the ``constants``.
        once: The work that depends on these alone.
        each: The work for one row.
        by_entries: Whether vectors will run along each array, with one row at a time.
    """

    shared: list[Var]
    constants: list[np.ndarray]
    mapped: list[Var]
    once: Block
    each: Block
    by_entries: bool

    def walk(self) -> Iterator[Op]:
        yield from self.once.walk()
        yield from self.each.walk()

    @property
    def work_of_a_pass(self) -> int:
        """The arithmetic in one pass of its costliest loop, or in all of it if it has none."""
        blocks = (self.once, self.each)
        loops = [op.param.body for block in blocks for op in block.ops if op.name == "loop"]
        return max(1, *(block.work() for block in loops or blocks))

    @functools.cached_property
    def largest_product(self) -> int:
        """The terms in its largest product with a matrix. One in a branch may seldom run."""
        ops = (*self.once.walk(branches=False), *self.each.walk(branches=False))
        return max((op.inputs[0].size for op in ops if _has_matrix(op)), default=0)

    @property
    def has_shared_matrix(self) -> bool:
        """Whether a row's own array is multiplied by a matrix that all rows share."""
        products = filter(_has_matrix, self.each.walk())
        return any(op.inputs[0].varies != op.inputs[1].varies for op in products)


def _has_matrix(op: Op) -> bool:
    return op.name == "reduce" and len(op.inputs) == 2 and op.outputs[0].size > 1


def last_long(shape: tuple[int, ...]) -> int:
    """The axis whose entries are adjacent in memory."""
    return max((axis for axis, length in enumerate(shape) if length > 1), default=0)


def prune(program: Program) -> None:
    """Drop the operations, and the carries of loops, on which no output depends."""
    needs: dict[Var, tuple[Var, ...]] = {}
    for op in (op for op in program.walk() if op.name == "loop"):
        go, *following = op.param.body.outputs
        for carry, result, *own in zip(
            op.param.carries, op.outputs, op.inputs[1:], following, strict=False
        ):
            needs[result], needs[carry] = (carry,), (*own, op.inputs[0], go)
    live, pending = set(), list(program.each.outputs)
    while pending:
        if (var := pending.pop()) not in live:
            live.add(var)
            pending += needs.get(var) or (var.op.inputs if var.op else ())
    for block in (program.once, program.each):
        _keep(block, live)
    program.once.outputs = program.each.free(program.mapped)


def _keep(block: Block, live: set[Var]) -> None:
    block.ops = [op for op in block.ops if not live.isdisjoint(op.outputs)]
    for op in (op for op in block.ops if op.name == "loop"):
        loop, body = op.param, op.param.body
        places = [i for i, carry in enumerate(loop.carries) if carry in live]
        loop.carries, op.outputs = ([own[i] for i in places] for own in (loop.carries, op.outputs))
        loop.kept = [var in live for var in op.outputs]
        body.outputs = [body.outputs[0], *(body.outputs[1 + i] for i in places)]
        _keep(body, live)
        op.inputs = [op.inputs[0], *(op.inputs[1 + i] for i in places), *body.free(loop.carries)]


def mark_varying(block: Block) -> None:
    """Find the values that differ between lanes, given the inputs that do.

    A counter is the same in all the lanes that are still in its loop, even if they leave at
    different times. It varies only if its last value is read.
    """
    for op in block.ops:
        if op.name != "loop":
            op.outputs[0].varies = any([var.varies for var in op.inputs])  # noqa: C419
            continue
        loop, outputs, before = op.param, op.param.body.outputs, None
        while True:
            diverges = op.inputs[0].varies or outputs[0].varies
            for carry, result, first, following, kept in zip(
                loop.carries, op.outputs, op.inputs[1:], outputs[1:], loop.kept, strict=False
            ):
                carry.varies = result.varies = (
                    first.varies or following.varies or (diverges and kept)
                )
            if before == (before := [carry.varies for carry in loop.carries]):
                break
            mark_varying(loop.body)
