"""Runs a *pool* of several tiles to the end, and stops paying for the trials that have stopped.

All tiles advance by a block of steps, one after the other, so each stays in the cache meanwhile.
Between blocks, the trials that still run are packed into the first tiles if that frees enough of
them. Shapes never change: only the number of tiles that are visited does.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sgm_jax._engine import _accelerator, _vmap_scan
from sgm_jax._engine._plan import Layout, Plan
from sgm_jax._engine._task import Task
from sgm_jax._util._tree import PyTree

_FIRST_BLOCK, _LONGEST_BLOCK = 6, 64  # Blocks grow, since most trials that stop do so early.
_PACKING_STEPS = 4  # Packing costs about so many steps of every tile.


class Pool(NamedTuple):
    """Every array has a leading axis over all trials, tile after tile."""

    own: PyTree
    state: Any
    place: Array  # The row that each trial came from.


def run(plan: Plan, layout: Layout, task: Task, rows: PyTree, trials: Array) -> PyTree:
    """`Task.run` for the first ``trials`` of the ``layout.size`` rows.

    The rest of their last tile is trials that never ran, and the outputs of later tiles are zeros.
    """
    wanted, trials = jnp.arange(layout.size, dtype=jnp.int32) < trials, jnp.int32(trials)
    if layout.tiles == 1:
        return (_vmap_scan if plan.platform == "cpu" else _accelerator).run(
            plan, task, rows, wanted
        )
    used = _tiles_for(trials, layout)
    each_tile = functools.partial(_each_tile, layout, used)
    if task.every or task.calls <= _vmap_scan.SHORT_RUN:
        return each_tile(functools.partial(_vmap_scan.run, plan, task), rows, wanted)
    own, state = each_tile(functools.partial(_vmap_scan.start, plan, task), rows, wanted)
    order = jnp.arange(layout.size, dtype=jnp.int32)
    pool = _drain(plan, layout, task, Pool(own, state, order), used)
    outputs = each_tile(functools.partial(_vmap_scan.finish, plan, task), pool.own, pool.state)
    return _taken(outputs, _inverse(pool.place))


def _tiles_for(trials: Array, layout: Layout) -> Array:
    return lax.div(trials + (layout.width - 1), np.int32(layout.width))


def _tile(tree: PyTree, i: Array | int, width: int) -> PyTree:
    """Tile ``i`` of each array. A scalar belongs to all."""
    return jax.tree.map(
        lambda v: lax.dynamic_slice_in_dim(v, i * width, width) if v.ndim else v, tree
    )


def _put(tree: PyTree, i: Array, tile: PyTree) -> PyTree:
    return jax.tree.map(
        lambda v, new: lax.dynamic_update_slice_in_dim(v, new, i * len(new), 0), tree, tile
    )


def _each_tile(layout: Layout, used: Array, fn: Callable[..., PyTree], *inputs: PyTree) -> PyTree:
    """``fn`` of the first ``used`` tiles of ``inputs``, and zeros for the others."""
    fn = jax.jit(fn)  # So that it is traced once.
    shapes = fn.eval_shape(*_tile(inputs, 0, layout.width))
    zeros = jax.tree.map(lambda v: jnp.zeros((layout.size, *v.shape[1:]), v.dtype), shapes)
    return _for(used, lambda i, out: _put(out, i, fn(*_tile(inputs, i, layout.width))), zeros)


def _drain(plan: Plan, layout: Layout, task: Task, pool: Pool, used: Array) -> Pool:
    """Run the first ``used`` tiles to the end."""
    calls, advance = task.calls, _vmap_scan.stepper(plan, task, pool.own, pool.state)
    Loop = tuple[Pool, Array, Array, Array]  # With the tiles used, the trials running, the count.

    def goes_on_unpacked(loop: Loop) -> Array:
        _, used, running, count = loop
        freed, left = used - _tiles_for(running, layout), jnp.minimum(calls - count, 2**16)
        gains_little = (4 * freed < used) | (freed * left < _PACKING_STEPS * layout.tiles)
        return (running > 0) & gains_little

    def block(loop: Loop) -> Loop:
        pool, used, _, count = loop
        steps = jnp.clip(count - (count >> 2), _FIRST_BLOCK, _LONGEST_BLOCK)
        steps = jnp.where(calls - count < 2 * steps, calls - count, steps)

        def visit(i: Array, carry: tuple[Any, Array]) -> tuple[Any, Array]:
            own, state = _tile((pool.own, carry[0]), i, layout.width)
            state = advance(own, state, count, steps)
            return _put(carry[0], i, state), carry[1] + task.running(state).sum(dtype=jnp.int32)

        state, running = _for(used, visit, (pool.state, jnp.int32(0)))
        return pool._replace(state=state), used, running, count + steps

    def packed(pool: Pool, running: Array) -> Pool:
        """The trials that are still running first, and then the rest, each in their order."""
        runs = task.running(pool.state)
        ahead, order = jnp.cumsum(runs, dtype=jnp.int32), jnp.arange(len(runs), dtype=jnp.int32)
        return _taken(pool, _inverse(jnp.where(runs, ahead - 1, running + order - ahead)))

    def until_packed(loop: Loop) -> Loop:
        pool, _, running, count = lax.while_loop(goes_on_unpacked, block, loop)
        pool = lax.cond(running > 0, packed, lambda pool, _: pool, pool, running)
        return pool, _tiles_for(running, layout), running, count

    start = (pool, used, used * layout.width, jnp.int32(0))
    return lax.while_loop(lambda loop: loop[2] > 0, until_packed, start)[0]


def _for(count: Array, body: Callable[[Array, PyTree], PyTree], carry: PyTree) -> PyTree:
    """An unsigned counter spares each index a test of its sign."""
    return lax.fori_loop(jnp.uint32(0), jnp.uint32(count), body, carry)


def _inverse(permutation: Array) -> Array:
    order = jnp.arange(len(permutation), dtype=jnp.int32)
    return order.at[permutation].set(order, unique_indices=True, mode="promise_in_bounds")


def _taken(tree: PyTree, rows: Array) -> PyTree:
    return jax.tree.map(
        lambda v: v.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False), tree
    )
