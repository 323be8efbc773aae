"""Checks the arguments of a study, and takes the user's functions as they are now."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jax.sharding import Mesh

from sgm_jax._engine import _xla
from sgm_jax._estimate import Curves, Estimate, Rate, commonest_first
from sgm_jax._inputs import _checks
from sgm_jax._montecarlo import _curves, _format1
from sgm_jax._montecarlo._identity import Identity
from sgm_jax._montecarlo._instances import Drawn, Instances
from sgm_jax._montecarlo._protocol import Protocol
from sgm_jax._montecarlo._tally import Tally
from sgm_jax._montecarlo._tasks import Experiment
from sgm_jax._objective._problem import Problem, is_bounded
from sgm_jax._result import Status
from sgm_jax._solve._solve import make_trial
from sgm_jax._tracing._traced import for_any_mesh, trace
from sgm_jax._trial._snapshot import snapshot
from sgm_jax._trial._trial import Trial
from sgm_jax._util import _keys, _memory, _modes, _tree
from sgm_jax._util._struct import fields
from sgm_jax.methods import Method

MOST_TRIALS = 2**62
_BYTES_A_STEP = 96  # Of curves: a few copies of two counts.


class Cell(NamedTuple):
    """An experiment that is ready to count, and what tells it from others."""

    experiment: Experiment
    settings: dict[str, Any]
    identity: Identity

    def estimate(self, tally: Tally, first: int) -> Estimate:
        rates = (Rate(count, tally.trials) for count in (tally.survivors, tally.successes))
        names = (status.name for status in Status)
        curves = tally.curves
        return Estimate(
            next(rates),
            next(rates),
            ((first, first + tally.trials),),
            self.settings,
            self.identity,
            commonest_first(dict(zip(names, tally.statuses.tolist(), strict=True))),
            tally.failures,
            None if curves is None else Curves(*curves),
        )


@_modes.entry_point
def prepare(
    problem: Problem,
    instances: Instances | None,
    method: Method | None,
    *,
    key: Array,
    steps: int,
    tol: float,
    sampler: Any = None,
    curves: bool = False,
) -> Cell:
    """``problem`` and ``instances`` are from `_instances.resolve`."""
    check_untraced(problem, method, tol)
    tol = _checks.tolerance(tol, _tree.eps(problem.x0), problem.f_star)
    trial = _lean(make_trial(problem, method, steps, None))
    settings = _format1.settings(problem, trial.method, key, trial.steps, tol)
    trial_key = _keys.batch_invariant(key)
    trial, sampler = traced(trial, sampler, instances, trial_key)
    identity = Identity(trial, sampler, instances, key, trial_key)
    if not _flag("curves", curves):
        return Cell(Experiment(trial, Protocol(sampler, tol), instances), settings, identity)
    _memory.require(_BYTES_A_STEP * trial.steps, "curves", "Run fewer steps, or leave curves out.")
    watched = _curves.Watched(trial, tol), _curves.WatchedProtocol(sampler, tol)
    return Cell(Experiment(*watched, instances), settings, identity)


def traced(
    trial: Trial, sampler: Any, instances: Instances | None, key: Array
) -> tuple[Trial, Any]:
    """A `snapshot` of the trial, and the traced sampler."""
    problem = trial.problem
    if _checks.function("sampler", sampler, optional=True) is None and not is_bounded(problem):
        raise ValueError(
            "The domain is unbounded, so it has no uniform law. Pass sampler=, a function from a "
            "key to a start."
        )
    with for_any_mesh():
        trial, sampler = snapshot(trial, key), trace(sampler, (key,))
    check_untraced(trial, sampler)
    return trial if instances is None else Drawn(**fields(trial)), sampler


def _lean(trial: Trial) -> Trial:
    """``trial`` with no more state than a `Protocol` reads."""
    problem = trial.problem
    exact = problem.oracle is None
    if not exact and (problem.f_star is None or problem.fun is None):
        raise ValueError(
            "A stochastic oracle gives no certificate, so success needs the exact objective and "
            "its optimum. Pass fun and f_star= to Problem."
        )
    return dataclasses.replace(trial, certify=problem.f_star is None, report=not exact)


def check_untraced(*values: Any) -> None:
    if _checks.is_traced(values) or _xla.is_staging():
        raise TypeError(
            "success_rate, sweep and replay compile themselves: call them outside jit and vmap."
        )


def check_run(
    key: Array, first_trial: int, trials: int, mesh: Mesh | None, progress: bool, callback: Any
) -> tuple[Array, range]:
    """The key, and the indices of the trials."""
    check_untraced(key := _checks.key(key))
    first = _checks.count("first_trial", first_trial, minimum=0)
    span = range(first, first + _checks.count("trials", trials))
    if span.stop > MOST_TRIALS:
        raise ValueError(f"first_trial + trials must be at most 2**62, got {span.stop}.")
    if not isinstance(mesh, Mesh | None):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, as from jax.make_mesh; got {mesh!r}.")
    _flag("progress", progress)
    _checks.function("callback", callback, optional=True)
    return key, span


def _flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {value!r}.")
    return bool(value)
