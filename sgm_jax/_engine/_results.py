"""Full results for one trial or a batch of them, on one device."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sgm_jax._engine import _choice, _cores, _forecast, _pool
from sgm_jax._engine._choice import Engine
from sgm_jax._engine._plan import Layout, Plan, ceil_power
from sgm_jax._engine._programs import Job, TooLargeError
from sgm_jax._engine._runner import Runner
from sgm_jax._engine._task import Solve, Task, key_fields
from sgm_jax._inputs import _checks
from sgm_jax._result import Result
from sgm_jax._trial._trial import Trial
from sgm_jax._util import _memory
from sgm_jax._util._tree import PyTree

# Under a tol, tiles narrow until a core has so many, or its few slow trials would hold all up.
_LEAST_TILES, _NARROWEST = 8, 32


def solve_single(trial: Trial, key: Array | None, every: int, engine: Engine = "auto") -> Result:
    """One trial from the problem's own start, with no trial axis."""
    job = Job(Solve(trial, every, *key_fields(key)), None, _memory.default_device())
    if runner := _choice.native_runner(job, engine, 1):
        # This hands the arrays to JAX several times sooner than `device_put`.
        to_device = job.kept("to device", lambda: jax.jit(lambda result: result))
        return to_device(jax.tree.map(lambda v: v[0, ...], runner(job.leaves, None)))
    try:
        if job.platform == "cpu":
            return job.compiled(Task.run, (), None)(None)
        return job.compiled(_tile_of_one, (job.plan,))()
    except TooLargeError:
        raise job.too_large() from None


def _tile_of_one(plan: Plan, task: Task) -> Result:
    """`Task.run` would make an accelerator wait for the host at every step."""
    return jax.tree.map(lambda v: v[0], _pool.run(plan, Layout(1, 1), task, None, jnp.int32(1)))


def solve_many(
    trial: Trial, key: Array | None, every: int, x0: PyTree, args: PyTree, engine: Engine = "auto"
) -> Result:
    """One trial for each row of ``x0`` and ``args``, either of which may be ``None``."""
    x0, args = jax.tree.map(_gathered, (x0, args))
    index = np.arange(len(jax.tree.leaves((x0, args))[0]), dtype=np.uint32)
    return run(Solve(trial, every, *key_fields(key)), (x0, args, index), engine)


def run(task: Task, rows: PyTree, engine: Engine, narrowest: int = 1) -> Result:
    """`Task.run` for each of ``rows``. XLA's tiles are no narrower than ``narrowest``."""
    trials = len(jax.tree.leaves(rows)[0])
    row = jax.tree.map(lambda v: jax.ShapeDtypeStruct(v.shape[1:], v.dtype), rows)
    job = Job(task, row, _memory.default_device(), traced=rows)
    runner = _choice.native_runner(job, engine, trials)
    threaded = job.threaded and trials * (runner or job.plan).work >= _cores.THREADED_WORK
    workers = _cores.count() if threaded else 1
    if job.staged:
        return _staged(job, _lay_out(job, trials), rows, trials)

    # On CPU, NumPy cuts and joins without compiling anything for each number of trials.
    xp: Any = np if job.device.platform == "cpu" else jnp
    rows = jax.tree.map(lambda v: xp.asarray(v) if isinstance(v.dtype, np.dtype) else v, rows)
    if runner:
        done = _by_runner(job, runner, rows, trials, workers)
    else:
        layout = _lay_out(job, max(-(-trials // workers), narrowest))
        done = _by_xla(job, layout, rows, trials, workers, xp)
    parts = [part for _, part in _forecast.announced(done, trials, lambda pair: len(pair[0]))]
    result = jax.tree.map(lambda *vs: xp.concatenate(vs) if vs[1:] else vs[0], *parts)
    del parts
    return jax.device_put(result)


def _by_runner(
    job: Job, runner: Runner, rows: PyTree, trials: int, workers: int
) -> Iterator[tuple[range, Result]]:
    def solve(part: range) -> tuple[range, Result]:
        return part, runner(job.leaves, jax.tree.map(lambda v: v[part.start : part.stop], rows))

    calls = workers * -(-trials // (workers * runner.call_size(trials, workers)))
    parts = list(filter(None, _cores.share(range(trials), runner.kernel.lanes, calls)))
    return (_cores.imap if workers > 1 and parts[1:] else map)(solve, parts)


def _by_xla(
    job: Job, layout: Layout, rows: PyTree, trials: int, workers: int, xp: Any
) -> Iterator[tuple[range, Result]]:
    def inputs(part: range, layout: Layout) -> tuple[PyTree, np.int32]:
        own = jax.tree.map(lambda v: _padded(v[part.start : part.stop], layout.size), rows)
        return own, np.int32(len(part))

    def prepare(layout: Layout) -> Callable[[range], Result]:
        call = job.compiled(_pool.run, (job.plan, layout), *inputs(range(1), layout))

        def solve(part: range) -> Result:
            result = jax.block_until_ready(call(*inputs(part, layout)))
            whole = len(part) == layout.size == trials
            return result if whole else jax.tree.map(lambda v: xp.asarray(v)[: len(part)], result)

        return solve

    def cut(span: range, layout: Layout) -> Iterator[range]:
        calls = workers * -(-len(span) // (workers * layout.size))
        return filter(None, _cores.share(span, layout.width, calls))

    return job.in_parts(range(trials), layout, prepare, cut, workers > 1)


def _staged(job: Job, layout: Layout, rows: PyTree, trials: int) -> Result:
    """Under the caller's ``jit``, all pools run in one loop."""
    solve, calls = job.compiled(_pool.run, (job.plan, layout)), -(-trials // layout.size)
    counts = np.minimum(trials - layout.size * np.arange(calls), layout.size).astype(np.int32)
    rows = jax.tree.map(lambda v: _padded(v, calls * layout.size), rows)
    rows = jax.tree.map(lambda v: v.reshape(calls, layout.size, *v.shape[1:]), rows)
    result = lax.map(lambda inputs: solve(*inputs), (rows, counts))
    return jax.tree.map(lambda v: v.reshape(calls * layout.size, *v.shape[2:])[:trials], result)


def _padded(rows: Any, size: int) -> Any:
    """``rows`` with the last repeated, so that padding holds nothing that a real trial does not."""
    if len(rows) == size:
        return rows
    xp: Any = np if isinstance(rows, np.ndarray) else jnp
    return xp.concatenate([rows, xp.broadcast_to(rows[-1:], (size - len(rows), *rows.shape[1:]))])


def _gathered(rows: Array) -> Any:
    """``rows`` whole. Tiles cut across the shards of a caller's mesh."""
    sharding = jax.typeof(rows).sharding
    if not any(sharding.spec):
        return rows
    if _checks.is_traced(rows):
        return jax.sharding.reshard(rows, sharding.update(spec=jax.sharding.PartitionSpec()))
    return np.asarray(rows)


def _lay_out(job: Job, share: int) -> Layout:
    """For ``share`` trials on each core. Powers of two let most new counts compile nothing."""
    if job.platform != "cpu":
        return job.layout(share)
    best, share = job.plan.layout, ceil_power(share)
    width = min(best.width, share)
    if job.task.trial.tol is not None and not job.task.every:
        width = min(width, max(share // _LEAST_TILES, _NARROWEST))
    return Layout(width, 1 if job.task.every else min(best.tiles, share // width))
