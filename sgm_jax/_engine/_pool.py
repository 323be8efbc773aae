"""Runs a pool of tiles to the end, and stops paying for the trials that have stopped.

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

from sgm_jax._engine import _flow
from sgm_jax._engine._lanes import one_lane
from sgm_jax._engine._plan import Plan
from sgm_jax._engine._stepper import SHORT_RUN, Stepper
from sgm_jax._trial._trial import RUNNING, State, Trial
from sgm_jax._util._tree import PyTree

_FIRST_BLOCK, _LONGEST_BLOCK = 6, 64  # Blocks grow, since most trials that stop do so early.
_PACKING_STEPS = 4  # Packing costs about so many steps of every tile.


class Pool(NamedTuple):
    """Every array has an axis over tiles first, and one over lanes last."""

    state: State
    args: PyTree
    place: Array  # Where each trial began, as ``tile * width + lane``.


def run(
    plan: Plan,
    trial: Trial,
    start: Callable[[Trial, PyTree], State],
    finish: Callable[[Trial, State], PyTree],
    seeds: PyTree,
    args: PyTree,
    used: Array | int,
) -> tuple[PyTree, Array | None]:
    """For each of ``seeds`` and ``args``: ``start`` a trial, run it, and ``finish`` it.

    Arrays are laid out as in a `Pool`, of which only the first ``used`` tiles hold trials. Returns
    what ``finish`` did, with zeros for unused tiles, and each trial's place if trials may move.
    """
    tiles, *_, width = jax.tree.leaves(seeds)[0].shape
    tile, calls = plan.tile(width), trial.steps + 1

    def started(args: PyTree, seeds: PyTree) -> State:
        return tile.map(lambda args, seed: start(trial.with_args(args), seed), args, seeds)

    def finished(args: PyTree, state: State) -> PyTree:
        return tile.map(lambda args, state: finish(trial.with_args(args), state), args, state)

    def stepper(args: PyTree, state: State) -> Stepper:
        return Stepper(plan, tile, trial, *one_lane((args, state)))

    def unpacked(args: PyTree, seeds: PyTree) -> PyTree:
        state = started(args, seeds)
        return finished(args, stepper(args, state).to_the_end(args, state, calls))

    if tiles == 1 or calls <= SHORT_RUN:
        return each_tile(unpacked, used, args, seeds), None
    pool = Pool(each_tile(started, used, args, seeds), args, slots((tiles, width)))
    pool = _drain(
        stepper(*jax.eval_shape(_first, (args, pool.state))), pool, jnp.int32(used), calls
    )
    return each_tile(finished, used, pool.args, pool.state), pool.place


def _first(tiles: PyTree) -> PyTree:
    return _at(tiles, 0)


def _at(tiles: PyTree, i: Array | int) -> PyTree:
    return jax.tree.map(lambda v: lax.dynamic_index_in_dim(v, i, 0, False), tiles)


def _put(tiles: PyTree, i: Array, tile: PyTree) -> PyTree:
    return jax.tree.map(lambda v, new: lax.dynamic_update_index_in_dim(v, new, i, 0), tiles, tile)


def each_tile(fn: Callable[..., PyTree], used: Array | int, *inputs: PyTree) -> PyTree:
    """``fn`` of the first ``used`` tiles of ``inputs``, and zeros for the others."""
    tiles = len(jax.tree.leaves(inputs)[0])
    if tiles == 1:
        return jax.tree.map(lambda v: v[None], fn(*jax.tree.map(lambda v: v[0], inputs)))
    fn = jax.jit(fn)  # So that it is traced once.
    shapes = fn.eval_shape(*jax.eval_shape(_first, inputs))
    zeros = jax.tree.map(lambda v: jnp.zeros((tiles, *v.shape), v.dtype), shapes)
    return _for(used, lambda i, out: _put(out, i, fn(*_at(inputs, i))), zeros)


def _drain(stepper: Stepper, pool: Pool, used: Array, calls: int) -> Pool:
    """Run the first ``used`` tiles to the end."""
    tiles, width = pool.place.shape
    Loop = tuple[Pool, Array, Array, Array]  # With the tiles used, the trials running, the count.

    def needed(running: Array) -> Array:
        return lax.div(running + (width - 1), np.int32(width))

    def goes_on_unpacked(loop: Loop) -> Array:
        _, used, running, count = loop
        freed, left = used - needed(running), jnp.minimum(calls - count, 2**16)
        return (running > 0) & ((4 * freed < used) | (freed * left < _PACKING_STEPS * tiles))

    def block(loop: Loop) -> Loop:
        pool, used, _, count = loop
        steps = jnp.clip(count - (count >> 2), _FIRST_BLOCK, _LONGEST_BLOCK)
        steps = jnp.where(calls - count < 2 * steps, calls - count, steps)

        def visit(i: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
            state = stepper.advance(_at(pool.args, i), _at(carry[0], i), count, steps)
            running = _flow.count_lanes(stepper.tile, state.status == RUNNING)
            return _put(carry[0], i, state), carry[1] + running

        state, running = _for(used, visit, (pool.state, jnp.int32(0)))
        return pool._replace(state=state), used, running, count + steps

    def until_packed(loop: Loop) -> Loop:
        pool, _, running, count = lax.while_loop(goes_on_unpacked, block, loop)
        pool = lax.cond(running > 0, _packed, lambda pool, _: pool, pool, running)
        return pool, needed(running), running, count

    start = (pool, used, used * width, jnp.int32(0))
    return lax.while_loop(lambda loop: loop[2] > 0, until_packed, start)[0]


def _packed(pool: Pool, running: Array) -> Pool:
    """``pool`` with the trials that are still ``running`` first, and the rest in their order."""
    status, unsigned = pool.state.status.ravel(), np.uint32

    # One scalar loop compiles far sooner than a cumulative sum and a scatter.
    def seat(i: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        source, front, back = carry
        runs = (_at(status, i) == RUNNING).astype(unsigned)
        source = _put(source, jnp.where(runs > 0, front, back), jnp.int32(i))
        return source, front + runs, back + (1 - runs)

    start = (jnp.asarray(slots(pool.place.shape).ravel()), unsigned(0), running.astype(unsigned))
    source = _for(status.size, seat, start)[0].reshape(pool.place.shape)
    return jax.tree.map(functools.partial(_moved, source), pool)


def _moved(source: Array, tiles: Array) -> Array:
    """``tiles`` with each lane from its ``source``. A flat gather keeps XLA from transposing."""
    width, size = tiles.shape[-1], tiles[0].size
    first = source + lax.div(source, np.int32(width)) * (size - width)
    index = first[:, None] + width * lax.broadcasted_iota(np.int32, (1, size // width, 1), 1)
    flat = tiles.ravel().at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
    return flat.reshape(tiles.shape)


def slots(shape: tuple[int, ...]) -> Any:
    """The numbers of the lanes of a pool. A small constant spares XLA a kernel."""
    xp: Any = np if shape[0] > 1 else jnp
    return xp.arange(shape[0] * shape[1], dtype=np.int32).reshape(shape)


def _for(count: Array | int, body: Callable[[Array, PyTree], PyTree], carry: PyTree) -> PyTree:
    """An unsigned counter spares each index a test of its sign."""
    return lax.fori_loop(jnp.uint32(0), jnp.uint32(count), body, carry)


def inverse(place: Array) -> Array:
    """For each trial, the slot in which it has ended up."""
    order = jnp.asarray(slots(place.shape)).ravel()
    return order.at[place.ravel()].set(order, unique_indices=True, mode="promise_in_bounds")


def take(tiles: Array, slot: Array) -> Array:
    """The trials at each ``slot``, given as ``tile * width + lane``, along leading axes."""
    width = jnp.int32(tiles.shape[-1])
    index = lax.div(slot, width), ..., lax.rem(slot, width)
    return tiles.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
