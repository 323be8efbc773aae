"""Success rates over random starts."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from sgm_jax._batch import _counts, _xla
from sgm_jax._estimate import Estimate, Rate
from sgm_jax._montecarlo import _format1, _identity
from sgm_jax._objective._problem import Problem, as_problem, diameter, shaped_as
from sgm_jax._solve._solve import make_trial
from sgm_jax._trial._snapshot import snapshot
from sgm_jax._trial._trial import State, Trial, is_alive
from sgm_jax._util import _checks, _forecast, _keys, _modes, _tree
from sgm_jax._util._struct import Struct
from sgm_jax._util._traced import for_any_mesh, trace
from sgm_jax._util._tree import PyTree
from sgm_jax.methods import Method
from sgm_jax.sets._start import enter

_TRACED = "success_rate compiles itself: call it outside jit and vmap."


class _Criteria(Struct):
    sampler: Callable[[Array], PyTree] | None
    tol: float


@_modes.entry_point
def success_rate(
    problem: Problem,
    method: Method | None = None,
    *,
    key: Array,
    trials: int,
    steps: int,
    tol: float,
    first_trial: int = 0,
    sampler: Callable[[Array], PyTree] | None = None,
    mesh: Mesh | None = None,
    callback: Callable[[Estimate], object] | None = None,
) -> Estimate:
    """Estimate how often ``method`` survives, and succeeds, from a random start.

    Trials stream through tile by tile, on every core or device, so memory does not grow with
    ``trials``. Trial ``i`` depends only on ``key`` and ``i``. After
    ``jax.distributed.initialize``, call this in every process: they share the trials, and each
    gets the whole estimate.

    Args:
        problem: What to minimize. Its ``x0`` gives only the shape and dtype.
        method: As in `solve`.
        key: The source of the starts, and of a stochastic oracle's noise.
        trials: How many trials to run.
        steps: The number of updates in each.
        tol: A trial succeeds if it survives with ``value - f_star <= tol``, or with a certified
            ``gap <= tol`` where the problem has no ``f_star``.
        first_trial: The index of the first trial, to continue or share out an estimate.
        sampler: ``sampler(key)`` draws one start. By default the domain's ``sample`` does.
        mesh: The devices to shard trials over. By default, all of them.
        callback: Called with the estimate so far, as it grows.

    Warns:
        UserWarning: If trials go below ``f_star`` by more than ``tol``, which shows it to be wrong.

    Example:
        >>> import sgm_jax as sgm
        >>> problem, key = sgm.problems.ellipse(k1=2, k2=10, r=100), jax.random.key(0)
        >>> for beta in (1.0, 0.5):
        ...     method = sgm.methods.normalized(beta)
        ...     estimate = success_rate(problem, method, key=key, trials=10**5, steps=100, tol=1e-9)
        ...     print(f"{estimate.survival.rate:.1f}")
        0.1
        1.0
    """
    problem, key = as_problem(problem), _checks.key(key)
    if _checks.is_traced((problem, method, key, tol)) or _xla.is_staging():
        raise TypeError(_TRACED)
    tol = _checks.tolerance(tol, _tree.eps(problem.x0), problem.f_star)
    first = _checks.count("first_trial", first_trial, minimum=0)
    span = range(first, first + _checks.count("trials", trials))
    if span.stop > 2**62:
        raise ValueError(f"first_trial + trials must be at most 2**62, got {span.stop}.")
    if not isinstance(mesh, Mesh | None):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, as from jax.make_mesh; got {mesh!r}.")
    _checks.function("callback", callback, optional=True)
    experiment, trial_key, settings, identity = prepare(problem, method, key, steps, tol, sampler)
    if jax.process_count() > 1 and (mesh is None or mesh.size == jax.device_count()):
        _identity.agree(settings, identity)

    done, survived, succeeded, warned = 0, 0, 0, False
    parts = _counts.count(experiment, trial_key, span, mesh, {})
    for part in _forecast.announced(parts, len(span), lambda part: part.trials):
        done += part.trials
        survived, succeeded = survived + int(part.counts[0]), succeeded + int(part.counts[1])
        rates = Rate(survived, done), Rate(succeeded, done)
        estimate = Estimate(*rates, ((first, first + done),), settings, identity)
        if callback is not None:
            with _modes.as_user(callback):
                callback(estimate)
        if not warned and (warned := bool(below := part.counts[2:].sum())):
            _modes.warn(
                f"{below:,} of the first {done:,} trials went below f_star={problem.f_star} by "
                "more than tol. So f_star is not the least value, and the success rate is too "
                "high. Correct f_star, or leave it out to judge by the certified gap."
            )
    return estimate


class Prepared(NamedTuple):
    """An experiment that is ready to run, and what tells it from others."""

    experiment: _counts.Experiment
    trial_key: Array
    settings: dict[str, Any]
    identity: _identity.Identity


@_modes.entry_point
def prepare(
    problem: Problem, method: Method | None, key: Array, steps: int, tol: float, sampler: Any = None
) -> Prepared:
    """Take the user's functions as they are now."""
    if _checks.function("sampler", sampler, optional=True) is None:
        _check_bounded(problem)
    trial = _lean(make_trial(problem, method, steps, None))
    settings = _format1.settings(problem, trial.method, key, trial.steps, tol)
    trial_key = _keys.batch_invariant(key)
    with for_any_mesh():
        trial, sampler = snapshot(trial, trial_key), trace(sampler, (trial_key,))
    if _checks.is_traced((trial, sampler)):
        raise TypeError(_TRACED)
    experiment = _counts.Experiment(_start, _judge, trial, _Criteria(sampler, tol))
    return Prepared(
        experiment, trial_key, settings, _identity.Identity(trial, sampler, key, trial_key)
    )


def _check_bounded(problem: Problem) -> None:
    if not np.isfinite(diameter(problem.domain, problem.x0)):
        raise ValueError(
            "The domain is unbounded, so it has no uniform law. Pass sampler=, a function from a "
            "key to a start."
        )


def _lean(trial: Trial) -> Trial:
    """``trial`` with no more state than `_judge` reads."""
    problem = trial.problem
    exact = problem.oracle is None
    if not exact and (problem.f_star is None or problem.fun is None):
        raise ValueError(
            "A stochastic oracle gives no certificate, so success needs the exact objective and "
            "its optimum. Pass fun and f_star= to Problem."
        )
    return dataclasses.replace(trial, certify=problem.f_star is None, report=not exact)


def _start(
    trial: Trial, criteria: _Criteria, start_key: Array, oracle_key: Array, wanted: Array
) -> State:
    problem = trial.problem
    if criteria.sampler is None:
        return trial.init(problem.domain.sample(start_key, problem.x0), oracle_key, wanted)
    x0 = shaped_as("sampler", criteria.sampler(start_key), problem.x0)
    x0, feasible = enter(problem.domain, x0)
    return trial.init(x0, oracle_key, wanted & feasible)


def _judge(trial: Trial, criteria: _Criteria, state: State) -> Array:
    """Whether the trial survived, whether it succeeded, and whether it went below ``f_star``."""
    if trial.problem.f_star is None:
        error, below = trial.verdict(state)[1], jnp.array(False)
    else:
        error = (trial.finish(state).value if trial.report else state.best) - trial.problem.f_star
        below = error < -_leeway(trial.problem, criteria.tol)
    alive = is_alive(state.status)
    return jnp.stack([alive, alive & (error <= criteria.tol), below])


def _leeway(problem: Problem, tol: Any) -> Array:
    """How far below ``f_star`` a value may be: by ``tol``, or by rounding."""
    assert problem.f_star is not None
    size = jnp.where((problem.f_star == 0) & (tol == 0), 1.0, abs(problem.f_star))
    return jnp.maximum(tol, 64 * _tree.eps(problem.x0) * size)
