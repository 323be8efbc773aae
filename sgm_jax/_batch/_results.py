"""Full results for a batch of trials, on one device."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sgm_jax._batch import _cores, _xla
from sgm_jax._batch._plan import Plan, ceil_power, floor_power, make_plan
from sgm_jax._batch._tile import record_tile, run_tile
from sgm_jax._result import Result
from sgm_jax._trial._trial import State, Trial, enter
from sgm_jax._util import _checks, _memory
from sgm_jax._util._tree import PyTree

_CALL_WORK = 2**26  # Enough arithmetic in a call to hide the cost of making it.


class _Layout(NamedTuple):
    """The static part of a call: ``tiles`` tiles of ``tile`` trials."""

    plan: Plan
    tile: int
    tiles: int
    every: int


def _solve_chunk(
    layout: _Layout, trial: Trial, key: Array | None, rows: PyTree, first: Array, end: Array
) -> Result:
    """Solve the trials from ``first`` on, given their ``rows``. From ``end`` on is padding."""
    plan, tile, tiles, every = layout

    def start(trial: Trial, seed: tuple[PyTree, Array]) -> State:
        x0, index = seed
        x0, feasible = enter(trial.problem.domain, trial.problem.x0 if x0 is None else x0)
        own_key = None if key is None else jax.random.fold_in(key, index)
        return trial.init(x0, own_key, feasible & (index < end))

    def solve_tile(inputs: PyTree) -> Result:
        (x0, args), index = inputs
        if every:
            return record_tile(trial, start, every, (x0, index), args)
        return run_tile(plan, trial, start, Trial.finish, (x0, index), args)

    inputs = (rows, first + jnp.arange(tiles * tile, dtype=jnp.uint32))
    if tiles == 1:
        return solve_tile(inputs)
    tiled = jax.tree.map(lambda v: v.reshape(tiles, tile, *v.shape[1:]), inputs)
    return jax.tree.map(lambda v: v.reshape(tiles * tile, *v.shape[2:]), lax.map(solve_tile, tiled))


def _solve_single(layout: _Layout, trial: Trial, key: Array | None) -> Result:
    result = _solve_chunk(layout, trial, key, (None, None), jnp.uint32(0), jnp.uint32(1))
    return jax.tree.map(lambda v: v[0], result)


def solve_single(trial: Trial, key: Array | None, every: int) -> Result:
    """One trial from the problem's own start, with no trial axis."""
    staged = _checks.is_traced((trial, key)) or _xla.is_staging()
    plan = make_plan(trial, _memory.default_device(), staged=staged)
    return _xla.jit(_solve_single, plan.tuned)(_Layout(plan, 1, 1, every), trial, key)


def solve_many(trial: Trial, key: Array | None, every: int, x0: PyTree, args: PyTree) -> Result:
    """One trial for each row of ``x0`` and ``args``, either of which may be ``None``."""
    rows = jax.tree.map(_gathered, (x0, args))
    trials = len(jax.tree.leaves(rows)[0])
    staged = _checks.is_traced((trial, key, rows)) or _xla.is_staging()
    own = jax.tree.map(lambda v: jax.ShapeDtypeStruct(v.shape[1:], v.dtype), args)
    own_bytes = max((v.size * v.dtype.itemsize for v in jax.tree.leaves(own)), default=0)
    device = _memory.default_device()
    plan = make_plan(trial.with_args(own), device, staged=staged, own_bytes=own_bytes)
    layout = _lay_out(plan, trials, every, staged)
    size, solve = layout.tile * layout.tiles, _xla.jit(_solve_chunk, plan.tuned)
    firsts = range(0, trials, size)
    if size == trials:
        return solve(layout, trial, key, rows, np.uint32(0), np.uint32(trials))

    # On CPU, NumPy cuts and joins without compiling anything for each number of trials.
    xp: Any = np if plan.tuned else jnp
    rows = jax.tree.map(xp.asarray, rows)

    def inputs(first: int) -> tuple[PyTree, Any, Any]:
        def cut(v: Array) -> Array:
            part = v[first : first + size]
            padding = [(0, size - len(part))] + [(0, 0)] * (v.ndim - 1)
            return part if len(part) == size else xp.pad(part, padding, mode="edge")

        return jax.tree.map(cut, rows), np.uint32(first), np.uint32(trials)

    def unpad(first: int, result: Result) -> Result:
        return jax.tree.map(lambda v: xp.asarray(v)[: trials - first], result)

    if plan.tuned and len(firsts) > 1:
        shared = jax.device_put((trial, key))
        compiled = solve.lower(layout, *shared, *inputs(0)).compile()
        jobs = ((first, jax.device_put(inputs(first))) for first in firsts)
        parts = list(_cores.imap(lambda job: unpad(job[0], compiled(*shared, *job[1])), jobs))
    else:
        parts = [unpad(first, solve(layout, trial, key, *inputs(first))) for first in firsts]
    result = jax.tree.map(lambda *vs: xp.concatenate(vs), *parts)
    del parts
    return jax.device_put(result) if plan.tuned else result


def _gathered(rows: Array) -> Any:
    """``rows`` whole. Tiles cut across the shards of a caller's mesh."""
    sharding = jax.typeof(rows).sharding
    if not any(sharding.spec):
        return rows
    if _checks.is_traced(rows):
        return jax.sharding.reshard(rows, sharding.update(spec=jax.sharding.PartitionSpec()))
    return np.asarray(rows)


def _lay_out(plan: Plan, trials: int, every: int, staged: bool) -> _Layout:
    """Shapes are powers of two, so that most new numbers of trials compile nothing."""
    if staged:
        tiles = -(-trials // plan.tile)
        return _Layout(plan, -(-trials // tiles), tiles, every)
    share = ceil_power(trials)
    if plan.tuned and trials * plan.work > _CALL_WORK:
        share = ceil_power(-(-trials // _cores.count()))
    tile = min(plan.tile, share)
    tiles = min(floor_power(_CALL_WORK // (tile * plan.work)), share // tile)
    return _Layout(plan, tile, tiles, every)
