"""What an engine runs: the code of one trial, from its inputs to its output.

A *task* is a pytree. Its leaves are the numbers that all trials share, and its structure is
everything else, so two tasks of one structure run the same compiled code. A *row* is what one trial
is given, such as its start or its index. Its *own* data is what it derives from its row and keeps
unchanged over the steps.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from sgm_jax._result import Result
from sgm_jax._trial import _loop
from sgm_jax._trial._trial import RUNNING, Trial
from sgm_jax._util import _keys
from sgm_jax._util._struct import Struct
from sgm_jax._util._tree import PyTree
from sgm_jax.sets._start import enter


class Task(Struct):
    """Pure functions of one trial. A subclass says how it starts.

    Attributes:
        trial: A `Trial`, or anything that steps like one.
        every: The steps between two rows of the history, or 0 for no history.
        words: The data of the random key, if there is one. JAX passes plain words far faster.
        kind: The name of that key's generator.
    """

    trial: Any
    every: int
    words: Any
    kind: str | None

    @property
    def key(self) -> Array:
        return jax.random.wrap_key_data(self.words, impl=self.kind)

    @property
    def calls(self) -> int:
        """The most calls of `step` that a trial needs."""
        return self.trial.steps + 1

    def start(self, row: PyTree, wanted: Array | bool = True) -> tuple[PyTree, Any]:
        """A trial's own data and first state. Unless it is ``wanted``, it has stopped already."""
        raise NotImplementedError

    def step(self, own: PyTree, state: Any, count: Array) -> Any:
        """The state after ``count`` earlier steps and this one. A stopped trial's output stays."""
        return self.trial.with_args(own).step(state, count)[0]

    def running(self, state: Any) -> Array:
        return state.status == RUNNING

    def finish(self, own: PyTree, state: Any) -> PyTree:
        return self.trial.with_args(own).finish(state)

    def record(self, own: PyTree, state: Any, step: Callable[..., Any] = Trial.step) -> Result:
        """All steps and `finish`, with a history."""
        state, history = _loop.run_recording(self.trial.with_args(own), state, self.every, step)
        return dataclasses.replace(self.finish(own, state), history=history)

    def run(self, row: PyTree) -> PyTree:
        """One whole trial."""
        own, state = self.start(row)
        if self.every:
            return self.record(own, state)
        state, _ = lax.while_loop(
            lambda loop: self.running(loop[0]),
            lambda loop: (self.step(own, *loop), loop[1] + 1),
            (state, jnp.zeros((), jnp.int32)),
        )
        return self.finish(own, state)


class Solve(Task):
    """Its row is ``(x0, args, index)``, where ``None`` keeps the problem's, or ``None`` for all."""

    def start(self, row: PyTree, wanted: Array | bool = True) -> tuple[PyTree, Any]:
        x0, own, index = (None, None, 0) if row is None else row
        trial = self.trial.with_args(own)
        x0, feasible = enter(trial.problem.domain, trial.problem.x0 if x0 is None else x0)
        key = None if self.words is None else jax.random.fold_in(self.key, index)
        return own, trial.init(x0, key, feasible & wanted)


def key_fields(key: Array | None) -> tuple[Any, str | None]:
    """The ``words`` and the ``kind`` of a `Task` with this key."""
    return (None, None) if key is None else (jax.random.key_data(key), _keys.kind(key))
