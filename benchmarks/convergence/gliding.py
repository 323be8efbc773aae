"""This library's methods, with their defaults."""

from typing import Any

import numpy as np

import sgm_jax as sgm
from convergence.cases import Case
from convergence.runs import Budget, Run, first_order_run, timed


def run(method: Any, case: Case, budget: Budget) -> Run:
    def solve() -> sgm.Result:
        return sgm.solve(case.problem, method, steps=budget.calls - 1, history=True)

    _, first = timed(solve)
    result, seconds = timed(solve, budget.repeats)
    assert result.history is not None
    made = int(result.steps) + 1
    values = np.asarray(result.history.best)[:made]
    traced = first_order_run(values, np.arange(1, made + 1), seconds, first)
    return traced._replace(lower=float(result.value) - float(result.gap))
