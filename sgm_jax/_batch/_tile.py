"""Runs one tile of trials in lock-step."""

import dataclasses
from collections.abc import Callable

import jax
from jax import Array

from sgm_jax import _loop
from sgm_jax._batch import _entries
from sgm_jax._batch._plan import Plan
from sgm_jax._result import Result
from sgm_jax._tree import PyTree
from sgm_jax._trial import State, Trial

Start = Callable[[Trial, PyTree], State]


def run_tile(
    plan: Plan,
    trial: Trial,
    start: Start,
    finish: Callable[[Trial, State], PyTree],
    seeds: PyTree,
    args: PyTree = None,
) -> PyTree:
    """For each row of ``seeds`` and ``args``: ``start`` a trial, run it, and ``finish`` it."""
    rewrite = plan.rewriter

    def begin(args: PyTree, seed: PyTree) -> PyTree:
        return rewrite.split((args, start(trial.with_args(args), seed)))

    def end(args: PyTree, state: State) -> PyTree:
        return finish(trial.with_args(args), _entries.join(state))

    @rewrite
    def step(trial: Trial, args: PyTree, state: State, count: Array) -> State:
        return trial.with_args(args).step(state, count)[0]

    def loop(trial: Trial, args: PyTree, states: State) -> State:
        # The loop is outside the vmap, so that it has one counter and one test for the tile.
        tile_step = jax.vmap(step, in_axes=(None, 0, 0, None))
        return _loop.until_stopped(
            lambda states, count: tile_step(trial, args, states, count),
            lambda states: _entries.join(states.status),
            states,
            trial.steps + 1,
        )

    inputs = (rewrite.split(trial), *jax.vmap(begin)(args, seeds))
    return jax.vmap(end)(args, loop(*inputs))


def record_tile(trial: Trial, start: Start, every: int, seeds: PyTree, args: PyTree) -> Result:
    """As `run_tile` with `Trial.finish`, and a history."""

    def one(args: PyTree, seed: PyTree) -> Result:
        own = trial.with_args(args)
        state, history = _loop.run_recording(own, start(own, seed), every)
        return dataclasses.replace(own.finish(state), history=history)

    return jax.vmap(one)(args, seeds)
