"""Counts one experiment over a range of trials, on every core or device."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from sgm_jax._engine import _choice, _cores, _hosts, _pool
from sgm_jax._engine._choice import Engine
from sgm_jax._engine._plan import Layout, Plan
from sgm_jax._engine._programs import Job
from sgm_jax._engine._runner import Runner
from sgm_jax._estimate import MOST_FAILURES
from sgm_jax._montecarlo import _tally, _tasks
from sgm_jax._montecarlo._curves import Watched
from sgm_jax._montecarlo._tasks import Study

_LEAST_WIDTH = 2**10  # On an accelerator, so that small jobs share one program.
_RUNNER_BYTES = 2**20  # Of the rows and outcomes of a call of the native engine.


def _encode(span: range) -> np.ndarray:
    """A range as three uint32: the two words of its start, and its length."""
    return np.array([span.start >> 32, span.start % 2**32, len(span)], np.uint32)


def _count_span(plan: Plan, layout: Layout, task: Study, span: Array) -> tuple[Array, Array]:
    """The counts, and the code of each trial of the pool."""
    high, low, length = span
    rows = high, low + jnp.arange(layout.size, dtype=jnp.uint32)
    outcomes = _pool.run(plan, layout, task, rows, length.astype(jnp.int32))
    return _tally.summed(outcomes, task.trial.steps, plan.platform), outcomes.code


def _count_spans(mesh: Mesh, plan: Plan, layout: Layout, task: Study, spans: Array) -> Any:
    """`_count_span` with one row of ``spans`` for each device. Only the counts are shared."""
    shared, by_device = PartitionSpec(), PartitionSpec(mesh.axis_names)

    def on_device(task: Study, spans: Array) -> tuple[Array, Array]:
        counts, codes = _count_span(plan, layout, task, spans[0])
        return lax.psum(counts, mesh.axis_names), codes

    specs: dict[str, Any] = {"in_specs": (shared, by_device), "out_specs": (shared, by_device)}
    # Unchecked, or a loop in the user's objective would have to mark its carry as varying.
    return jax.shard_map(on_device, mesh=mesh, check_vma=False, **specs)(task, spans)


def rounds(span: range, most: int) -> Iterator[range]:
    """``span`` in parts of at most so many trials. None crosses a multiple of 2**32."""
    start = span.start
    while start < span.stop:
        stop = min(start + most, span.stop, (start | 2**32 - 1) + 1)
        yield range(start, stop)
        start = stop


class Call(NamedTuple):
    """What one call gave for the ``shares`` of its devices. Its ``slots`` hold the codes."""

    counts: np.ndarray
    slots: Any
    shares: list[range]

    def codes(self) -> np.ndarray:
        """The code of each trial, in order."""
        codes = self.slots if isinstance(self.slots, np.ndarray) else _hosts.fetch(self.slots)
        codes = codes.reshape(len(self.shares), -1)
        return np.concatenate([row[: len(s)] for row, s in zip(codes, self.shares, strict=True)])


class Counter:
    """Counts ranges of one experiment, which come in rising order and have ``trials`` in all."""

    def __init__(
        self, task: Study, trials: int, device: Any, mesh: Mesh | None, engine: Engine
    ) -> None:
        self.job = job = Job(task, _tasks.ROW, device)
        self._runner = _choice.native_runner(job, engine, trials, mesh)
        devices = jax.local_devices(backend=device.platform)
        if mesh is None and len(devices) > 1 and not self._runner:
            mesh = Mesh(np.array(devices), ("trials",))
        self._trials, self._mesh, self._unlisted = trials, mesh, MOST_FAILURES
        if mesh is not None:
            job.leaves = jax.device_put(job.leaves, NamedSharding(mesh, PartitionSpec()))

    @property
    def work(self) -> int:
        """A rough count of the arithmetic in one trial."""
        return (self._runner or self.job.plan).work

    @property
    def terms(self) -> tuple[Any, ...]:
        """What the rounds of a job depend on, and so what all its processes must agree in."""
        return self.job.platform, "native" if self._runner else self.job.plan.layout, self.work

    @property
    def workers(self) -> int:
        """How many pools can run at once."""
        if self._mesh is not None:
            return self._mesh.size
        return _cores.count() if self.job.threaded else 1

    def count(self, span: range) -> Iterator[tuple[_tally.Tally, Call]]:
        """``span`` part by part. Failures are listed only until there are enough of them."""
        for part, call in self._on_cores(span) if self._mesh is None else self._on_mesh(span):
            tally = _tally.Tally(len(part), call.counts)
            if self._unlisted and tally.survivors < tally.trials:
                offsets = np.flatnonzero(_tally.failed(call.codes()))[: self._unlisted].tolist()
                self._unlisted -= len(offsets)
                tally = _tally.Tally(len(part), call.counts, tuple(part[i] for i in offsets))
            yield tally, call

    @functools.cached_property
    def layout(self) -> Layout:
        if self._runner:
            lanes = self._runner.kernel.lanes
            outcome = 16 + self.job.task.calls // 8 * isinstance(self.job.task.trial, Watched)
            return Layout(lanes, max(_RUNNER_BYTES // (lanes * outcome), 1))
        mesh = self._mesh
        layout = self.job.layout(max(self._trials // (mesh.size if mesh else 1), _LEAST_WIDTH))
        if mesh and len({d.process_index for d in mesh.devices.flat}) == jax.process_count():
            return min(Layout(*own) for own in _hosts.gather(layout))
        return layout

    def _call_size(self, layout: Layout) -> int:
        tiles = _cores.CALL_WORK // (self.work * layout.width)
        if self._runner:
            tiles = self._runner.call_size(self._trials, self.workers) // layout.width
        return layout.width * min(max(tiles, 1), layout.tiles)

    def _on_cores(self, span: range) -> Iterator[tuple[range, Call]]:
        job = self.job
        threaded = job.threaded and (span.stop - span.start) * self.work >= _cores.THREADED_WORK
        workers = self.workers if threaded else 1

        def prepare(layout: Layout) -> Callable[[range], Call]:
            if self._runner:
                return functools.partial(self._by_runner, self._runner)
            program = job.compiled(_count_span, (job.plan, layout), _encode(range(0)))

            def run(part: range) -> Call:
                counts, slots = program(_encode(part))
                return Call(np.asarray(counts, np.int64), slots, [part])

            return run

        def cut(span: range, layout: Layout) -> Iterator[range]:
            for part in rounds(span, workers * self._call_size(layout)):
                yield from filter(None, _cores.share(part, layout.width, workers))

        return job.in_parts(span, self.layout, prepare, cut, threaded)

    def _by_runner(self, runner: Runner, part: range) -> Call:
        outcomes = runner(
            self.job.leaves, _tasks.rows(np.arange(part.start, part.stop, dtype=np.int64))
        )
        return Call(
            _tally.summed_on_host(outcomes, self.job.task.trial.steps), outcomes.code, [part]
        )

    def _on_mesh(self, span: range) -> Iterator[tuple[range, Call]]:
        job, mesh = self.job, self._mesh
        assert mesh is not None
        by_device = NamedSharding(mesh, PartitionSpec(mesh.axis_names))

        def placed(shares: list[range]) -> Array:
            rows = np.stack(list(map(_encode, shares)))
            return jax.make_array_from_callback(rows.shape, by_device, rows.__getitem__)

        def prepare(layout: Layout) -> Callable[[range], Call]:
            if mesh.is_multi_process and layout != self.layout:
                raise RuntimeError(
                    "A device ran out of memory, and a mesh across processes cannot change its "
                    "tiles midway. Leave mesh= out, so that each process sizes its own."
                )
            with jax.set_mesh(mesh):  # In place of any that the caller has set.
                static = (mesh, job.plan, layout)
                program = job.compiled(_count_spans, static, placed([range(0)] * mesh.size))

            def run(part: range) -> Call:
                shares = _cores.share(part, layout.width, mesh.size)
                counts, slots = program(placed(shares))
                return Call(np.asarray(counts.addressable_data(0), np.int64), slots, shares)

            return run

        def cut(span: range, layout: Layout) -> Iterator[range]:
            return rounds(span, mesh.size * self._call_size(layout))

        return job.in_parts(span, self.layout, prepare, cut, threaded=False)
