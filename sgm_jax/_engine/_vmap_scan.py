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
from jax import Array, lax

from sgm_jax._engine._masking import masked
from sgm_jax._engine._plan import Plan
from sgm_jax._engine._task import Task
from sgm_jax._trial._trial import Trial
from sgm_jax._util import _control
from sgm_jax._util._tree import PyTree

SHORT_RUN = 16  # Runs of so few calls skip the check for an early exit, which is slow to compile.
_BLOCK = 6


def run(plan: Plan, task: Task, rows: PyTree, wanted: Array) -> PyTree:
    """`Task.run` for each row. The trials that are not ``wanted`` only fill the tile."""
    own, state = start(plan, task, rows, wanted)
    if task.every:
        return jax.vmap(functools.partial(_record, task))(own, state)
    state = in_blocks(task, functools.partial(advance, plan, task, own), state, _BLOCK)
    return finish(task, own, state)


def start(plan: Plan, task: Task, rows: PyTree, wanted: Array) -> tuple[PyTree, Any]:
    """A scalar in ``rows`` is the same for all trials."""
    axes = jax.tree.map(lambda v: 0 if v.ndim else None, rows)
    one = functools.partial(masked, plan.start, True, task)
    return jax.vmap(one, (axes, 0))(rows, wanted)


def advance(plan: Plan, task: Task, own: PyTree, state: Any, count: Array, steps: Any) -> Any:
    """``state`` after so many more ``steps``, when it has had ``count``."""

    def one(own: PyTree, state: Any) -> Any:
        def step(_: Array, loop: tuple[Any, Array]) -> tuple[Any, Array]:
            state, count = loop
            return masked(plan.step, task.running(state), task, own, state, count), count + 1

        return lax.fori_loop(0, steps, step, (state, count))[0]

    return jax.vmap(one)(own, state)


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


def finish(task: Task, own: PyTree, state: Any) -> PyTree:
    return jax.vmap(functools.partial(masked, task.finish, True))(own, state)


def _record(task: Task, own: PyTree, state: Any) -> PyTree:
    def step(trial: Trial, state: Any, count: Array) -> Any:
        return masked(trial.step, task.running(state), state, count)

    return task.record(own, state, step)
