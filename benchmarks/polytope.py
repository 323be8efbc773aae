"""Solves random problems on awkward polytopes with `auto`, and compares with Clarabel and HiGHS.

It exits with 1 if an answer is infeasible, or if its certificate is false.
"""

import argparse
import sys
import time
import warnings

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from generated import polytopes

import sgm_jax as sgm

SIZES = {"small": (24, 10, 6), "medium": (100, 20, 10), "large": (400, 40, 20)}
# Each for JAX and for CVXPY, given a matrix and a vector.
OBJECTIVES = {
    "linear": (lambda x, m, c: c @ x, None),
    "quadratic": (
        lambda x, m, c: jnp.sum((m @ x) ** 2) + 1e-3 * x @ x + c @ x,
        lambda x, m, c: cp.sum_squares(m @ x) + 1e-3 * cp.sum_squares(x) + c @ x,
    ),
    "entropic": (
        lambda x, m, c: c @ x + 0.1 * x @ jnp.log(x),
        lambda x, m, c: c @ x - 0.1 * cp.sum(cp.entr(x)),
    ),
    "kinked": (
        lambda x, m, c: jnp.sum(abs(m @ x - c[: len(m)] / 4)),
        lambda x, m, c: cp.norm1(m @ x - c[: len(m)] / 4),
    ),
}


def optimum(numbers: dict, objective: str, m: np.ndarray, c: np.ndarray) -> float:
    """NaN if the reference solver is not sure."""
    if objective == "linear":
        return polytopes.lowest(numbers, c)
    n, x = polytopes.normalized(numbers), cp.Variable(len(c))
    floors, ceilings = np.isfinite(n["lower"]), np.isfinite(n["upper"])
    rows = [n["A_eq"] @ x == n["b_eq"], n["A_ub"] @ x <= n["b_ub"]]
    rows += [x[floors] >= n["lower"][floors]]
    rows += [x[ceilings] <= n["upper"][ceilings]] if ceilings.any() else []
    problem = cp.Problem(cp.Minimize(OBJECTIVES[objective][1](x, m, c)), rows)
    try:
        with warnings.catch_warnings(action="ignore"):
            problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-11, tol_feas=1e-11)
    except cp.SolverError:
        return np.nan
    # Not `problem.value`, which is infinite if an entry of an entropy is a hair below zero.
    return problem.solution.opt_val if problem.status == cp.OPTIMAL else np.nan


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", choices=SIZES, default="small")
    parser.add_argument("--objectives", nargs="+", choices=OBJECTIVES, default=list(OBJECTIVES))
    parser.add_argument("--draws", type=int, default=3, help="problems of each kind")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--quick", action="store_true", help="two linear problems")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    rng, (size, eq, ub), wrong = np.random.default_rng(options.seed), SIZES[options.size], 0
    kinds = [kind for kind in polytopes.KINDS if kind not in polytopes.UNBOUNDED]

    print("objective  certified  compared  worst error  median steps  median ms")
    for name in ["linear"] if options.quick else options.objectives:
        rows = []
        for kind in kinds[:2] if options.quick else kinds * options.draws:
            if (name, kind) == ("entropic", "free"):
                continue
            numbers = polytopes.draw(kind, rng, size, eq, ub)
            m, c = rng.normal(size=(12, size)) / 12**0.5, rng.normal(size=size)
            domain = sgm.sets.Polytope(**numbers)
            problem = sgm.Problem(
                lambda x, args, name=name: OBJECTIVES[name][0](x, *args),
                domain,
                domain.interior_point(c),
                args=(m, c),
            )
            began = time.perf_counter()
            result = jax.device_get(sgm.solve(problem, tol=1e-7, steps=2000))
            seconds = time.perf_counter() - began
            best = optimum(numbers, name, m, c)
            error = result.value - best
            false = error - result.gap > 1e-9 * (1 + abs(best))
            bad = false or not polytopes.violation(numbers, result.x) < 1e-11
            if bad or not result.converged:
                verdict = "WRONG" if bad else sgm.Status(int(result.status)).name
                print(f"  {verdict}: {name} on {kind}, error {error:.1e}, gap {result.gap:.1e}")
            wrong += bad
            rows.append((result.converged, error, result.steps, seconds))
        certified, errors, steps, seconds = np.array(rows, float).T
        print(
            f"{name:10} {certified.sum():3.0f} / {len(rows):<3} {np.isfinite(errors).sum():9} "
            f"{np.nanmax(errors):12.1e} {np.median(steps):13.0f} {1e3 * np.median(seconds):10.1f}",
            flush=True,
        )
    return int(wrong > 0)


if __name__ == "__main__":
    sys.exit(main())
