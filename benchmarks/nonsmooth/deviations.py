"""A bootstrap of least absolute deviations on scikit-learn's diabetes data, for each contender.

A resample is a vector of counts, which weigh the rows. Each function maps them to optimal values.
"""

from collections.abc import Callable

import cvxpy as cp
import numpy as np
from scipy import optimize

import sgm_jax as sgm
from nonsmooth.problems import diabetes

TOL = 1e-6
_BOUNDS = (-7.0, 10.0)

Fits = Callable[[np.ndarray], np.ndarray]


def resamples(size: int) -> np.ndarray:
    rows = len(diabetes()[1])
    return np.random.default_rng(0).multinomial(rows, np.full(rows, 1 / rows), size) / rows


def ours() -> Callable[[np.ndarray], sgm.Result]:
    a, y = diabetes()
    box, start = sgm.sets.Box(*_BOUNDS), np.zeros(a.shape[1])
    problem = sgm.Problem(lambda x, w: w @ abs(a @ x - y), box, start, args=np.ones(len(y)))
    return lambda weights: sgm.solve_batch(problem, args=weights, tol=TOL, steps=2000)


def with_cvxpy(solver: str) -> Fits:
    """CVXPY translates the model once, with the weights as a parameter."""
    a, y = diabetes()
    x, w = cp.Variable(a.shape[1], bounds=list(_BOUNDS)), cp.Parameter(len(y), nonneg=True)
    model = cp.Problem(cp.Minimize(w @ cp.abs(a @ x - y)))
    options = {"tol_gap_abs": TOL, "tol_gap_rel": TOL} if solver == cp.CLARABEL else {}

    def solve(weights: np.ndarray) -> float:
        w.value = weights
        return model.solve(solver, **options)

    return lambda weights: np.array(list(map(solve, weights)))


def highs_on_the_dual() -> Fits:
    """An expert's form: one constraint for each unknown, and only the rows that were drawn.

    It leaves out the box, which does not bind.
    """
    a, y = diabetes()

    def solve(weights: np.ndarray) -> float:
        drawn = weights > 0
        rows, zeros, w = a[drawn].T, np.zeros(a.shape[1]), weights[drawn]
        bounds, options = np.column_stack([-w, w]), {"presolve": False}
        return -optimize.linprog(
            -y[drawn], A_eq=rows, b_eq=zeros, bounds=bounds, options=options
        ).fun

    return lambda weights: np.array(list(map(solve, weights)))
