"""Counts over a range of trials, on every core, device and host. Only counts leave a device.

Tiles are aligned to the trial index, and their width depends on the problem alone. So trial ``i``
always runs in the same lane of the same program, however the range is shared out.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from sgm_jax._batch import _cores, _hosts, _xla
from sgm_jax._batch._plan import Plan, make_plan
from sgm_jax._batch._tile import run_tile
from sgm_jax._trial._trial import State, Trial
from sgm_jax._util import _memory
from sgm_jax._util._tree import PyTree

_CALL_WORK = 2**29  # Some tens of milliseconds on a core: often enough to report and interrupt.
_THREADED_WORK = 2**24  # Less takes no longer than starting the threads.
_FLAGS = 3  # The length of what `Experiment.judge` returns.
_MOST_TRIALS = 2**30  # In one call over all devices, whose counts are int32.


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


class _Program(NamedTuple):
    plan: Plan
    start: Callable[..., State]
    judge: Callable[..., Array]
    key_impl: Any  # The key itself goes in as plain words, which JAX passes far faster.
    mesh: Mesh | None


def _encode(span: range, tile: int) -> np.ndarray:
    """A range as four uint32: the two words of its first tile's index, and its ends from there."""
    base = span.start - span.start % tile
    return np.array([base >> 32, base % 2**32, span.start - base, span.stop - base], np.uint32)


def _count_span(program: _Program, trial: Trial, data: PyTree, key: Array, span: Array) -> Array:
    high, low, begin, end = span
    tile = program.plan.tile

    # Starts and noise part here, once, and not in every trial.
    key = jax.random.wrap_key_data(key, impl=program.key_impl)
    streams = jax.vmap(partial(jax.random.fold_in, key))(2 * high + jnp.arange(2, dtype=high.dtype))

    def start(trial: Trial, offset: Array) -> State:
        keys = [jax.random.fold_in(stream, low + offset) for stream in streams]
        return program.start(trial, data, *keys, (begin <= offset) & (offset < end))

    def judge(trial: Trial, state: State) -> Array:
        return program.judge(trial, data, state)

    def add_tile(i: Array, counts: Array) -> Array:
        offsets = i * tile + jnp.arange(tile, dtype=jnp.uint32)
        outcomes = run_tile(program.plan, trial, start, judge, offsets)
        return counts + outcomes.sum(0, dtype=jnp.int32)

    tiles = jnp.where(begin < end, (end + tile - 1) // tile, 0)
    return lax.fori_loop(jnp.uint32(0), tiles, add_tile, jnp.zeros(_FLAGS, jnp.int32))


def _count_spans(program: _Program, trial: Trial, data: PyTree, key: Array, spans: Array) -> Array:
    """`_count_span` with one row of ``spans`` for each device of the mesh, summed."""
    assert program.mesh is not None
    axes, shared = program.mesh.axis_names, PartitionSpec()

    def on_device(trial: Trial, data: PyTree, key: Array, spans: Array) -> Array:
        return lax.psum(_count_span(program, trial, data, key, spans[0]), axes)

    # Unchecked, or a loop in the user's objective would have to mark its carry as varying.
    return jax.shard_map(
        on_device,
        mesh=program.mesh,
        in_specs=(shared, shared, shared, PartitionSpec(axes)),
        out_specs=shared,
        check_vma=False,
    )(trial, data, key, spans)


def _share(span: range, tile: int, workers: int) -> list[range]:
    """``span`` in that many consecutive parts, as even as whole tiles allow. Some may be empty."""
    first, tiles = span.start // tile, -(-span.stop // tile) - span.start // tile
    cuts = [(first + -(-tiles * i // workers)) * tile for i in range(workers + 1)]
    cuts = [min(max(cut, span.start), span.stop) for cut in cuts]
    return list(map(range, cuts, cuts[1:]))


def _rounds(span: range, plan: Plan, workers: int, calls: int = 1) -> Iterator[range]:
    """``span`` in rounds of about so many ``calls`` for every worker. None crosses a 2**32."""
    tiles = max(min(calls * _CALL_WORK // plan.work, _MOST_TRIALS // workers) // plan.tile, 1)
    start = span.start
    while start < span.stop:
        full = start - start % plan.tile + tiles * plan.tile * workers
        stop = min(full, span.stop, (start | 2**32 - 1) + 1)
        yield range(start, stop)
        start = stop


def _on_one_device(program: _Program, inputs: PyTree, span: range) -> Iterator[Part]:
    plan = program.plan
    count = _xla.jit(_count_span, plan.tuned)

    def run(call: Callable[..., Array], part: range) -> Part:
        return Part(len(part), np.asarray(call(*inputs, _encode(part, plan.tile)), np.int64))

    small = (span.stop - span.start) * plan.work < _THREADED_WORK
    if not small:  # Once, and on this thread, whose x64 setting the workers do not share.
        inputs = jax.device_put(inputs)
    if small or not plan.tuned:
        return (run(partial(count, program), part) for part in _rounds(span, plan, 1, calls=64))
    compiled = count.lower(program, *inputs, np.zeros(4, np.uint32)).compile()
    workers = _cores.count()
    parts = (p for r in _rounds(span, plan, workers) for p in _share(r, plan.tile, workers) if p)
    return _cores.imap(partial(run, compiled), parts)


def _on_mesh(program: _Program, inputs: PyTree, span: range) -> Iterator[Part]:
    plan, mesh = program.plan, program.mesh
    assert mesh is not None
    inputs = jax.device_put(inputs, NamedSharding(mesh, PartitionSpec()))
    by_device = NamedSharding(mesh, PartitionSpec(mesh.axis_names))
    for part in _rounds(span, plan, mesh.size, calls=4 if plan.tuned else 64):
        rows = np.stack([_encode(p, plan.tile) for p in _share(part, plan.tile, mesh.size)])
        spans = jax.make_array_from_callback(rows.shape, by_device, rows.__getitem__)
        counts = _xla.jit(_count_spans, plan.tuned)(program, *inputs, spans)
        yield Part(len(part), np.asarray(counts.addressable_data(0), np.int64))


def _on_hosts(local: Callable[[range], Iterator[Part]], plan: Plan, span: range) -> Iterator[Part]:
    """Each process counts its share of a round with all that it has. Then they add up."""
    hosts = jax.process_count()
    for part in _rounds(span, plan, hosts, calls=32 if plan.tuned else 512):
        own = _share(part, plan.tile, hosts)[jax.process_index()]
        counts = sum((p.counts for p in local(own)), np.zeros(_FLAGS, np.int64))
        yield Part(len(part), _hosts.total(counts))


def count(
    experiment: Experiment, key: Array, span: range, mesh: Mesh | None, settings: dict[str, Any]
) -> Iterator[Part]:
    """Count ``span`` part by part, in order.

    Across hosts, every process gets every part, provided that all have the same ``settings``.
    """
    devices = jax.local_devices(backend=_memory.default_device().platform)
    plan = make_plan(experiment.trial, devices[0] if mesh is None else mesh.local_devices[0])
    across_hosts = mesh is None and jax.process_count() > 1
    if mesh is None and len(devices) > 1:
        mesh = Mesh(np.array(devices), ("trials",))
    program = _Program(plan, experiment.start, experiment.judge, jax.random.key_impl(key), mesh)
    inputs = (experiment.trial, experiment.data, np.asarray(jax.random.key_data(key)))

    def local(span: range) -> Iterator[Part]:
        return (_on_one_device if mesh is None else _on_mesh)(program, inputs, span)

    parts = _on_hosts(local, plan, span) if across_hosts else local(span)
    if not across_hosts and (mesh is None or mesh.size < jax.device_count(devices[0].platform)):
        return parts  # Not every process need take part.
    # The plan cuts the rounds, so with another one a process would count other trials.
    layout = {"tile layout": (across_hosts, plan.tile, plan.work, plan.tuned)}
    shared = settings | {"first_trial": span.start, "trials": span.stop - span.start}
    return _hosts.in_step(parts, shared | layout)
