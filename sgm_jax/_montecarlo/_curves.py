"""Trials that note when they failed and when they succeeded, for ``curves=True``.

With an exact oracle the error only falls, so two numbers tell a trial's whole course. With a
stochastic one it rises as well, and the trial keeps a bit for each step.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from sgm_jax._montecarlo._protocol import Protocol, error_so_far, verdict
from sgm_jax._montecarlo._tally import WORD, Outcome
from sgm_jax._objective._problem import Problem
from sgm_jax._result import Status
from sgm_jax._trial._trial import RUNNING, Info, State, Trial, is_alive
from sgm_jax._util._struct import Struct
from sgm_jax._util._tree import PyTree


class Course(NamedTuple):
    """A trial's state, with the updates that it has ``made``, and the notes of an `Outcome`."""

    state: State
    made: Array
    since: Any
    marks: Any

    @property
    def status(self) -> Array:
        return self.state.status


class Watched(Struct):
    """A trial that steps a `Course`."""

    trial: Trial
    tol: Any

    @property
    def problem(self) -> Problem:
        return self.trial.problem

    @property
    def steps(self) -> int:
        return self.trial.steps

    def with_args(self, own: PyTree) -> "Watched":
        return self._replace(trial=self.trial.with_args(own))

    def init(self, x0: PyTree, key: Array | None, feasible: Array | bool = True) -> Course:
        state, zero = self.trial.init(x0, key, feasible), jnp.zeros((), jnp.int32)
        if self.problem.oracle is None:
            return Course(state, zero, zero, None)
        return Course(state, zero, None, jnp.zeros(self.steps // WORD + 1, jnp.uint32))

    def step(self, course: Course, count: Array) -> tuple[Course, Info]:
        old, made, since, marks = course
        new, info = self.trial.step(old, count)
        if marks is None:
            since = jnp.where(error_so_far(self.trial, new) <= self.tol, since, count + 1)
        else:  # The old state has the average that a run of `count` steps returns.
            there = (old.status == RUNNING) & _got_there(new.status)
            mark = there & (error_so_far(self.trial, old) <= self.tol)
            place, bit = (f(count.astype(jnp.uint32), jnp.uint32(WORD)) for f in (lax.div, lax.rem))
            word = lax.dynamic_slice(marks, (place,), (1,)) | mark.astype(jnp.uint32) << bit
            marks = lax.dynamic_update_slice(marks, word, (place,))
        return Course(new, jnp.where(new.status == RUNNING, count + 1, made), since, marks), info


class WatchedProtocol(Protocol):
    def judge(self, trial: Watched, state: Course) -> Outcome:
        status, error = verdict(trial.trial, state.state)
        there, within = _got_there(status), error <= self.tol
        until = jnp.where(is_alive(status), trial.steps + 1, state.made + there)
        code = self.code(trial.trial, state.state, status, error)
        if state.marks is None:  # The verdict has the last word, as its audit may refute the gap.
            latest = until - (there & within)
            since = jnp.where(there & ~within, until, jnp.minimum(state.since, latest))
            return Outcome(code, until, since=since)
        # So it has here, or the curve could end a rounding away from the count.
        last, bit = state.marks[-1], jnp.uint32(1 << trial.steps % WORD)
        last = jnp.where(is_alive(status) & within, last | bit, last & ~bit)
        return Outcome(code, until, marks=jnp.concatenate([state.marks[:-1], last[None]]))


def _got_there(status: Array) -> Array:
    """Whether a run that ended at the latest point would be alive. It takes no step from there."""
    return is_alive(status) | (status == Status.INVALID_STEP)
