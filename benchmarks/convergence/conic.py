"""CVXPY with Clarabel, an interior-point solver."""

import functools
import warnings

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import sgm_jax as sgm
from convergence.cases import Case
from convergence.runs import Budget, Run, lowest_so_far, timed

TOLERANCES = (1e-4, 1e-6, 1e-8, 1e-12)


@jax.jit
def _judge(problem: sgm.Problem, x: Array) -> tuple[Array, Array]:
    """The value at the nearest interior point, and Frank and Wolfe's lower bound from there."""
    x = problem.domain.nudge(problem.domain.project(x))
    value, g = jax.value_and_grad(problem.value)(x)
    return value, value + jnp.sum(g * (problem.domain.linear_min(g.conj()) - x)).real


def clarabel(case: Case, budget: Budget) -> Run:
    """One solve for each tolerance, timed by the solver itself, without CVXPY's share."""
    (model, x), rows, setup = case.conic(), [], 0.0
    for tol in TOLERANCES:
        solved, elapsed = timed(functools.partial(_solve, model, tol))
        if solved:
            seconds = model.solver_stats.solve_time
            setup = max(setup, elapsed - seconds)
            rows.append((seconds, *_judge(case.problem, np.asarray(x.value))))
    settings = f"solved at {len(rows)} of {len(TOLERANCES)} tolerances"
    seconds, values, lower = np.array(sorted(rows) or [(0, np.inf, -np.inf)]).T
    return Run(lowest_so_far(values), None, seconds, setup, settings, np.fmax.reduce(lower))


def _solve(model: cp.Problem, tol: float) -> bool:
    # An answer that falls short of its tolerance still counts, for what it is worth.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        try:
            model.solve(
                cp.CLARABEL,
                warm_start=False,
                accept_unknown=True,
                tol_gap_abs=tol,
                tol_gap_rel=tol,
                tol_feas=tol,
            )
        except cp.SolverError:
            return False
    return model.status in cp.settings.SOLUTION_PRESENT
