"""Runs a pool of tiles to the end, and stops paying for the trials that have stopped.

All tiles advance by a block of steps, one after the other, so each stays in the cache meanwhile.
Between blocks, the trials that still run are packed into the first tiles if that frees enough of
them. Shapes never change: only the number of tiles that are visited does.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sgm_jax._batch import _entries, _flow
from sgm_jax._batch._graph import Graph
from sgm_jax._batch._lanes import Tile, one_lane
from sgm_jax._batch._plan import Plan
from sgm_jax._trial._trial import RUNNING, State, Trial
from sgm_jax._util._tree import PyTree

_FIRST_BLOCK, _LONGEST_BLOCK = 6, 64  # Blocks grow, since most trials that stop do so early.
_ACCELERATOR_BLOCK = 48  # There the host waits at the end of each.
_PACKING_STEPS = 4  # Packing costs about so many steps of every tile.


class Pool(NamedTuple):
    """Every array has an axis over tiles first, and one over lanes last."""

    state: State
    args: PyTree
    place: Array  # Where each trial began, as ``tile * width + lane``.


class _Stepper:
    """The step of a tile, less all the work that is the same at every step."""

    def __init__(self, plan: Plan, tile: Tile, trial: Trial, args: PyTree, state: State) -> None:
        traced = plan.trace_step(trial, args, state)
        self.tile, self.avals = tile, traced.out_avals
        self.graph = Graph.of(traced).given(tile.apply, jax.tree.leaves(trial))

    def advance(self, args: PyTree, state: State, count: Array, steps: Array | int) -> State:
        """``state`` after so many more ``steps``, when it has had ``count``."""
        tile, (leaves, structure) = self.tile, jax.tree.flatten(state)
        graph, lanes = self.graph.given(tile.apply, jax.tree.leaves(args)), state.status.ndim > 0

        def carried(values: list[Array]) -> list[Array]:
            return [tile.carried(*pair, lanes) for pair in zip(values, self.avals, strict=True)]

        def step(i: Array, carry: list[Array]) -> list[Array]:
            running = jax.tree.unflatten(structure, carry).status == RUNNING
            return carried(graph.run((tile.only(running) if lanes else tile).apply, [i, *carry]))

        if isinstance(steps, int):  # A counted loop.
            ends = np.int32(0), np.int32(steps)
            leaves = lax.fori_loop(*ends, lambda i, carry: step(count + i, carry), carried(leaves))
        else:
            leaves = lax.fori_loop(count, count + steps, step, carried(leaves))
        return jax.tree.unflatten(structure, map(_entries.join, leaves, self.avals))

    def to_the_end(self, args: PyTree, state: State, calls: int) -> State:
        """One tile, in blocks of equal length while any trial runs. None outlasts ``calls``."""
        on_cpu = self.tile.platform == "cpu"
        blocks = -(-calls // _FIRST_BLOCK) if on_cpu else max(calls // _ACCELERATOR_BLOCK, 1)
        length = -(-calls // blocks)
        if blocks == 1:
            return self.advance(args, state, jnp.int32(0), length)
        return lax.while_loop(
            lambda loop: _flow.any_lane(self.tile, loop[0].status == RUNNING),
            lambda loop: (self.advance(args, *loop, length), loop[1] + length),
            (state, jnp.int32(0)),
        )[0]


def run_alone(plan: Plan, trial: Trial, state: State) -> State:
    """One trial, with no axis for tiles or lanes."""
    stepper = _Stepper(plan, plan.tile(1), trial, None, state)
    return stepper.to_the_end(None, state, trial.steps + 1)


def run(
    plan: Plan,
    trial: Trial,
    start: Callable[[Trial, PyTree], State],
    finish: Callable[[Trial, State], PyTree],
    seeds: PyTree,
    args: PyTree,
    used: Array | int,
) -> tuple[PyTree, Array]:
    """For each of ``seeds`` and ``args``: ``start`` a trial, run it, and ``finish`` it.

    Arrays are laid out as in a `Pool`, of which only the first ``used`` tiles hold trials. Returns
    what ``finish`` did, in some order and with zeros for unused tiles, and each trial's place.
    """
    tiles, *_, width = jax.tree.leaves(seeds)[0].shape
    tile, calls = plan.tile(width), trial.steps + 1

    def started(args: PyTree, seeds: PyTree) -> State:
        return tile.map(lambda args, seed: start(trial.with_args(args), seed), args, seeds)

    def finished(args: PyTree, state: State) -> PyTree:
        return tile.map(lambda args, state: finish(trial.with_args(args), state), args, state)

    state = each_tile(started, used, args, seeds)
    stepper = _Stepper(plan, tile, trial, *one_lane(jax.eval_shape(_first, (args, state))))
    pool = Pool(state, args, jnp.arange(tiles * width, dtype=jnp.int32).reshape(tiles, width))
    if tiles == 1:
        state = each_tile(functools.partial(stepper.to_the_end, calls=calls), used, args, state)
        pool = pool._replace(state=state)
    else:
        pool = _drain(stepper, pool, jnp.int32(used), calls)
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


def _drain(stepper: _Stepper, pool: Pool, used: Array, calls: int) -> Pool:
    """Run the first ``used`` tiles to the end."""
    tiles, width = pool.place.shape
    Loop = tuple[Pool, Array, Array, Array]  # With the tiles used, the tiles needed, and the count.

    def pays(used: Array, needed: Array, count: Array) -> Array:
        freed, left = used - needed, jnp.minimum(calls - count, 2**16)
        return (4 * freed >= used) & (freed * left >= _PACKING_STEPS * tiles)

    def block(loop: Loop) -> Loop:
        pool, used, _, count = loop
        steps = jnp.clip(count - count // 4, _FIRST_BLOCK, _LONGEST_BLOCK)
        steps = jnp.where(calls - count < 2 * steps, calls - count, steps)

        def visit(i: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
            state = stepper.advance(_at(pool.args, i), _at(carry[0], i), count, steps)
            return _put(carry[0], i, state), carry[1] + _flow.count_lanes(
                stepper.tile, state.status == RUNNING
            )

        state, running = _for(used, visit, (pool.state, jnp.int32(0)))
        return pool._replace(state=state), used, (running + width - 1) // width, count + steps

    def between_packings(loop: tuple[Pool, Array, Array]) -> tuple[Pool, Array, Array]:
        pool, used, count = loop
        pool, used, needed, count = lax.while_loop(
            lambda loop: (loop[2] > 0) & ~pays(*loop[1:]), block, (pool, used, used, count)
        )
        return lax.cond(needed > 0, _packed, lambda pool, _: pool, pool, used), needed, count

    return lax.while_loop(lambda loop: loop[1] > 0, between_packings, (pool, used, jnp.int32(0)))[0]


def _packed(pool: Pool, used: Array) -> Pool:
    """``pool`` with the trials that still run first, and the rest in their old order."""
    slots = jnp.arange(pool.place.size, dtype=jnp.int32)
    runs = (pool.state.status == RUNNING).ravel() & (slots < used * pool.place.shape[1])

    # One scalar loop compiles far sooner than a cumulative sum and a scatter.
    def seat(i: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        source, front, back = carry
        goes = _at(runs, i)
        source = _put(source, jnp.uint32(jnp.where(goes, front, back)), jnp.int32(i))
        return source, front + jnp.int32(goes), back + jnp.int32(~goes)

    source = _for(slots.size, seat, (slots, jnp.int32(0), runs.sum(dtype=jnp.int32)))[0]
    return jax.tree.map(lambda v: _moved(v, source.reshape(pool.place.shape)), pool)


def _moved(tiles: Array, source: Array) -> Array:
    """``tiles`` with each lane from its ``source``. A flat gather keeps XLA from transposing."""
    width, size = jnp.int32(tiles.shape[-1]), jnp.int32(tiles[0].size)
    first = lax.div(source, width) * size + lax.rem(source, width)
    index = first[:, None] + jnp.arange(0, tiles[0].size, tiles.shape[-1], jnp.int32)[None, :, None]
    flat = tiles.ravel().at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
    return flat.reshape(tiles.shape)


def _for(count: Array | int, body: Callable[[Array, PyTree], PyTree], carry: PyTree) -> PyTree:
    """An unsigned counter spares each index a test of its sign."""
    return lax.fori_loop(jnp.uint32(0), jnp.uint32(count), body, carry)


def inverse(order: Array) -> Array:
    """The inverse of a permutation."""
    slots = jnp.arange(order.size, dtype=order.dtype)
    return slots.at[order.ravel()].set(slots, unique_indices=True, mode="promise_in_bounds")


def take(tiles: Array, slots: Array) -> Array:
    """The trials in ``slots``, each given as ``tile * width + lane``, along leading axes."""
    width = jnp.int32(tiles.shape[-1])
    index = lax.div(slots, width), ..., lax.rem(slots, width)
    return tiles.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
