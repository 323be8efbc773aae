"""A small Chebyshev fit, the least of ``max |A x - b|`` in a box, for `solve` and for HiGHS."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import sgm_jax as sgm
from contenders import workloads

ROWS, BOUND, TOL = 50, 5.0, 1e-6


def solvers(n: int, engine: str | None = None) -> dict[str, Callable[[], float]]:
    """Each returns the optimal value, or NaN if it proved none. Both models are built already."""
    rng = np.random.default_rng(n)
    matrix = rng.normal(size=(ROWS, n))
    b = matrix @ rng.normal(size=n) + rng.uniform(-1, 1, ROWS)
    fun = jax.jit(lambda x: jnp.max(jnp.abs(matrix @ x - b)))
    problem = sgm.Problem(fun, sgm.sets.Box(-BOUND, BOUND), np.zeros(n))
    program = {
        "c": np.eye(n + 1)[n],
        "A_ub": np.column_stack([np.vstack([matrix, -matrix]), -np.ones(2 * ROWS)]),
        "b_ub": np.concatenate([b, -b]),
        "bounds": [(-BOUND, BOUND)] * n + [(0, None)],
    }

    def ours() -> float:
        result = sgm.solve(problem, tol=TOL, **workloads.on(engine))
        return float(result.value) if int(result.status) == sgm.Status.CONVERGED else np.nan

    def highs() -> float:
        result = optimize.linprog(**program, method="highs")
        return result.fun if result.success else np.nan

    return {"ours": ours, "HiGHS": highs}
