"""The "xla" engine: ``vmap`` over trials of a ``scan`` over steps, which the caller jits.

A *tile* is a batch of trials that step together. Every array of a tile has a leading axis over its
trials. A trial that has stopped goes through the steps with the others, and `Task.step` leaves its
output as it is. `_masking` keeps it from prolonging the loops and taking the rare branches within
a step. After each *block* of steps, the tile ends if no trial is still running.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sgm_jax._engine import _cpu, _masking
from sgm_jax._engine._masking import masked
from sgm_jax._engine._plan import Plan
from sgm_jax._engine._task import Task
from sgm_jax._tracing import _jaxprs
from sgm_jax._tracing._graph import Graph
from sgm_jax._trial._trial import Trial
from sgm_jax._util import _control
from sgm_jax._util._tree import PyTree

SHORT_RUN = 16  # Runs of so few calls skip the check for an early exit, which is slow to compile.
_BLOCK = 6


def run(plan: Plan, task: Task, rows: PyTree, wanted: Array) -> PyTree:
    """`Task.run` for each row. The trials that are not ``wanted`` only fill the tile."""
    own, state = start(plan, task, rows, wanted)
    if task.every:
        return _vmap(plan, functools.partial(_record, plan, task), own, state)
    advance = stepper(plan, task, own, state)

    def block(state: Any, count: Array, steps: int) -> Any:
        return advance(own, state, count, jnp.minimum(steps, task.calls - count))

    return finish(plan, task, own, in_blocks(task, block, state, _BLOCK))


def start(plan: Plan, task: Task, rows: PyTree, wanted: Array) -> tuple[PyTree, Any]:
    return _vmap(plan, functools.partial(masked, plan.rules, plan.start, True, task), rows, wanted)


def finish(plan: Plan, task: Task, own: PyTree, state: Any) -> PyTree:
    return _vmap(plan, functools.partial(masked, plan.rules, task.finish, True), own, state)


def stepper(plan: Plan, task: Task, own: PyTree, state: Any) -> Callable[..., Any]:
    """The function that advances tiles of these types by some ``steps``, after ``count`` of them.

    What a step derives from the task alone is worked out here, ahead of every loop.
    """
    one_trial = jax.tree.map(_without_trials, (own, state))
    graph = Graph.of(jax.make_jaxpr(plan.step)(task, *one_trial, np.int32(0)))
    shared, structure = jax.tree.leaves(task), jax.tree.structure(state)
    graph = _cpu.by_rows(graph, len(shared)) if plan.platform == "cpu" else graph
    graph = graph.given(_jaxprs.apply, shared)

    def advance(own: PyTree, state: Any, count: Array, steps: Any) -> Any:
        def trial(own: PyTree, state: Any) -> Any:
            def step(i: Array, state: Any) -> Any:
                inputs = jax.tree.leaves((own, state, count + jnp.int32(i)))
                new = _masking.run(plan.rules, graph, task.running(state), *inputs)
                return jax.tree.unflatten(structure, new)

            return lax.fori_loop(0, steps, step, state)

        return _vmap(plan, trial, own, state)

    return advance


def in_blocks(task: Task, block: Callable[[Any, Array, int], Any], state: Any, least: int) -> Any:
    """``block(state, count, steps)`` while any trial runs, with at ``least`` so many steps each."""
    blocks = task.calls // least
    if blocks <= 1 or task.calls <= SHORT_RUN:
        return block(state, jnp.int32(0), task.calls)
    steps = -(-task.calls // blocks)
    return lax.while_loop(
        lambda loop: _control.anywhere(task.running(loop[0]).any()),
        lambda loop: (block(*loop, steps), loop[1] + steps),
        (state, jnp.int32(0)),
    )[0]


def _record(plan: Plan, task: Task, own: PyTree, state: Any) -> PyTree:
    def step(trial: Trial, state: Any, count: Array) -> Any:
        return masked(plan.rules, trial.step, task.running(state), state, count)

    return task.record(own, state, step)


def _vmap(plan: Plan, fn: Callable[..., PyTree], *tile: PyTree) -> PyTree:
    """``fn`` for each trial. A scalar in ``tile`` is the same for all."""
    mapped = jax.vmap(fn, jax.tree.map(lambda v: 0 if v.ndim else None, tile))
    return _cpu.with_spare(mapped, *tile) if plan.platform == "cpu" else mapped(*tile)


def _without_trials(tile: Array) -> Any:
    aval = jax.typeof(tile)
    return jax.ShapeDtypeStruct(aval.shape[1:], aval.dtype, weak_type=aval.weak_type)
