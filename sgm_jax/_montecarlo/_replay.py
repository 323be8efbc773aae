"""Single trials of a study, in full."""

from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np
from jax import Array

from sgm_jax._engine import _choice, _limits, _results
from sgm_jax._engine._choice import Engine
from sgm_jax._engine._task import key_fields
from sgm_jax._inputs import _checks
from sgm_jax._montecarlo import _experiment, _instances, _tasks
from sgm_jax._montecarlo._protocol import Protocol
from sgm_jax._objective._problem import Problem
from sgm_jax._result import Result
from sgm_jax._solve._solve import history_stride, make_trial
from sgm_jax._util import _keys, _modes
from sgm_jax._util._tree import PyTree
from sgm_jax.methods import Method

# A narrower tile would add up its sums in another order than the run that counted the trial.
_NARROWEST = 16


@_modes.entry_point
def replay(
    problem: Problem | Callable[[Array], Problem],
    method: Method | None = None,
    *,
    key: Array,
    trials: Iterable[int],
    steps: int,
    sampler: Callable[[Array], PyTree] | None = None,
    history: bool | int = False,
    engine: Engine = "auto",
) -> Result:
    """Run chosen trials of a study again, with the starts, data and noise that they had there.

    Pass the ``problem``, ``key`` and ``sampler`` that `success_rate` or `sweep` got. With the same
    ``method`` and ``steps`` you see what happened, and with others what would have.

    Args:
        trials: The indices of the trials, in any order, such as `Estimate.failures`.
        history: As in `solve`. Its first row holds the starts.
        engine: As in `solve`. Another engine than the study's may round differently.

    Returns:
        A `Result` with a leading axis over ``trials``.

    Examples:
        >>> import sgm_jax as sgm
        >>> problem, psg = sgm.problems.ellipse(), sgm.methods.normalized(beta=1.0)
        >>> run = dict(key=jax.random.key(0), steps=100)
        >>> failures = sgm.success_rate(problem, psg, trials=1000, tol=1e-9, **run).failures
        >>> print(replay(problem, psg, trials=failures[:3], **run).alive)
        [False False False]
    """
    key, engine = _checks.key(key), _choice.check(engine)
    _experiment.check_untraced(key, problem, method)
    indices = _read_indices(trials)
    problem, instances = _instances.resolve(problem, key)
    trial, key = make_trial(problem, method, steps, None), _keys.batch_invariant(key)
    _limits.check_results(problem.x0, len(indices))
    every = history_stride(history, trial, len(indices))
    trial, sampler = _experiment.traced(trial, sampler, instances, key)
    task = _tasks.Replay(trial, every, *key_fields(key), Protocol(sampler, None), instances)
    return _results.run(task, _tasks.rows(indices), engine, _NARROWEST)


def _read_indices(trials: Any) -> np.ndarray:
    if trials is None:
        raise TypeError(
            "trials must list the indices of trials, got None. An estimate that was stored without "
            "its failures has None for them: run it again."
        )
    listed = trials.tolist() if isinstance(trials, np.ndarray | jax.Array) else trials
    if isinstance(listed, str | bytes | dict) or not isinstance(listed, Iterable):
        raise TypeError(
            f"trials must list the indices of trials, as in [3, 17] or range(10); got {trials!r}."
        )
    if isinstance(listed, range):  # It may be too long to spell out.
        _limits.check_results(None, len(listed))
    indices = [_checks.count(f"trials[{i}]", index, minimum=0) for i, index in enumerate(listed)]
    if not indices:
        raise ValueError("trials is empty, so there is nothing to replay. List at least one index.")
    if max(indices) >= _experiment.MOST_TRIALS:
        raise ValueError(f"trials must hold indices below 2**62, got {max(indices)}.")
    return np.array(indices, np.int64)
