"""Full results for one trial or a batch of them, on one device."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sgm_jax._engine import _cores, _forecast, _pool
from sgm_jax._engine._lanes import Tile
from sgm_jax._engine._plan import Layout, Plan, ceil_power
from sgm_jax._engine._programs import Job, TooLargeError
from sgm_jax._engine._stepper import Stepper
from sgm_jax._inputs import _checks
from sgm_jax._result import Result
from sgm_jax._trial import _loop
from sgm_jax._trial._trial import State, Trial
from sgm_jax._util import _memory
from sgm_jax._util._tree import PyTree
from sgm_jax.sets._start import enter

_THREADED_WORK = 2**22  # Less takes no longer than waking the threads.
# Under a tol, tiles narrow until a core has so many, or its few slow trials would hold all up.
_LEAST_TILES, _NARROWEST = 8, 32


def _start(trial: Trial, key: Array | None, x0: PyTree, index: Array, wanted: Any) -> State:
    x0, feasible = enter(trial.problem.domain, trial.problem.x0 if x0 is None else x0)
    return trial.init(
        x0, None if key is None else jax.random.fold_in(key, index), feasible & wanted
    )


def _recorded(trial: Trial, state: State, every: int) -> Result:
    state, history = _loop.run_recording(trial, state, every)
    return dataclasses.replace(trial.finish(state), history=history)


def _solve_single(plan: Plan, every: int, trial: Trial, key: Array | None) -> Result:
    state = _start(trial, key, None, jnp.uint32(0), True)
    if every:
        return _recorded(trial, state, every)
    stepper = Stepper(plan, Tile(1, plan.platform), trial, None, state)
    return trial.finish(stepper.to_the_end(None, state, trial.steps + 1))


def _solve_pool(
    plan: Plan, layout: Layout, every: int, trial: Trial, key: Any, rows: PyTree, span: Array
) -> Result:
    """Solve the trials from ``span[0]`` up to ``span[1]``. Any further ``rows`` are padding."""

    def start(trial: Trial, seed: tuple[PyTree, Array]) -> State:
        return _start(trial, key, *seed, seed[1] < span[1])

    def recorded(args: PyTree, seed: PyTree) -> Result:
        own = trial.with_args(args)
        return _recorded(own, start(own, seed), every)

    def in_tiles(v: Array) -> Array:
        return jnp.moveaxis(v.reshape(layout.tiles, layout.width, *v.shape[1:]), 1, -1)

    def in_rows(v: Array) -> Array:
        return jnp.moveaxis(v, -1, 1).reshape(layout.size, *v.shape[1:-1])

    index = span[0] + jnp.arange(layout.size, dtype=jnp.uint32)
    (x0, args), index = jax.tree.map(in_tiles, (rows, index))
    used = (span[1] - span[0] + layout.width - 1) // layout.width
    if every:
        run = functools.partial(plan.tile(layout.width).map, recorded)
        return jax.tree.map(in_rows, _pool.each_tile(run, used, args, (x0, index)))
    result, place = _pool.run(plan, trial, start, Trial.finish, (x0, index), args, used)
    if place is None:
        return jax.tree.map(in_rows, result)
    return jax.tree.map(functools.partial(_pool.take, slot=_pool.inverse(place)), result)


def solve_single(trial: Trial, key: Array | None, every: int) -> Result:
    """One trial from the problem's own start, with no trial axis."""
    job = Job((trial, key), None, _memory.default_device())
    try:
        return job.compiled(_solve_single, (every,))()
    except TooLargeError:
        raise job.too_large() from None


def solve_many(trial: Trial, key: Array | None, every: int, x0: PyTree, args: PyTree) -> Result:
    """One trial for each row of ``x0`` and ``args``, either of which may be ``None``."""
    rows = jax.tree.map(_gathered, (x0, args))
    trials = len(jax.tree.leaves(rows)[0])
    own = jax.tree.map(lambda v: jax.ShapeDtypeStruct(v.shape[1:], v.dtype), args)
    job = Job((trial, key), own, _memory.default_device(), traced=rows)
    workers = _cores.count() if job.threaded and trials * job.plan.work >= _THREADED_WORK else 1
    layout = _lay_out(job, -(-trials // workers), trial.tol is not None, every)
    if job.staged:
        return _staged(job, layout, every, rows, trials)

    # On CPU, NumPy cuts and joins without compiling anything for each number of trials.
    plain = all(isinstance(v.dtype, np.dtype) for v in jax.tree.leaves(rows))  # No random keys.
    xp: Any = np if job.device.platform == "cpu" and plain else jnp
    rows = jax.tree.map(xp.asarray, rows)

    def inputs(part: range, layout: Layout) -> tuple[PyTree, np.ndarray]:
        own = jax.tree.map(lambda v: _padded(xp, v[part.start : part.stop], layout.size), rows)
        return own, np.array([part.start, part.stop], np.uint32)

    def prepare(layout: Layout) -> Callable[[range], Result]:
        call = job.compiled(_solve_pool, (layout, every), *inputs(range(1), layout))

        def run(part: range) -> Result:
            result = jax.block_until_ready(call(*inputs(part, layout)))
            whole = len(part) == layout.size == trials
            return result if whole else jax.tree.map(lambda v: xp.asarray(v)[: len(part)], result)

        return run

    def cut(span: range, layout: Layout) -> Iterator[range]:
        calls = workers * -(-len(span) // (workers * layout.size))
        return filter(None, _cores.share(span, layout.width, calls))

    done = job.in_parts(range(trials), layout, prepare, cut, workers > 1)
    parts = [part for _, part in _forecast.announced(done, trials, lambda pair: len(pair[0]))]
    result = jax.tree.map(lambda *vs: xp.concatenate(vs) if vs[1:] else vs[0], *parts)
    del parts
    return jax.device_put(result)


def _staged(job: Job, layout: Layout, every: int, rows: PyTree, trials: int) -> Result:
    """Under the caller's ``jit``, all pools run in one loop."""
    solve, calls = job.compiled(_solve_pool, (layout, every)), -(-trials // layout.size)
    ends = np.minimum(layout.size * np.arange(calls + 1, dtype=np.uint32), trials)
    rows = jax.tree.map(lambda v: _padded(jnp, v, calls * layout.size), rows)
    rows = jax.tree.map(lambda v: v.reshape(calls, layout.size, *v.shape[1:]), rows)
    result = lax.map(lambda inputs: solve(*inputs), (rows, np.stack([ends[:-1], ends[1:]], 1)))
    return jax.tree.map(lambda v: v.reshape(calls * layout.size, *v.shape[2:])[:trials], result)


def _padded(xp: Any, rows: Any, size: int) -> Any:
    """``rows`` with the last repeated, so that padding holds nothing that a real trial does not."""
    if len(rows) == size:
        return rows
    return xp.concatenate([rows, xp.broadcast_to(rows[-1:], (size - len(rows), *rows.shape[1:]))])


def _gathered(rows: Array) -> Any:
    """``rows`` whole. Tiles cut across the shards of a caller's mesh."""
    sharding = jax.typeof(rows).sharding
    if not any(sharding.spec):
        return rows
    if _checks.is_traced(rows):
        return jax.sharding.reshard(rows, sharding.update(spec=jax.sharding.PartitionSpec()))
    return np.asarray(rows)


def _lay_out(job: Job, share: int, stops_early: bool, every: int) -> Layout:
    """For ``share`` trials on each core. Powers of two let most new counts compile nothing."""
    if job.plan.platform != "cpu":
        return job.layout(share)
    best, share = job.plan.layout, ceil_power(share)
    width = min(best.width, share)
    if stops_early and not every:
        width = min(width, max(share // _LEAST_TILES, _NARROWEST))
    return Layout(width, 1 if every else min(best.tiles, share // width)).staggered()
