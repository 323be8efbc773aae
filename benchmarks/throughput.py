"""Monte Carlo throughput: `success_rate` beside what a user might write instead.

    python benchmarks/throughput.py [--quick] [--only WORKLOAD ...] [--flu FILE.npz] [--engine E]

The timed job draws starts, runs them and counts successes, in float64. JAX contenders run on JAX's
default device; NumPy and Numba always run on the CPU. Peak memory is the host's. The ceiling is a
kernel vectorized by hand, for renegar and the ellipse.
"""

import argparse
import dataclasses
import functools
import json
import statistics
import sys
from pathlib import Path
from typing import Any

import jax
import numpy as np
from contenders import by_hand, figure, measure, with_jax, with_numba, with_numpy, workloads
from contenders.workloads import Contender, Workload

OURS = "sgm_jax"
OTHERS = {
    "plain loop": functools.partial(with_jax.loop, way="whole"),
    "in chunks": functools.partial(with_jax.loop, way="chunks"),
    "jaxopt": with_jax.projected_gradient,
    "NumPy": with_numpy.batched,
    "Numba": with_numba.per_trial,
    "ceiling": by_hand.ceiling,
}
Row = dict[str, Any]


def field(work: Workload, engine: str | None) -> dict[str, Contender]:
    names = [name for name in OTHERS if name != "ceiling" or work.name in by_hand.KERNELS]
    return {OURS: workloads.library(work, engine)} | {name: OTHERS[name](work) for name in names}


def check_agreement(work: Workload, engine: str | None = None) -> float:
    """The largest difference in best values from shared starts. Exits if it is not rounding."""
    # Rounding errors grow from step to step, so only short runs can be compared.
    short = dataclasses.replace(work, steps=min(work.steps, 10))
    starts = with_numpy.sample(short, seed=0, trials=256)
    contenders = field(short, engine)
    values = {name: np.asarray(c.best(starts)) for name, c in contenders.items() if c.best}
    ours = values.pop(OURS)
    errors = {name: float(np.max(abs(v - ours) / (1 + abs(ours)))) for name, v in values.items()}
    if not all(error <= 1e-8 for error in errors.values()):
        sys.exit(f"The contenders disagree on {work.name}, so their times do not compare: {errors}")
    return max(errors.values())


def race(work: Workload, sizes: list[int], rounds: int, engine: str | None) -> list[Row]:
    """A row for each contender at each number of trials."""
    contenders, rows = field(work, engine), []
    for trials in sizes:
        jobs = {name: functools.partial(c.count, 0, trials) for name, c in contenders.items()}
        first = {name: measure.seconds(job) for name, job in jobs.items()}
        times = measure.interleave(jobs, rounds)
        for name, job in jobs.items():
            low, median, high = np.percentile(times[name], [25, 50, 75])
            rows.append(
                {
                    "workload": work.name,
                    "contender": name,
                    "trials": trials,
                    "steps": work.steps,
                    "seconds": times[name].tolist(),
                    "ns_per_trial_step": 1e9 * median / (trials * work.steps),
                    "spread": (high - low) / median,
                    "ratio": float(np.median(times[name] / times[OURS])),
                    "compile_seconds": max(first[name] - median, 0),
                    "peak_bytes": measure.peak_bytes(job) if trials == sizes[0] else None,
                }
            )
    return rows


def show(rows: list[Row]) -> None:
    for row in rows:
        peak = "n/a" if row["peak_bytes"] is None else f"{row['peak_bytes'] / 1e6:.0f}"
        print(
            f"| {row['workload']} | {row['contender']} | {row['ns_per_trial_step']:,.1f} "
            f"| {row['spread']:.0%} | {row['ratio']:.2f} | {row['compile_seconds']:.1f} | {peak} |",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--quick", action="store_true", help="1/16 of the trials, in 3 rounds")
    parser.add_argument("--rounds", type=int, default=5, help="turns for each contender")
    parser.add_argument("--only", nargs="+", choices=list(workloads.workloads()))
    parser.add_argument("--flu", type=Path, help="an .npz file with L and w, for the flu workload")
    parser.add_argument("--out", type=Path, default=Path("results"))
    workloads.add_engine_flag(parser)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    makers = workloads.workloads(options.flu)
    try:
        works = [makers[name]() for name in options.only or makers]
    except ValueError as error:
        parser.error(str(error))
    options.out.mkdir(parents=True, exist_ok=True)

    agreement = {work.name: check_agreement(work, options.engine) for work in works}
    print(measure.machine(), f"\nBest values agree to {max(agreement.values()):.0e}.\n")
    print(
        "| workload | contender | ns per trial-step | spread | time / ours | compile s | peak MB |"
    )
    print("|---|---|--:|--:|--:|--:|--:|")
    rows, headline = [], []
    for work in works:
        sizes = [work.trials // k for k in ((16, 256) if options.quick else (1, 16, 256))]
        rows += race(work, sizes, 3 if options.quick else options.rounds, options.engine)
        full = [r for r in rows if (r["workload"], r["trials"]) == (work.name, sizes[0])]
        headline += full
        show(full)
        report = {"machine": measure.machine(), "engine": options.engine}
        report |= {"agreement": agreement, "rows": rows}
        (options.out / "throughput.json").write_text(json.dumps(report, indent=1))
    figure.draw(rows).savefig(options.out / "throughput.png", dpi=110)
    loops = [r for r in headline if r["contender"] in ("plain loop", "in chunks")]
    mean = statistics.geometric_mean(
        min(r["ratio"] for r in loops if r["workload"] == work.name) for work in works
    )
    print(f"\nThe faster plain loop takes {mean:.1f} times as long, in the geometric mean.")
    for row in (r for r in headline if r["contender"] == "ceiling"):
        bits = by_hand.vector_bits(by_hand.KERNELS[row["workload"]][1])
        print(
            f"On {row['workload']} we take {1 / row['ratio']:.2f} times as long as the kernel "
            f"vectorized by hand{f', whose vectors have {bits} bits' if bits else ''}."
        )
    print(f"Spread is the interquartile range over the median. Files are in {options.out}.")


if __name__ == "__main__":
    main()
