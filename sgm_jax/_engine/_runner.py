"""The native engine: `Task.run`, from a trial's start to its verdict, as one compiled function."""

import functools
from typing import Any

import jax

from sgm_jax import _native
from sgm_jax._engine import _cores
from sgm_jax._engine._programs import Job
from sgm_jax._engine._task import Task
from sgm_jax._util import _tree
from sgm_jax._util._precision import full_precision
from sgm_jax._util._tree import PyTree

_LONG_POINT = 4096  # Unknowns. A tile of such points would leave the cache, and one fills vectors.


class Runner:
    """Runs any number of trials of one form of job, on the host thread that calls it.

    Attributes:
        work: A rough count of the arithmetic in one trial, which sets the size of a call.

    Raises:
        Unsupported: If the trial has code that the native compiler does not cover.
    """

    def __init__(self, job: Job) -> None:
        with full_precision():
            traced, shapes = jax.make_jaxpr(lambda *a: Task.run(*a), return_shape=True)(
                job.types, job.row
            )
        mapped = [False] * len(job.leaves) + [True] * len(jax.tree.leaves(job.row))
        self.program = _native.lower(traced, mapped, by_entries=job.row is None)
        # This depends on neither the number of trials nor what they report, since the order of a
        # sum does on it. Trials side by side read a shared matrix once for all of them.
        long = _tree.size(job.task.trial.problem.x0) >= _LONG_POINT
        if long and job.row is not None and not self.program.largest_shared_matrix:
            self.program = _native.lower(traced, mapped, by_entries=True)
        self.work = self.program.work_of_a_pass * job.task.calls
        self._structure = jax.tree.structure(shapes)

    @functools.cached_property
    def kernel(self) -> _native.Kernel:
        return _native.Kernel(self.program)

    def __call__(self, leaves: list[Any], rows: PyTree) -> PyTree:
        """NumPy outputs with a leading axis over ``rows``, or of length 1 if there are none."""
        outputs = self.kernel(leaves, jax.tree.leaves(rows), _cores.end_if_abandoned)
        return jax.tree.unflatten(self._structure, outputs)
