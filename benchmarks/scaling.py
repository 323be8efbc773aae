"""How time and memory scale, and what the full `Result` costs. In float64.

    python benchmarks/scaling.py [--quick] [SECTION ...]

results  `solve_batch` against a plain loop that computes the same fields
stopping the time when most trials stop early, over that when none does
linear   ten times the trials, the steps and the dimension
cores    one core against two (Linux)
compile  the first call in a new process, and a call with another number of trials
memory   100 million ellipse trials in a new process (Linux)
"""

import argparse
import contextlib
import dataclasses
import functools
import json
import multiprocessing
import os
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np
from contenders import measure, with_jax, with_numpy, workloads
from contenders.workloads import Workload

import sgm_jax as sgm

jax.config.update("jax_enable_x64", True)

Row = dict[str, Any]
WORKLOADS = workloads.workloads()


def _job(work: Workload) -> measure.Job:
    return functools.partial(workloads.library(work).count, 0, work.trials)


def _works(quick: bool) -> Iterator[Workload]:
    for make in WORKLOADS.values():
        work = make()
        yield dataclasses.replace(work, trials=work.trials // 16) if quick else work


def _ratio(a: np.ndarray, b: np.ndarray) -> float:
    return float(np.median(a / b))


def results(quick: bool) -> Iterator[Row]:
    for work in _works(quick):
        plain, method = with_jax.plain_result(work), workloads.method()
        for trials in (1, work.trials) if quick else (1, 1000, work.trials):
            x0 = jax.device_put(with_numpy.sample(work, 0, trials))
            ours = functools.partial(sgm.solve_batch, work.problem, method, x0=x0, steps=work.steps)
            jobs = {"ours": ours, "plain": functools.partial(plain, x0)}
            jax.block_until_ready([job() for job in jobs.values()])
            times = measure.interleave(jobs, 3 if quick else 7)
            yield {
                "workload": work.name,
                "trials": trials,
                "ours, ms": 1e3 * np.median(times["ours"]),
                "plain, ms": 1e3 * np.median(times["plain"]),
                "ours / plain": _ratio(times["ours"], times["plain"]),
            }


def stopping(quick: bool) -> Iterator[Row]:
    rounds, key = 3 if quick else 7, jax.random.key(0)

    def row(name: str, early: measure.Job, full: measure.Job) -> Row:
        stopped = float(early())
        jax.block_until_ready(full())
        times = measure.interleave({"early": early, "full": full}, rounds)
        return {"job": name, "stop early": stopped, "early / full": _ratio(*times.values())}

    def dying(problem: sgm.Problem, trials: int, beta: float) -> float:
        options = {"key": key, "trials": trials // (16 if quick else 1), "steps": 100, "tol": 1e-9}
        return 1 - sgm.success_rate(problem, sgm.methods.normalized(beta), **options).survival.rate

    entropy = sgm.problems.entropy(30)
    entropy = sgm.Problem(entropy.fun, entropy.domain, entropy.x0, f_star=entropy.f_star, radius=3)
    for name, problem, trials in (
        ("ellipse", sgm.problems.ellipse(), 2**18),
        ("entropy", entropy, 2**15),
    ):
        psg, gliding = (functools.partial(dying, problem, trials, beta) for beta in (1.0, 0.5))
        yield row(f"success_rate, {name}: projecting / gliding", psg, gliding)

    # With a scale of 1e12, rounding keeps the gap above tol for all 500 steps.
    def converging(scales: np.ndarray) -> float:
        result = sgm.solve_batch(fit, args=scales, tol=1e-6, steps=500)
        return float(np.mean(np.asarray(result.status) == sgm.Status.CONVERGED))

    target = np.linspace(-0.5, 1.5, 10)
    fit = sgm.Problem(
        lambda x, s: s * ((x - target) ** 2).sum(), sgm.sets.Box(0, 1), 0 * target + 0.5, args=1.0
    )
    for trials in (1000,) if quick else (1000, 10_000):
        slow = np.random.default_rng(0).random(trials) < 0.02
        few, all_ = (
            functools.partial(converging, np.where(s, 1e12, 1)) for s in (slow, slow | True)
        )
        yield row(f"solve_batch, {trials:,} trials: 2% slow / all slow", few, all_)


def linear(quick: bool) -> Iterator[Row]:
    for work in _works(quick):
        changes: dict[str, Row] = {"base": {}, "trials": {"trials": 10 * work.trials}}
        changes["steps"] = {"steps": 10 * work.steps}
        if work.name == "entropy":
            changes["dimension"] = {
                "problem": sgm.problems.entropy(10 * work.size, workloads.UPPER)
            }
        jobs = {name: _job(dataclasses.replace(work, **c)) for name, c in changes.items()}
        for job in jobs.values():
            job()
        times = measure.interleave(jobs, 3)
        base = times.pop("base")
        for name, seconds in times.items():
            yield {"workload": work.name, "10 times the": name, "time ratio": _ratio(seconds, base)}


@contextlib.contextmanager
def _pinned(cpus: set[int]) -> Iterator[None]:
    """Confine every thread of this process, XLA's too."""

    def pin(cpus: set[int]) -> None:
        for thread in os.listdir("/proc/self/task"):
            with contextlib.suppress(ProcessLookupError):
                os.sched_setaffinity(int(thread), cpus)

    usual = os.sched_getaffinity(0)
    pin(cpus)
    try:
        yield
    finally:
        pin(usual)


def cores(quick: bool) -> Iterator[Row]:
    if sys.platform != "linux" or len(cpus := sorted(os.sched_getaffinity(0))) < 2:
        return
    for work in _works(quick):
        job = _job(dataclasses.replace(work, trials=4 * work.trials))
        job()
        jobs = {n: _pinned(set(cpus[:n]))(job) for n in (1, 2)}
        times = measure.interleave(jobs, 3 if quick else 7)
        yield {"workload": work.name, "one core / two": _ratio(times[1], times[2])}


def _in_new_process(fn: Callable[..., Row], *args: Any) -> Row:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(fn, *args).result()


def _first_calls(name: str) -> Row:
    count = workloads.library(WORKLOADS[name]()).count
    first, other = (measure.seconds(functools.partial(count, 0, n)) for n in (1000, 1777))
    return {"workload": name, "first call, s": first, "other trials, s": other}


def compiling(quick: bool) -> Iterator[Row]:
    for name in ("ellipse", "renegar", "entropy"):
        yield _in_new_process(_first_calls, name)


def _long_run(trials: int) -> Row:
    seconds = measure.seconds(_job(dataclasses.replace(WORKLOADS["ellipse"](), trials=trials)))
    return {"trials": trials, "seconds": seconds, "peak, MB": (measure.resident_bytes() or 0) / 1e6}


def memory(quick: bool) -> Iterator[Row]:
    if sys.platform == "linux":
        for trials in (10**4, 10**6) if quick else (10**6, 10**8):
            yield _in_new_process(_long_run, trials)


SECTIONS = {
    "results": results,
    "stopping": stopping,
    "linear": linear,
    "cores": cores,
    "compile": compiling,
    "memory": memory,
}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("sections", nargs="*", metavar="SECTION", help="by default, all")
    parser.add_argument("--quick", action="store_true", help="fewer trials and rounds")
    parser.add_argument("--out", type=Path, default=Path("results"))
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"no section {unknown.pop()!r}: choose from {', '.join(SECTIONS)}")
    options.out.mkdir(parents=True, exist_ok=True)
    report: dict[str, Any] = {"machine": measure.machine()}
    print(report["machine"])
    for name in options.sections or SECTIONS:
        rows = report[name] = []
        for row in SECTIONS[name](options.quick):
            if not rows:
                print(f"\n| {' | '.join(row)} |\n|{'---|' * len(row)}")
            cells = (f"{v:,.2f}" if isinstance(v, float) else str(v) for v in row.values())
            print(f"| {' | '.join(cells)} |", flush=True)
            rows.append(row)
            (options.out / "scaling.json").write_text(json.dumps(report, indent=1))


if __name__ == "__main__":
    main()
