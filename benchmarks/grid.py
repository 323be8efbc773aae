"""The speed grid: `success_rate` on a user's own objectives, against a plain JAX loop.

    python benchmarks/grid.py [--quick] [--only FAMILY ...] [--sizes N ...]

Each cell draws starts, runs `lipschitz_free()` for 100 steps in float64, and counts successes. Its
figure is the time of the faster plain loop, on the whole batch or on chunks of 512, over ours.
"""

import argparse
import functools
import json
import statistics
import sys
from pathlib import Path
from typing import Any

import jax
import numpy as np
from contenders import cells, measure, plain
from contenders.plain import CHUNK

import sgm_jax as sgm

STEPS = 100
HEADLINE_SIZES = (3, 12, 40, 200)
SIZES = (2, *HEADLINE_SIZES, 1000)
Row = dict[str, Any]


def problem_of(family: str, n: int) -> tuple[sgm.Problem, cells.Geometry]:
    fun, geometry = cells.cell(family, n)
    # Success costs the same whatever the goal, so any number serves as the optimum.
    return sgm.Problem(fun, geometry.domain, geometry.middle, f_star=-1e9), geometry


def plain_trial(problem: sgm.Problem, geometry: cells.Geometry, steps: int) -> Any:
    return plain.trial(jax.value_and_grad(problem.fun), geometry.project, problem.radius, steps)


def disagreement(family: str, n: int) -> float:
    """Between the best values from shared starts. Rounding grows, so the runs are short."""
    problem, geometry = problem_of(family, n)
    starts = jax.jit(jax.vmap(geometry.sample))(jax.random.split(jax.random.key(0), 64))
    ours = sgm.solve_batch(problem, sgm.methods.lipschitz_free(), x0=starts, steps=8).value
    theirs = jax.jit(jax.vmap(plain_trial(problem, geometry, 8)))(starts)
    return float(np.max(abs(np.asarray(ours) - theirs) / (1 + abs(np.asarray(theirs)))))


def race(family: str, n: int, quick: bool) -> Row:
    if not (error := disagreement(family, n)) <= 1e-8:
        sys.exit(f"The contenders differ by {error:g} on {family}, n = {n}: no time compares.")
    problem, geometry = problem_of(family, n)
    # The plain loop sorts on a simplex, and would take minutes for as many trials as elsewhere.
    entries = 2**18 // (4 if "simplex" in family else 1) // (4 if quick else 1)
    trials = max(entries // (n + 4) // CHUNK, 2) * CHUNK
    options = {"key": jax.random.key(0), "trials": trials, "steps": STEPS, "tol": 1.0}
    run = plain_trial(problem, geometry, STEPS)
    jobs = {"ours": lambda: sgm.success_rate(problem, sgm.methods.lipschitz_free(), **options)}
    for name, chunk in (("whole", None), ("chunks", CHUNK)):
        jobs[name] = functools.partial(plain.counter(run, geometry.sample, 0, chunk), 0, trials)
    first = {name: measure.seconds(job) for name, job in jobs.items()}
    times = measure.interleave(jobs, 3 if quick else 5)
    ratios = {name: float(np.median(times[name] / times["ours"])) for name in ("whole", "chunks")}
    return {
        "family": family,
        "n": n,
        "trials": trials,
        "ratio": min(ratios.values()),
        "ns_per_trial_step": {k: 1e9 * np.median(v) / (trials * STEPS) for k, v in times.items()},
        "first_call_seconds": first,
    }


def summary(rows: list[Row]) -> list[str]:
    def mean(families: tuple[str, ...], sizes: tuple[int, ...]) -> str:
        ratios = [r["ratio"] for r in rows if r["family"] in families and r["n"] in sizes]
        return f"{statistics.geometric_mean(ratios):.1f}" if ratios else "not run"

    def worst(rows: list[Row]) -> str:
        row = min(rows, key=lambda row: row["ratio"], default=None)
        return f"{row['ratio']:.1f} ({row['family']}, n = {row['n']})" if row else "not run"

    headline = [r for r in rows if r["family"] in cells.HEADLINE and r["n"] in HEADLINE_SIZES]
    return [
        f"The first four families at n = 3 to 200: {mean(cells.HEADLINE, HEADLINE_SIZES)}",
        f"Their box and ball cells alone: {mean(cells.HEADLINE[:3], HEADLINE_SIZES)}",
        f"Their worst cell: {worst(headline)}",
        f"All cells: {mean(cells.FAMILIES, tuple(r['n'] for r in rows))}; the worst: {worst(rows)}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--quick", action="store_true", help="the headline cells, on fewer trials")
    parser.add_argument("--only", nargs="+", choices=cells.FAMILIES, metavar="FAMILY")
    parser.add_argument("--sizes", nargs="+", type=int, metavar="N")
    parser.add_argument("--out", type=Path, default=Path("results"))
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    families = options.only or (cells.HEADLINE if options.quick else cells.FAMILIES)
    sizes = options.sizes or (HEADLINE_SIZES if options.quick else SIZES)
    if min(sizes) < 2:
        parser.error("--sizes must be at least 2")
    options.out.mkdir(parents=True, exist_ok=True)

    print(measure.machine(), f"\n\n| | {' | '.join(f'n = {n}' for n in sizes)} |")
    print(f"|---|{'--:|' * len(sizes)}")
    rows: list[Row] = []
    for family in families:
        rows += [race(family, n, options.quick) for n in sizes]
        ratios = " | ".join(f"{row['ratio']:.1f}" for row in rows[-len(sizes) :])
        print(f"| {family} | {ratios} |", flush=True)
        report = {"machine": measure.machine(), "rows": rows}
        (options.out / "grid.json").write_text(json.dumps(report, indent=1))
    print("\nGeometric means.", *summary(rows), sep="\n")


if __name__ == "__main__":
    main()
