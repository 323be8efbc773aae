"""The loop over the steps of one trial that keeps a history."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from sgm_jax._result import History
from sgm_jax._trial._trial import RUNNING, Info, State, Trial, is_alive
from sgm_jax._util import _tree


def recorded_steps(steps: int, every: int) -> Array:
    """The start, every ``every``-th iterate, and the last."""
    return jnp.minimum(every * jnp.arange(-(-steps // every) + 1, dtype=jnp.int32), steps)


def run_recording(
    trial: Trial, state: State, every: int, take_step: Callable[..., tuple[State, Info]]
) -> tuple[State, History]:
    """Run one trial to its end, keeping a row for each of `recorded_steps`."""

    def visit(count: Array, carry: tuple[State, Any, Info]) -> tuple[State, Any, Info]:
        state, x, info = carry
        new_state, new_info = take_step(trial, state, count)
        running = state.status == RUNNING
        good = running & is_alive(new_state.status)
        return new_state, _tree.where(running, state.x, x), _tree.where(good, new_info, info)

    def record(loop: tuple[Any, Array], step: Array) -> tuple[tuple[Any, Array], History]:
        carry, count = loop
        carry = visit(step, carry) if every == 1 else lax.fori_loop(count, step + 1, visit, carry)
        state, x, info = carry
        x, value, best = trial.point(x), info.value, state.best
        if trial.problem.oracle is not None:
            value, best = trial.problem.value(x), jnp.full_like(best, jnp.nan)
        gap, alive = trial.gap(state), is_alive(state.status)
        row = History(step, x, value, best, gap, info.grad_norm, info.alpha, info.beta, alive)
        return (carry, step + 1), row

    nothing = Info(*[jnp.full_like(state.best, jnp.nan)] * len(Info._fields))
    start = ((state, state.x, nothing), jnp.zeros((), jnp.int32))
    ((state, _, _), _), history = lax.scan(record, start, recorded_steps(trial.steps, every))
    return state, history
