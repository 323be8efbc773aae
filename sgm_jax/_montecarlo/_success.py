"""Success rates over random starts."""

import dataclasses
import hashlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from sgm_jax._batch import _counts, _xla
from sgm_jax._estimate import Estimate, Rate
from sgm_jax._objective._problem import Problem, as_problem, diameter, shaped_as
from sgm_jax._solve._solve import make_trial
from sgm_jax._trial._snapshot import snapshot
from sgm_jax._trial._trial import State, Trial, enter, is_alive
from sgm_jax._util import _checks, _keys, _tree
from sgm_jax._util._struct import Struct
from sgm_jax._util._traced import for_any_mesh, trace
from sgm_jax._util._tree import PyTree
from sgm_jax.methods import Method


class _Criteria(Struct):
    sampler: Callable[[Array], PyTree] | None
    tol: float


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
        raise TypeError("success_rate compiles itself: call it outside jit and vmap.")
    tol = _checks.tolerance(tol, _tree.eps(problem.x0), problem.f_star)
    first = _checks.count("first_trial", first_trial, minimum=0)
    span = range(first, first + _checks.count("trials", trials))
    if span.stop > 2**62:
        raise ValueError(f"first_trial + trials must be at most 2**62, got {span.stop}.")
    if not isinstance(mesh, Mesh | None):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, as from jax.make_mesh; got {mesh!r}.")
    _checks.function("callback", callback, optional=True)
    if _checks.function("sampler", sampler, optional=True) is None:
        _check_bounded(problem)
    trial = _lean(make_trial(problem, method, steps, None))
    settings = describe(problem, trial.method, key, trial.steps, tol)
    key = _keys.batch_invariant(key)
    with for_any_mesh():
        trial, criteria = snapshot(trial, key), _Criteria(trace(sampler, (key,)), tol)

    done, counts = 0, np.zeros(2, np.int64)
    experiment = _counts.Experiment(_start, _judge, trial, criteria)
    for part in _counts.count(experiment, key, span, mesh, settings):
        done, counts = done + part.trials, counts + part.counts
        survival, success = (Rate(int(count), done) for count in counts)
        estimate = Estimate(survival, success, ((first, first + done),), settings)
        if callback is not None:
            callback(estimate)
    return estimate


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
    if trial.problem.f_star is None:
        error = trial.gap(state)
    else:
        error = (trial.finish(state).value if trial.report else state.best) - trial.problem.f_star
    alive = is_alive(state.status)
    return jnp.stack([alive, alive & (error <= criteria.tol)])


def describe(
    problem: Problem, method: Method, key: Array, steps: int, tol: float
) -> dict[str, Any]:
    """The `Estimate.settings` of a run."""
    numbers = (problem.domain, problem.args, problem.oracle, problem.f_star, problem.radius)
    return {
        "key": np.asarray(jax.random.key_data(key)).tolist(),
        "steps": steps,
        "tol": repr(tol) if np.isinf(tol) else tol,  # JSON has no infinity.
        "dtype": _tree.scalar_dtype(problem.x0).name,
        "problem": _digest(numbers, jax.tree.map(np.shape, problem.x0)),
        "method": _digest(method),
    }


def _digest(*trees: PyTree) -> str:
    """A hash of the kinds of objects in ``trees`` and their public numbers. Not of functions.

    Stored estimates hold it, so it must not change between releases or machines. Hence numbers
    enter in single precision, which hides the last bits of one that was computed.
    """
    digest = hashlib.sha256()

    def add(tree: PyTree) -> None:
        for leaf in jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Struct)):
            if isinstance(leaf, Struct):
                digest.update(type(leaf).__name__.encode())
                add({k: v for k, v in vars(leaf).items() if not k.startswith("_")})
            elif isinstance(leaf, str):
                digest.update(leaf.encode())
            elif not callable(leaf):
                array = np.asarray(leaf)
                with np.errstate(over="ignore"):
                    digest.update(
                        array.astype("<c8" if array.dtype.kind == "c" else "<f4").tobytes()
                    )

    add(trees)
    return digest.hexdigest()[:16]
