"""Steps and time to a certified 1e-6 on problems with kinks, beside HiGHS and Clarabel."""

import functools
import warnings
from typing import Any

import cvxpy as cp
import numpy as np
from convergence.runs import timed

import sgm_jax as sgm
from nonsmooth.problems import Case

TOL = 1e-6  # Relative to max(1, |f*|).
SPREAD = 1e5
_PEERS = {"HiGHS": cp.HIGHS, "Clarabel": cp.CLARABEL}

Record = dict[str, Any]


def record(case: Case, steps: int, repeats: int) -> Record:
    """One problem's results. The peers are timed by themselves, without CVXPY's share."""
    model = case.model()
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        f_star = model.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    found = {"unknowns": case.x0.size, "f_star": f_star}
    found["auto"] = _ours(case.problem(), f_star, steps, repeats)
    if case.region != "spectraplex":  # No units for its entries would leave it a spectraplex.
        found["auto, scaled"] = _ours(case.problem(SPREAD), f_star, steps, repeats)
    for name, solver in _PEERS.items():
        applies = model.is_lp() or solver != cp.HIGHS
        found[name] = _peer(model, solver, repeats) if applies else None
    return found


def _ours(problem: sgm.Problem, f_star: float, steps: int, repeats: int) -> Record:
    unit = max(1, abs(f_star))
    solve = functools.partial(sgm.solve, problem, steps=steps, tol=TOL * unit)
    _, first = timed(solve)
    result, seconds = timed(solve, repeats)
    return {
        "certified": bool(result.converged),
        "steps": int(result.steps),
        "error": float(result.value - f_star) / unit,
        "gap": float(result.gap) / unit,
        "seconds": seconds,
        "first call": first,
    }


def _peer(model: cp.Problem, solver: str, repeats: int) -> float:
    options = {"tol_gap_abs": TOL, "tol_gap_rel": TOL} if solver == cp.CLARABEL else {}

    def seconds() -> float:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            model.solve(solver, warm_start=False, **options)
        return model.solver_stats.solve_time

    return float(np.median([seconds() for _ in range(repeats)]))


def markdown(records: dict[str, Record], steps: int) -> str:
    def outcome(run: Record | None) -> str:
        if run is None:
            return "n/a"
        missed = f"gap {run['gap']:.0e}, error {run['error']:.0e}"
        return str(run["steps"]) if run["certified"] else missed

    def milliseconds(seconds: float | None) -> str:
        return "n/a" if seconds is None else f"{float(f'{1e3 * seconds:.2g}'):g}"

    header = ["problem", "unknowns", "steps", "steps, scaled", "auto, ms"]
    rows = [[*header, *(f"{name}, ms" for name in _PEERS)], ["---"] * (len(header) + len(_PEERS))]
    for name, found in records.items():
        runs = (found["auto"], found.get("auto, scaled"))
        times = (found["auto"]["seconds"], *(found[peer] for peer in _PEERS))
        rows.append([name, str(found["unknowns"]), *map(outcome, runs), *map(milliseconds, times)])
    first = np.median([found["auto"]["first call"] for found in records.values()])
    return (
        f"Steps and time to a certified relative {TOL:g}, within {steps:,} steps. The scaled "
        f"problems have units from {1 / SPREAD:g} to {SPREAD:g}.\n\n"
        + "\n".join(f"| {' | '.join(row)} |" for row in rows)
        + f"\n\nA first call of auto, which compiles, takes a median of {first:.1f} s."
    )
