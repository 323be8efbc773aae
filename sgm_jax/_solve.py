"""Solving one problem from one start."""

import dataclasses
import functools
from typing import Any

import jax
from jax import Array

from sgm_jax import _checks, _loop, _memory, _tree, methods
from sgm_jax._problem import Problem, as_problem
from sgm_jax._result import History, Result, Status
from sgm_jax._tree import PyTree
from sgm_jax._trial import Trial, enter
from sgm_jax.methods._base import Method, as_method
from sgm_jax.methods._beta import Search
from sgm_jax.methods._rule import Rule

_MOST_STEPS = 2**31 - 2**10  # Steps are counted in int32.


def solve(
    problem: Problem,
    method: Method | None = None,
    *,
    steps: int = 1000,
    tol: float | Array | None = None,
    key: Array | None = None,
    history: bool | int = False,
) -> Result:
    """Minimize ``problem`` from its ``x0``. Composes with ``jit`` and ``vmap``.

    Args:
        problem: What to minimize.
        method: From `sgm_jax.methods`. By default ``auto()``, or ``lipschitz_free()`` if the
            problem has a stochastic oracle.
        steps: The most updates to make.
        tol: Stop once the certified ``gap`` is at most this.
        key: The source of randomness, which a stochastic oracle needs.
        history: ``True`` to record every iterate, or ``k`` for every ``k``-th and the last.

    Returns:
        A `Result`. A failure along the way is a ``status`` there, never an exception.

    Raises:
        ValueError: If ``x0`` is clearly outside the domain. Under ``jit`` that is a status too.

    Example:
        >>> import sgm_jax as sgm
        >>> result = solve(sgm.problems.entropy(n=3, upper=2), tol=1e-9)
        >>> print(result.x.round(4), result.message)
        [0.3679 0.3679 0.3679] The certified gap reached tol.
    """
    problem = as_problem(problem)
    if tol is not None:
        tol = _checks.tolerance(tol, _tree.eps(problem.x0), problem.f_star)
    trial = make_trial(problem, method, steps, tol)
    result = _solve(trial, oracle_key(problem, key), history_stride(history, trial, trials=1))
    if not _checks.is_traced(result.status) and int(result.status) == Status.INFEASIBLE_START:
        raise ValueError(Status.INFEASIBLE_START.message)
    return result


def solve_one(trial: Trial, x0: PyTree, key: Array | None, every: int) -> Result:
    x0, feasible = enter(trial.problem.domain, x0)
    state = trial.init(x0, key, feasible)
    if not every:
        return trial.finish(_loop.run(trial, state))
    state, history = _loop.run_recording(trial, state, every)
    return dataclasses.replace(trial.finish(state), history=history)


@functools.partial(jax.jit, static_argnames="every")
def _solve(trial: Trial, key: Array | None, every: int) -> Result:
    return solve_one(trial, trial.problem.x0, key, every)


def make_trial(problem: Problem, method: Method | None, steps: int, tol: Any) -> Trial:
    """Check that the arguments fit each other, and bundle them for a full `Result`."""
    exact = problem.oracle is None
    if method is None:
        method = methods.lipschitz_free()
    method = as_method(method)
    steps = _checks.count("steps", steps, minimum=0)
    if steps > _MOST_STEPS:
        raise ValueError(f"steps must be at most {_MOST_STEPS}, got {steps}.")
    if not exact and (not isinstance(method, Rule) or isinstance(method.beta, Search)):
        raise ValueError(
            "This method compares exact values, which a stochastic oracle does not give. Use a "
            "paper rule with a fixed or scheduled beta, such as sgm.methods.lipschitz_free()."
        )
    if not exact and tol is not None:
        raise ValueError(
            "tol needs a certified gap, which a stochastic oracle cannot give. Leave tol out, and "
            "set steps."
        )
    return Trial(problem, method, steps, tol, certify=exact, report=True)


def oracle_key(problem: Problem, key: Array | None) -> Array | None:
    if key is None and problem.oracle is not None:
        raise ValueError("A stochastic oracle needs a key: pass key=jax.random.key(0).")
    key = None if key is None else _checks.key(key)
    return None if problem.oracle is None else key


def history_stride(history: bool | int, trial: Trial, trials: int) -> int:
    """The number of steps between rows, or 0 for no history. Refuses one that cannot fit."""
    every = int(history) if isinstance(history, bool) else _checks.count("history", history, 0)
    if not every:
        return 0
    x0 = trial.problem.x0
    scalars = len(History._fields) * _tree.scalar_dtype(x0).itemsize
    row = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(x0)) + scalars
    needed, available = trials * (trial.steps // every + 2) * row, _memory.device_bytes()
    # Assembling a history takes a second copy of it.
    if available is not None and 2 * needed > available:
        raise ValueError(
            f"history would take {needed / 1e9:,.1f} GB, twice over while it is built, and the "
            f"device has {available / 1e9:,.1f} GB of memory. Thin it: history=k keeps every "
            "k-th step. Or run fewer trials or steps."
        )
    return min(every, max(trial.steps, 1))
