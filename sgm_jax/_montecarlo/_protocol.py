"""How a trial of a study starts, and how it is judged."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from sgm_jax._montecarlo._tally import Outcome, encode
from sgm_jax._objective._problem import Problem, shaped_as
from sgm_jax._result import Status
from sgm_jax._trial._trial import State, Trial, is_alive
from sgm_jax._util import _control, _tree
from sgm_jax._util._inlining import inlined
from sgm_jax._util._struct import Struct
from sgm_jax._util._tree import PyTree
from sgm_jax.sets._start import enter


class Protocol(Struct):
    sampler: Callable[[Array], PyTree] | None
    tol: Any

    @inlined
    def start(self, trial: Any, start_key: Array, oracle_key: Array, wanted: Array | bool) -> Any:
        problem = trial.problem
        if self.sampler is None:
            return trial.init(problem.domain.sample(start_key, problem.x0), oracle_key, wanted)
        x0 = shaped_as("sampler", self.sampler(start_key), problem.x0)
        x0, feasible = enter(problem.domain, x0)
        return trial.init(x0, oracle_key, wanted & feasible)

    @inlined
    def judge(self, trial: Any, state: Any) -> Outcome:
        status, error = verdict(trial, state)
        return Outcome(self.code(trial, state, status, error))

    def code(self, trial: Trial, state: State, status: Array, error: Array) -> Array:
        lost = status == Status.NO_SUBGRADIENT
        named = _control.where_needed(
            lost, lambda: trial.diagnose(status, state.x).astype(status.dtype), status
        )
        below = _refutes_f_star(trial.problem, error, self.tol)
        success = is_alive(status) & (error <= self.tol)
        return encode(named, success, below & (status != Status.INFEASIBLE_START))


def verdict(trial: Trial, state: State) -> tuple[Array, Array]:
    """The status of a trial that has ended, and the error that ``tol`` must cover."""
    if trial.problem.f_star is None:
        return trial.verdict(state)
    return state.status, error_so_far(trial, state)


def error_so_far(trial: Trial, state: State) -> Array:
    if trial.problem.f_star is None:
        return trial.gap(state)
    return (trial.finish(state).value if trial.report else state.best) - trial.problem.f_star


def _refutes_f_star(problem: Problem, error: Array, tol: Any) -> Array:
    """A value may be below ``f_star`` by ``tol``, or by rounding. A drawn one may be NaN."""
    if problem.f_star is None:
        return jnp.array(False)
    size = jnp.where((problem.f_star == 0) & (tol == 0), 1.0, abs(problem.f_star))
    leeway = jnp.maximum(tol, 64 * _tree.eps(problem.x0) * size)
    return (error < -leeway) | ~jnp.isfinite(problem.f_star)
