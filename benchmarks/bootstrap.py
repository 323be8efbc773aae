"""Bootstraps with `solve_batch`, against loops over other solvers, in float64.

    python benchmarks/bootstrap.py [FILE.npz] [--quick]
    python benchmarks/bootstrap.py --deviations [--quick]

The first is a deconvolution, which both sides solve to a gap of 1e-4. A file holds a matrix `L`,
weights `w` and their count `N`. Without one, the data are generated at the shape of the 1918 flu
deaths in Philadelphia. The second fits least absolute deviations, to 1e-6. CVXPY translates each
model once, with the weights as a parameter.
"""

import argparse
import functools
import json
from collections.abc import Callable
from pathlib import Path

import cvxpy as cp
import jax
import numpy as np
from contenders import measure, workloads
from nonsmooth import deviations

import sgm_jax as sgm

TOL = 1e-4


def clarabel(matrix: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """A function from resampled counts to optimal values."""
    top = matrix.max(1)
    x, w = cp.Variable(matrix.shape[1], nonneg=True), cp.Parameter(len(matrix), nonneg=True)
    model = cp.Problem(cp.Minimize(-w @ cp.log(matrix / top[:, None] @ x)), [cp.sum(x) == 1])

    def solve(counts: np.ndarray) -> float:
        w.value = counts / counts.sum()
        value = model.solve(cp.CLARABEL, tol_gap_abs=TOL, tol_gap_rel=TOL, tol_feas=TOL)
        return value - w.value @ np.log(top)

    return lambda resamples: np.array([solve(counts) for counts in resamples])


Contest = tuple[measure.Job, dict[str, measure.Job]]


def deconvolution(matrix: np.ndarray, counts: np.ndarray, size: int) -> Contest:
    matrix, counts = matrix[counts > 0], counts[counts > 0]
    draws = np.random.default_rng(0).multinomial(round(counts.sum()), counts / counts.sum(), size)
    problem = sgm.problems.mixture_weights(matrix, counts)
    ours = functools.partial(
        sgm.solve_batch, problem, args={"weights": draws}, tol=TOL, steps=10**4
    )
    return ours, {"Clarabel": functools.partial(clarabel(matrix), draws)}


def least_deviations(size: int) -> Contest:
    draws = deviations.resamples(size)
    peers = {
        "HiGHS": deviations.with_cvxpy(cp.HIGHS),
        "Clarabel": deviations.with_cvxpy(cp.CLARABEL),
        "HiGHS on the dual": deviations.highs_on_the_dual(),
    }
    jobs: dict[str, measure.Job] = {k: functools.partial(v, draws) for k, v in peers.items()}
    return functools.partial(deviations.ours(), draws), jobs


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("file", nargs="?", type=Path, metavar="FILE.npz")
    parser.add_argument("--deviations", action="store_true", help="fit least deviations")
    parser.add_argument("--quick", action="store_true", help="32 resamples, in one round")
    parser.add_argument("--out", type=Path, default=Path("results"))
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    size = 32 if options.quick else 1000
    if options.deviations:
        ours, peers = least_deviations(size)
    else:
        try:
            ours, peers = deconvolution(*workloads.flu_data(options.file), size)
        except ValueError as error:
            parser.error(str(error))

    first, result = measure.seconds(ours), ours()
    difference = max(np.max(abs(result.value - peer())) for peer in peers.values())
    times = measure.interleave({"sgm_jax": ours} | peers, 1 if options.quick else 3)
    report = {
        "machine": measure.machine(),
        "resamples": size,
        "certified": int(np.sum(result.converged)),
        "median steps": float(np.median(result.steps)),
        "largest difference of values": float(difference),
        "first call with compilation, s": first,
        **{f"{name}, s": float(np.median(seconds)) for name, seconds in times.items()},
        **{f"{k} / sgm_jax": float(np.median(times[k] / times["sgm_jax"])) for k in peers},
    }
    options.out.mkdir(parents=True, exist_ok=True)
    name = "bootstrap_deviations.json" if options.deviations else "bootstrap.json"
    (options.out / name).write_text(json.dumps(report, indent=1))
    print(json.dumps(report, indent=1))


if __name__ == "__main__":
    main()
