"""Counts over a range of trials, on every core, device and host. Only counts leave a device."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from sgm_jax._batch import _cores, _hosts, _pool
from sgm_jax._batch._plan import Layout, Plan
from sgm_jax._batch._programs import Job
from sgm_jax._trial._trial import State, Trial
from sgm_jax._util import _memory
from sgm_jax._util._tree import PyTree

_CALL_WORK = 2**33  # About a second on a core at most: often enough to report and interrupt.
_THREADED_WORK = 2**22  # Less takes no longer than waking the threads.
_ROUND_WORK = 2**33  # For each host, between two meetings.
_LEAST_WIDTH = 2**10  # On an accelerator, so that small jobs share one program.


class Experiment(NamedTuple):
    """What to count. Each function also gets the trial, and ``data`` that may be traced."""

    start: Callable[..., State]  # Given two independent keys, and whether to run at all.
    judge: Callable[[Trial, PyTree, State], Array]  # A vector of booleans.
    trial: Trial
    data: PyTree


class Part(NamedTuple):
    """The counts over the next ``trials`` trials."""

    trials: int
    counts: np.ndarray


class _Recipe(NamedTuple):
    start: Callable[..., State]
    judge: Callable[..., Array]
    key_impl: Any  # The key itself goes in as plain words, which JAX passes far faster.
    mesh: Mesh | None


def _encode(span: range) -> np.ndarray:
    """A range as three uint32: the two words of its start, and its length."""
    return np.array([span.start >> 32, span.start % 2**32, len(span)], np.uint32)


def _count_span(
    plan: Plan, recipe: _Recipe, layout: Layout, trial: Trial, data: PyTree, key: Array, span: Array
) -> Array:
    high, low, length = span

    # Starts and noise part here, once, and not in every trial.
    key = jax.random.wrap_key_data(key, impl=recipe.key_impl)
    both = 2 * high + np.arange(2, dtype=np.uint32)
    streams = plan.tile(2).map(partial(jax.random.fold_in, key), both)

    def start(trial: Trial, offset: Array) -> State:
        keys = [jax.random.fold_in(stream, low + offset) for stream in streams]
        return recipe.start(trial, data, *keys, offset < length)

    def judge(trial: Trial, state: State) -> Array:
        return recipe.judge(trial, data, state)

    offsets = jnp.asarray(_pool.slots((layout.tiles, layout.width)).astype(np.uint32))
    used = lax.div(length + (layout.width - 1), np.uint32(layout.width))
    outcomes, _ = _pool.run(plan, trial, start, judge, offsets, None, used)
    return outcomes.sum((0, -1), dtype=jnp.int32)


def _count_spans(plan: Plan, recipe: _Recipe, layout: Layout, *inputs: PyTree) -> Array:
    """`_count_span` with one row of the last input for each device of the mesh, summed."""
    assert recipe.mesh is not None
    axes, shared = recipe.mesh.axis_names, PartitionSpec()

    def on_device(trial: Trial, data: PyTree, key: Array, spans: Array) -> Array:
        return lax.psum(_count_span(plan, recipe, layout, trial, data, key, spans[0]), axes)

    # Unchecked, or a loop in the user's objective would have to mark its carry as varying.
    return jax.shard_map(
        on_device,
        mesh=recipe.mesh,
        in_specs=(shared, shared, shared, PartitionSpec(axes)),
        out_specs=shared,
        check_vma=False,
    )(*inputs)


def _rounds(span: range, most: int) -> Iterator[range]:
    """``span`` in parts of at most so many trials. None crosses a multiple of 2**32."""
    start = span.start
    while start < span.stop:
        stop = min(start + most, span.stop, (start | 2**32 - 1) + 1)
        yield range(start, stop)
        start = stop


def _call_size(plan: Plan, layout: Layout) -> int:
    return layout.width * min(max(_CALL_WORK // (plan.work * layout.width), 1), layout.tiles)


def _on_one_device(job: Job, recipe: _Recipe, span: range) -> Iterator[tuple[range, np.ndarray]]:
    threaded = job.threaded and (span.stop - span.start) * job.plan.work >= _THREADED_WORK
    workers = _cores.count() if threaded else 1

    def prepare(layout: Layout) -> Callable[[range], np.ndarray]:
        call = job.compiled(_count_span, (recipe, layout), _encode(range(0)))
        return lambda part: np.asarray(call(_encode(part)), np.int64)

    def cut(span: range, layout: Layout) -> Iterator[range]:
        for part in _rounds(span, workers * _call_size(job.plan, layout)):
            yield from filter(None, _cores.share(part, layout.width, workers))

    layout = job.layout(max(span.stop - span.start, _LEAST_WIDTH))
    return job.in_parts(span, layout, prepare, cut, threaded)


def _on_mesh(job: Job, recipe: _Recipe, span: range) -> Iterator[tuple[range, np.ndarray]]:
    mesh = recipe.mesh
    assert mesh is not None
    job.leaves = jax.device_put(job.leaves, NamedSharding(mesh, PartitionSpec()))
    by_device = NamedSharding(mesh, PartitionSpec(mesh.axis_names))

    def spans(part: range, layout: Layout) -> Array:
        rows = np.stack([_encode(p) for p in _cores.share(part, layout.width, mesh.size)])
        return jax.make_array_from_callback(rows.shape, by_device, rows.__getitem__)

    def prepare(layout: Layout) -> Callable[[range], np.ndarray]:
        if mesh.is_multi_process and layout != first:
            raise RuntimeError(
                "A device ran out of memory, and a mesh across processes cannot change its tiles "
                "midway. Leave mesh= out, so that each process sizes its own."
            )
        with jax.set_mesh(mesh):  # In place of any that the caller has set.
            call = job.compiled(_count_spans, (recipe, layout), spans(range(0), layout))
        return lambda part: np.asarray(call(spans(part, layout)).addressable_data(0), np.int64)

    def cut(span: range, layout: Layout) -> Iterator[range]:
        return _rounds(span, mesh.size * _call_size(job.plan, layout))

    first = _mesh_layout(job, mesh, span)
    return job.in_parts(span, first, prepare, cut, threaded=False)


def _mesh_layout(job: Job, mesh: Mesh, span: range) -> Layout:
    layout = job.layout(max((span.stop - span.start) // mesh.size, _LEAST_WIDTH))
    return min(Layout(*own) for own in _hosts.gather(layout)) if _spans_all(mesh) else layout


def _spans_all(mesh: Mesh) -> bool:
    return len({device.process_index for device in mesh.devices.flat}) == jax.process_count()


def _on_hosts(local: Callable[[range], Iterator[Part]], plan: Plan, span: range) -> Iterator[Part]:
    """Each process counts its share of a round with all that it has. Then they add up."""
    hosts, width = jax.process_count(), plan.layout.width
    for part in _rounds(span, hosts * width * max(_ROUND_WORK // (plan.work * width), 1)):
        own = _cores.share(part, 1, hosts)[jax.process_index()]
        counts = np.sum([p.counts for p in local(own)], 0, np.int64)
        yield Part(len(part), _hosts.total(counts))


def count(
    experiment: Experiment, key: Array, span: range, mesh: Mesh | None, settings: dict[str, Any]
) -> Iterator[Part]:
    """Count ``span`` part by part, in order.

    Across hosts, every process gets every part, provided that all have the same ``settings``.
    """
    device = _memory.default_device() if mesh is None else mesh.local_devices[0]
    devices = jax.local_devices(backend=device.platform)
    shared = (experiment.trial, experiment.data, np.asarray(jax.random.key_data(key)))
    job = Job(shared, None, device)
    across_hosts = mesh is None and jax.process_count() > 1
    if mesh is None and len(devices) > 1:
        mesh = Mesh(np.array(devices), ("trials",))
    recipe = _Recipe(experiment.start, experiment.judge, jax.random.key_impl(key), mesh)

    def local(span: range) -> Iterator[Part]:
        for part, counts in (_on_one_device if mesh is None else _on_mesh)(job, recipe, span):
            yield Part(len(part), counts)

    parts = _on_hosts(local, job.plan, span) if across_hosts else local(span)
    if not across_hosts and (mesh is None or mesh.size < jax.device_count(device.platform)):
        return parts  # Not every process need take part.
    # The plan cuts the rounds, so with another one a process would count other trials.
    layout = {"tile layout": (across_hosts, job.plan.platform, job.plan.layout, job.plan.work)}
    agreed = settings | {"first_trial": span.start, "trials": span.stop - span.start}
    return _hosts.in_step(parts, agreed | layout)
