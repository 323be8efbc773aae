"""Counts one experiment over a range of trials, on every core or device."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from sgm_jax._engine import _cores, _hosts, _pool
from sgm_jax._engine._plan import Layout, Plan
from sgm_jax._engine._programs import Job
from sgm_jax._estimate import MOST_FAILURES
from sgm_jax._montecarlo import _tally
from sgm_jax._util import _keys
from sgm_jax._util._tree import PyTree

_CALL_WORK = 2**33  # About a second on a core at most: often enough to report and interrupt.
_THREADED_WORK = 2**22  # Less takes no longer than waking the threads.
_LEAST_WIDTH = 2**10  # On an accelerator, so that small jobs share one program.


class Experiment(NamedTuple):
    """What to run. It is a pytree, whose numbers reach compiled code as arguments.

    Attributes:
        trial: A `Trial`, or anything that steps like one.
        protocol: ``protocol.start(trial, start_key, oracle_key, wanted)`` gives a trial's first
            state, and ``protocol.judge(trial, state)`` its `Outcome`.
        instances: ``instances.draw(key)`` gives the ``args`` that a trial has of its own, and
            ``instances.types`` are theirs. ``None`` if trials have none.
    """

    trial: Any
    protocol: Any
    instances: Any

    def job(self, key: Array, device: Any) -> Job:
        """The key goes in as plain words, which JAX passes far faster."""
        shared = (*self, np.asarray(jax.random.key_data(key)))
        return Job(shared, self.instances and self.instances.types, device)


def _encode(span: range) -> np.ndarray:
    """A range as three uint32: the two words of its start, and its length."""
    return np.array([span.start >> 32, span.start % 2**32, len(span)], np.uint32)


def _count_span(plan: Plan, key_impl: Any, layout: Layout, *inputs: Any) -> tuple[Array, PyTree]:
    """The counts, then the code of each slot of the pool and the trial in it, if trials move."""
    trial, protocol, instances, key, (high, low, length) = inputs

    # The streams part here, once, and not in every trial.
    fold = functools.partial(jax.random.fold_in, jax.random.wrap_key_data(key, impl=key_impl))
    numbers = _keys.stream_numbers(high, instances is not None)
    streams = list(plan.tile(len(numbers)).map(fold, numbers))

    def draw(offset: Array) -> PyTree:
        return instances.draw(jax.random.fold_in(streams[2], low + offset))

    def start(trial: Any, offset: Array) -> Any:
        keys = [jax.random.fold_in(stream, low + offset) for stream in streams[:2]]
        return protocol.start(trial, *keys, offset < length)

    offsets = jnp.asarray(_pool.slots((layout.tiles, layout.width)).astype(np.uint32))
    used = lax.div(length + (layout.width - 1), np.uint32(layout.width))
    in_tile = functools.partial(plan.tile(layout.width).map, draw)
    args = instances and _pool.each_tile(in_tile, used, offsets)
    outcomes, place = _pool.run(plan, trial, start, protocol.judge, offsets, args, used)
    return _tally.summed(outcomes, trial.steps, plan.platform), (outcomes.code, place)


def _count_spans(plan: Plan, mesh: Mesh, key_impl: Any, layout: Layout, *inputs: Any) -> Any:
    """`_count_span` with one row of the last input for each device. Only the counts are shared."""
    shared, by_device = PartitionSpec(), PartitionSpec(mesh.axis_names)

    def on_device(common: tuple[Any, ...], spans: Array) -> tuple[Array, PyTree]:
        counts, slots = _count_span(plan, key_impl, layout, *common, spans[0])
        return lax.psum(counts, mesh.axis_names), slots

    specs: dict[str, Any] = {"in_specs": (shared, by_device), "out_specs": (shared, by_device)}
    # Unchecked, or a loop in the user's objective would have to mark its carry as varying.
    return jax.shard_map(on_device, mesh=mesh, check_vma=False, **specs)(inputs[:-1], inputs[-1])


def rounds(span: range, most: int) -> Iterator[range]:
    """``span`` in parts of at most so many trials. None crosses a multiple of 2**32."""
    start = span.start
    while start < span.stop:
        stop = min(start + most, span.stop, (start | 2**32 - 1) + 1)
        yield range(start, stop)
        start = stop


class Call(NamedTuple):
    """What one call gave for the ``shares`` of its devices. Its ``slots`` are still on them."""

    counts: np.ndarray
    slots: PyTree
    shares: list[range]

    def codes(self) -> np.ndarray:
        """The code of each trial, in order."""
        rows = len(self.shares)
        codes, place = jax.tree.map(lambda v: _hosts.fetch(v).reshape(rows, -1), self.slots)
        if place is not None:
            codes, moved = np.empty_like(codes), codes
            np.put_along_axis(codes, place, moved, 1)
        return np.concatenate([row[: len(s)] for row, s in zip(codes, self.shares, strict=True)])


class Counter:
    """Counts ranges of one experiment, which come in rising order and have ``trials`` in all."""

    def __init__(
        self, experiment: Experiment, key: Array, trials: int, device: Any, mesh: Mesh | None
    ) -> None:
        self.job, self._key_impl = experiment.job(key, device), jax.random.key_impl(key)
        self._trials, self._mesh, self._unlisted = trials, mesh, MOST_FAILURES
        if mesh is not None:
            self.job.leaves = jax.device_put(self.job.leaves, NamedSharding(mesh, PartitionSpec()))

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
        mesh = self._mesh
        layout = self.job.layout(max(self._trials // (mesh.size if mesh else 1), _LEAST_WIDTH))
        if mesh and len({d.process_index for d in mesh.devices.flat}) == jax.process_count():
            return min(Layout(*own) for own in _hosts.gather(layout))
        return layout

    def _call_size(self, layout: Layout) -> int:
        tiles = _CALL_WORK // (self.job.plan.work * layout.width)
        return layout.width * min(max(tiles, 1), layout.tiles)

    def _on_cores(self, span: range) -> Iterator[tuple[range, Call]]:
        job = self.job
        threaded = job.threaded and (span.stop - span.start) * job.plan.work >= _THREADED_WORK
        workers = self.workers if threaded else 1

        def prepare(layout: Layout) -> Callable[[range], Call]:
            program = job.compiled(_count_span, (self._key_impl, layout), _encode(range(0)))

            def run(part: range) -> Call:
                counts, slots = program(_encode(part))
                return Call(np.asarray(counts, np.int64), slots, [part])

            return run

        def cut(span: range, layout: Layout) -> Iterator[range]:
            for part in rounds(span, workers * self._call_size(layout)):
                yield from filter(None, _cores.share(part, layout.width, workers))

        return job.in_parts(span, self.layout, prepare, cut, threaded)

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
                static = (mesh, self._key_impl, layout)
                program = job.compiled(_count_spans, static, placed([range(0)] * mesh.size))

            def run(part: range) -> Call:
                shares = _cores.share(part, layout.width, mesh.size)
                counts, slots = program(placed(shares))
                return Call(np.asarray(counts.addressable_data(0), np.int64), slots, shares)

            return run

        def cut(span: range, layout: Layout) -> Iterator[range]:
            return rounds(span, mesh.size * self._call_size(layout))

        return job.in_parts(span, self.layout, prepare, cut, threaded=False)
