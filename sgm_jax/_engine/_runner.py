"""The native engine: `Task.run`, from a trial's start to its verdict, as one compiled function."""

from typing import Any, NamedTuple

import jax

from sgm_jax import _native
from sgm_jax._engine import _cores
from sgm_jax._engine._programs import Job
from sgm_jax._util import _tree
from sgm_jax._util._precision import full_precision
from sgm_jax._util._tree import PyTree

_LONG_POINT = 4096  # Unknowns. A tile of such points would leave the cache, and one fills vectors.
_SPEEDUP = 8  # Work is counted in what XLA does in the same time.
_CALLS, _LEAST_CALL_WORK = 4, 2**27  # For each core, so that one which is held up can do less.


class Lowered(NamedTuple):
    """A form of job, ready to compile.

    Attributes:
        outputs: The structure of what a trial returns.
        work: A rough count of the arithmetic in one trial, which sets the size of a call.
    """

    program: _native.Program
    outputs: Any
    work: int


def lower(job: Job) -> Lowered:
    """Raises `_native.Unsupported` if the trial has code that the compiler does not cover."""
    with full_precision():
        trace = jax.make_jaxpr(lambda task, row: task.run(row), return_shape=True)
        traced, outputs = trace(job.types, job.row)
    mapped = [False] * len(job.leaves) + [True] * len(jax.tree.leaves(job.row))
    program = _native.lower(traced, mapped, by_entries=job.row is None)
    # This changes the order of sums, so it depends neither on the number of trials nor on what
    # they report. Trials side by side read a shared matrix once for all of them.
    long = _tree.size(job.task.trial.problem.x0) >= _LONG_POINT
    if long and job.row is not None and not program.has_shared_matrix:
        program = _native.lower(traced, mapped, by_entries=True)
    work = -(-program.work_of_a_pass * job.task.calls // _SPEEDUP)
    return Lowered(program, jax.tree.structure(outputs), work)


class Runner:
    """Runs any number of trials of one form of job, on the host thread that calls it."""

    def __init__(self, lowered: Lowered, narrow: bool) -> None:
        self.kernel = _native.Kernel(lowered.program, narrow=narrow)
        self.work, self._outputs = lowered.work, lowered.outputs

    def call_size(self, trials: int, workers: int) -> int:
        """The most trials in one call, in whole tiles, where ``workers`` share so many."""
        even = max(-(-trials // (_CALLS * workers)), _LEAST_CALL_WORK // self.work)
        tiles = -(-min(even, _cores.CALL_WORK // self.work) // self.kernel.lanes)
        return self.kernel.lanes * max(tiles, 1)

    def __call__(self, leaves: list[Any], rows: PyTree) -> PyTree:
        """NumPy outputs with a leading axis over ``rows``, or of length 1 if there are none."""
        outputs = self.kernel(leaves, jax.tree.leaves(rows), _cores.end_if_abandoned)
        return jax.tree.unflatten(self._outputs, outputs)
