"""A compiled program, and the call of it on NumPy arrays."""

import ctypes
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from sgm_jax._native import _machine, _pool
from sgm_jax._native._emitter import Emitter
from sgm_jax._native._graph import Program
from sgm_jax._native._ir import F64, Code
from sgm_jax._native._lower import on_host
from sgm_jax._native._machine import Target
from sgm_jax._native._rows import Rows
from sgm_jax._native._runtime import Runtime
from sgm_jax._native._storage import ALIGNMENT, Scratch
from sgm_jax._native._sweeps import Sweeps

# Without `alignstack`, a spilled vector would lie across two cache lines.
_SIGNATURE = (
    "void @kernel(i8** %arrays, i64 %rows, i8* noalias %scratch, i64 %poll) nounwind "
    'alignstack(64) "min-legal-vector-width"="512" "prefer-vector-width"="512"'
)
_MOST_INSTRUCTIONS = 1600  # For a tile of several vectors. LLVM takes about 0.1 ms for each.
_CACHE_BYTES = 2**18  # For the largest array of a tile. A few such fit the second-level cache.
_WORD = ctypes.c_void_p
_FUNCTION = ctypes.PYFUNCTYPE(None, _WORD, ctypes.c_int64, _WORD, ctypes.py_object)


@dataclasses.dataclass(frozen=True)
class Source:
    """A kernel's LLVM IR, the ``lanes`` of its tiles, and its bytes of ``scratch`` memory."""

    text: str
    lanes: int
    scratch: int


def _vector(program: Program, target: Target) -> int:
    """The floats in one of the processor's vectors."""
    wide = any(op.outputs[0].dtype == F64 for op in program.walk())
    return target.vector_bytes // (8 if wide else 4)


def best_lanes(program: Program, target: Target, narrow: bool = False) -> int:
    """A tile of several vectors gives the processor other work while it waits for a result.

    It also multiplies the code and the memory, so a large program has a ``narrow`` one.
    """
    if program.by_entries:
        return 1
    ops = list(program.each.walk())
    largest = max((op.outputs[0].size for op in ops if op.name != "view"), default=1)
    vectors = min(
        _MOST_INSTRUCTIONS // (len(ops) + 1), _CACHE_BYTES // target.vector_bytes // largest
    )
    return _vector(program, target) * (1 if narrow or vectors < 2 else 2 if vectors < 4 else 4)


def write(program: Program, target: Target, lanes: int | None = None) -> Source:
    vector, lanes = _vector(program, target), lanes or best_lanes(program, target)
    code = Code()
    runtime, scratch = Runtime(code, target.is_x86, lanes), Scratch(code, "%scratch")
    sums = target.registers * 5 // 8 // max(lanes // vector, 1)
    sweeps = Sweeps(code, vector if lanes == 1 else 1, sums)
    emitter = Emitter(code, scratch, sweeps, lanes, runtime.spend)
    rows = Rows(emitter, program)
    with emitter.run(program.once, exported=True):
        if (loop := _pool.main_loop(emitter, program.each)) is None:
            rows.one_by_one(program.each)
        else:
            _pool.Pool(emitter, rows, program.each, loop).write()
    runtime.finish()
    return Source(code.text(_SIGNATURE), lanes, scratch.size)


def _nothing() -> None:
    """Python runs its signal handlers as it enters any function."""


class Kernel:
    """Machine code for ``program``. Any thread may call it, and several at once.

    The number of ``lanes`` changes no result, unless it is 1. By default it is the best for many
    rows, or if the tiles are to be ``narrow``, for a few.
    """

    def __init__(self, program: Program, lanes: int | None = None, narrow: bool = False) -> None:
        target = _machine.host()
        source = write(program, target, lanes or best_lanes(program, target, narrow))
        self.lanes, self.scratch = source.lanes, source.scratch
        self._code = _machine.MachineCode(source.text, target)
        self._function, self._constants = _FUNCTION(self._code.address), program.constants
        shared = program.shared[: len(program.shared) - len(program.constants)]
        self._shared, self._mapped, self._outputs = (
            [(var.shape, var.dtype) for var in own]
            for own in (shared, program.mapped, program.each.outputs)
        )

    def __call__(
        self, shared: Sequence[Any], mapped: Sequence[Any] = (), poll: Callable[[], Any] = _nothing
    ) -> list[np.ndarray]:
        """The outputs, with a row for each of the ``mapped`` inputs' rows, or else with one.

        ``poll`` is called now and then, and may raise to end the call.
        """
        rows = len(mapped[0]) if mapped else 1
        types = [*self._shared, *(((rows, *shape), dtype) for shape, dtype in self._mapped)]
        inputs = [_checked(*pair) for pair in zip((*shared, *mapped), types, strict=True)]
        inputs[len(shared) : len(shared)] = self._constants
        outputs = [np.empty((rows, *shape), dtype) for shape, dtype in self._outputs]
        if rows:
            scratch = np.empty(self.scratch + ALIGNMENT, np.uint8)
            *arrays, start = [array.ctypes.data for array in (*inputs, *outputs, scratch)]
            self._function((_WORD * len(arrays))(*arrays), rows, start + -start % ALIGNMENT, poll)
        return outputs


def _checked(value: Any, kind: tuple[tuple[int, ...], np.dtype]) -> np.ndarray:
    array = np.asarray(on_host(value), kind[1], order="C")
    if array.shape != kind[0]:
        raise ValueError(f"A kernel for an array of shape {kind[0]} got one of {array.shape}.")
    return array if array.flags.aligned else array.copy()
