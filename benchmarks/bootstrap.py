"""A bootstrap of a deconvolution: `solve_batch` against a loop over Clarabel, in float64.

    python benchmarks/bootstrap.py [FILE.npz] [--quick]

A file holds a matrix `L`, weights `w` and their count `N`. Without one, the data are generated at
the shape of the 1918 flu deaths in Philadelphia. Both sides solve every resample to a gap of 1e-4.
CVXPY translates the model once, with the weights as a parameter.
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


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("file", nargs="?", type=Path, metavar="FILE.npz")
    parser.add_argument("--quick", action="store_true", help="32 resamples, in one round")
    parser.add_argument("--out", type=Path, default=Path("results"))
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    try:
        matrix, counts = workloads.flu_data(options.file)
    except ValueError as error:
        parser.error(str(error))
    matrix, counts = matrix[counts > 0], counts[counts > 0]
    size = 32 if options.quick else 1000
    draws = np.random.default_rng(0).multinomial(round(counts.sum()), counts / counts.sum(), size)

    problem = sgm.problems.mixture_weights(matrix, counts)
    ours = functools.partial(
        sgm.solve_batch, problem, args={"weights": draws}, tol=TOL, steps=10**4
    )
    jobs = {"sgm_jax": ours, "Clarabel": functools.partial(clarabel(matrix), draws)}
    first = measure.seconds(ours)
    result, values = ours(), jobs["Clarabel"]()
    times = measure.interleave(jobs, 1 if options.quick else 3)
    report = {
        "machine": measure.machine(),
        "resamples": size,
        "certified": int(np.sum(result.gap <= TOL)),
        "median steps": float(np.median(result.steps)),
        "largest difference of values": float(np.max(abs(result.value - values))),
        "first call with compilation, s": first,
        **{f"{name}, s": float(np.median(seconds)) for name, seconds in times.items()},
        "Clarabel / sgm_jax": float(np.median(times["Clarabel"] / times["sgm_jax"])),
    }
    options.out.mkdir(parents=True, exist_ok=True)
    (options.out / "bootstrap.json").write_text(json.dumps(report, indent=1))
    print(json.dumps(report, indent=1))


if __name__ == "__main__":
    main()
