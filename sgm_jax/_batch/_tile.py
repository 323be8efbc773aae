"""Runs one tile of trials in lock-step."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import numpy as np
from jax import Array
from jax.extend.core import jaxpr_as_fun

from sgm_jax._batch import _entries, _native
from sgm_jax._batch._plan import Plan
from sgm_jax._result import Result
from sgm_jax._trial import _loop
from sgm_jax._trial._trial import State, Trial
from sgm_jax._util._tree import PyTree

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

    @dataclasses.replace(rewrite, entrywise=False)
    def begin(args: PyTree, seed: PyTree) -> State:
        return start(trial.with_args(args), seed)

    @rewrite
    def step(trial: Trial, args: PyTree, state: State, count: Array) -> State:
        return trial.with_args(args).step(state, count)[0]

    def end(args: PyTree, state: State) -> PyTree:
        return finish(trial.with_args(args), _entries.join(state))

    shared = rewrite.split(trial)
    own, states = jax.vmap(lambda args, seed: rewrite.split((args, begin(args, seed))))(args, seeds)
    one = jax.tree.map(_row_type, (own, states))
    traced = jax.make_jaxpr(step)(shared, *one, jax.ShapeDtypeStruct((), np.int32))
    native = plan.tuned and _native.suits(traced)
    evaluate = jaxpr_as_fun(traced)

    @functools.partial(jax.vmap, in_axes=(None, 0, 0, None))
    def step_tile(*inputs: PyTree) -> State:
        return jax.tree.unflatten(jax.tree.structure(states), evaluate(*jax.tree.leaves(inputs)))

    def loop(shared: Trial, own: PyTree, states: State) -> State:
        # The loop is outside the vmap, so that it has one counter and one test for the tile.
        return _loop.until_stopped(
            functools.partial(step_tile, shared, own),
            lambda states: _entries.join(states.status),
            states,
            trial.steps + 1,
        )

    run = functools.partial(_native.call, loop) if native else loop
    return jax.vmap(end)(args, run(shared, own, states))


def _row_type(rows: Array) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(rows.shape[1:], rows.dtype, weak_type=jax.typeof(rows).weak_type)


def record_tile(trial: Trial, start: Start, every: int, seeds: PyTree, args: PyTree) -> Result:
    """As `run_tile` with `Trial.finish`, and a history."""

    def one(args: PyTree, seed: PyTree) -> Result:
        own = trial.with_args(args)
        state, history = _loop.run_recording(own, start(own, seed), every)
        return dataclasses.replace(own.finish(state), history=history)

    return jax.vmap(one)(args, seeds)
