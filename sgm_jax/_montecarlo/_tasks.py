"""The trials of a study as tasks for an engine, and the one place where their keys are derived.

A trial's row is its index, as two uint32 words: the high one and the low one.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from sgm_jax._engine._task import Task, key_fields
from sgm_jax._montecarlo._tally import Outcome
from sgm_jax._util import _keys
from sgm_jax._util._tree import PyTree

ROW = (jax.ShapeDtypeStruct((), np.uint32),) * 2


def rows(indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows of the trials with these int64 ``indices``."""
    return (indices >> 32).astype(np.uint32), indices.astype(np.uint32)


class Replay(Task):
    """Trials of a study, each with its full `Result`. The new fields are those of `Experiment`."""

    protocol: Any
    instances: Any

    def start(self, row: PyTree, wanted: Array | bool = True) -> tuple[PyTree, Any]:
        high, low = row
        numbers = _keys.stream_numbers(high, self.instances is not None)
        keys = [jax.random.fold_in(jax.random.fold_in(self.key, n), low) for n in numbers]
        own = self.instances and self.instances.draw(keys[2])
        return own, self.protocol.start(self.trial.with_args(own), *keys[:2], wanted)


class Study(Replay):
    """The same trials, each with just its `Outcome`."""

    def finish(self, own: PyTree, state: Any) -> Outcome:
        return self.protocol.judge(self.trial.with_args(own), state)


class Experiment(NamedTuple):
    """What a study runs, whatever its key.

    Attributes:
        trial: A `Trial`, or anything that steps like one.
        protocol: ``protocol.start(trial, start_key, oracle_key, wanted)`` gives a trial's first
            state, and ``protocol.judge(trial, state)`` its `Outcome`.
        instances: ``instances.draw(key)`` gives the ``args`` that a trial has of its own. ``None``
            if trials have none.
    """

    trial: Any
    protocol: Any
    instances: Any

    def study(self, key: Array) -> Study:
        words, kind = key_fields(key)
        return Study(self.trial, 0, np.asarray(words), kind, self.protocol, self.instances)
