"""The speed grid: `success_rate` on a user's own objectives, against a fair plain JAX loop.

    python benchmarks/grid.py [--quick] [--only FAMILY ...] [--sizes N ...] [--engine E]

Each cell draws starts, runs `lipschitz_free()` for 100 steps in float64, and counts successes. Its
figure is the time of the faster plain loop over ours. One plain loop takes the whole batch, and the
other takes chunks of 256 on a thread for each core.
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
from contenders import cells, measure, plain, workloads

import sgm_jax as sgm

STEPS = 100
HEADLINE_SIZES = (2, 5, 12, 40, 120)
LARGE_SIZES = (200, 1000)
QUICK_SIZES = (2, 12, 120)
_JOB_SECONDS = 0.06  # Long enough that the cost of a call is a small part.
Row = dict[str, Any]


def problem_of(family: str, n: int) -> tuple[sgm.Problem, cells.Geometry]:
    fun, geometry = cells.cell(family, n)
    # Success costs the same whatever the goal, so any number serves as the optimum.
    return sgm.Problem(fun, geometry.domain, geometry.middle, f_star=-1e9), geometry


def plain_trial(problem: sgm.Problem, geometry: cells.Geometry, steps: int) -> Any:
    return plain.trial(jax.value_and_grad(problem.fun), geometry.project, problem.radius, steps)


def fair_trial(problem: sgm.Problem, geometry: cells.Geometry, steps: int) -> Any:
    return plain_trial(problem, geometry._replace(project=plain.fastest(geometry.project)), steps)


def disagreement(family: str, n: int, engine: str | None = None) -> float:
    """Between the best values from shared starts. Rounding grows, so the runs are short."""
    problem, geometry = problem_of(family, n)
    run = fair_trial(problem, geometry, 8)

    @jax.jit
    def start_and_run(key: jax.Array) -> tuple[Any, jax.Array]:
        starts = jax.vmap(geometry.sample)(jax.random.split(key, 64))
        return starts, jax.vmap(run)(starts)

    starts, theirs = jax.device_get(start_and_run(jax.random.key(0)))
    options = {"x0": starts, "steps": 8, **workloads.on(engine)}
    ours = sgm.solve_batch(problem, workloads.method(), **options).value
    return float(np.max(abs(np.asarray(ours) - theirs) / (1 + abs(theirs))))


def trials_for(in_chunks: plain.Count) -> int:
    """As many as that loop runs in about `_JOB_SECONDS`, in whole chunks for every core."""
    trials = unit = plain.THREAD_CHUNK * plain.CORES
    in_chunks(0, unit)  # It compiles once for any number of trials.
    for _ in range(2):  # The first guess is low, since the call itself takes time.
        seconds = measure.seconds(functools.partial(in_chunks, 0, trials))
        trials = max(round(trials * _JOB_SECONDS / seconds / unit), 1) * unit
        if seconds > _JOB_SECONDS:
            break
    return trials


def race(family: str, n: int, rounds: int, engine: str | None) -> Row:
    problem, geometry = problem_of(family, n)
    loops = plain.fair(fair_trial(problem, geometry, STEPS), geometry.sample, 0)
    trials = trials_for(loops["chunks"])
    options = {"key": jax.random.key(0), "trials": trials, "steps": STEPS, "tol": 1.0}
    options |= workloads.on(engine)
    jobs = {"ours": functools.partial(sgm.success_rate, problem, workloads.method(), **options)}
    jobs |= {name: functools.partial(count, 0, trials) for name, count in loops.items()}
    jax.block_until_ready([jobs["ours"](), jobs["whole"]()])
    # A plain loop that takes twice as long as the other is not timed again.
    once = {name: measure.seconds(jobs[name]) for name in loops}
    close = [name for name in loops if once[name] < 2 * min(once.values())]
    times = measure.interleave({name: jobs[name] for name in ("ours", *close)}, rounds, 0.05)
    ratios = {name: float(np.median(times[name] / times["ours"])) for name in close}
    seconds = once | {name: np.median(turns) for name, turns in times.items()}
    return {
        "family": family,
        "n": n,
        "trials": trials,
        "ratio": min(ratios.values()),
        "baseline": min(ratios, key=ratios.__getitem__),
        "ns_per_trial_step": {name: 1e9 * v / (trials * STEPS) for name, v in seconds.items()},
    }


def summary(rows: list[Row]) -> list[str]:
    """The headline, and the larger sizes apart."""
    most, lines = max(HEADLINE_SIZES), []
    for part in ([r for r in rows if r["n"] <= most], [r for r in rows if r["n"] > most]):
        if part:
            sizes = ", ".join(map(str, sorted({r["n"] for r in part})))
            mean = statistics.geometric_mean(r["ratio"] for r in part)
            worst = min(part, key=lambda row: row["ratio"])
            lines.append(
                f"n = {sizes}: geometric mean {mean:.2f}, worst cell {worst['ratio']:.2f} "
                f"({worst['family']}, n = {worst['n']})"
            )
    return lines


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--quick", action="store_true", help="four families, at three sizes")
    parser.add_argument("--rounds", type=int, default=3, help="turns for each contender")
    parser.add_argument("--only", nargs="+", choices=cells.FAMILIES, metavar="FAMILY")
    parser.add_argument("--sizes", nargs="+", type=int, metavar="N")
    parser.add_argument("--out", type=Path, default=Path("results"))
    workloads.add_engine_flag(parser)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    families = options.only or (cells.HEADLINE if options.quick else cells.FAMILIES)
    sizes = options.sizes or (QUICK_SIZES if options.quick else HEADLINE_SIZES + LARGE_SIZES)
    if min(sizes) < 2:
        parser.error("--sizes must be at least 2")
    if options.rounds < 1:
        parser.error("--rounds must be at least 1")
    options.out.mkdir(parents=True, exist_ok=True)

    print(measure.machine(), f"\n\n| | {' | '.join(f'n = {n}' for n in sizes)} |")
    print(f"|---|{'--:|' * len(sizes)}")
    rows: list[Row] = []
    for family in families:
        checked = sizes[len(sizes) // 2]  # One size, since a check compiles as long as a cell.
        if not (error := disagreement(family, checked, options.engine)) <= 1e-8:
            sys.exit(f"The contenders differ by {error:g} on {family}, so no time compares.")
        rows += [race(family, n, options.rounds, options.engine) for n in sizes]
        ratios = " | ".join(f"{row['ratio']:.1f}" for row in rows[-len(sizes) :])
        print(f"| {family} | {ratios} |", flush=True)
        report = {"machine": measure.machine(), "engine": options.engine, "rows": rows}
        (options.out / "grid.json").write_text(json.dumps(report, indent=1))
    print("\nThe fair plain loop's time over ours.", *summary(rows), sep="\n")


if __name__ == "__main__":
    main()
