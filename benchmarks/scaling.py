"""How time and memory scale, and what the full `Result` costs. In float64.

    python benchmarks/scaling.py [--quick] [--engine E] [SECTION ...]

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
import os
import sys
from collections.abc import Iterator

import jax
import numpy as np
from contenders import measure, sections, with_jax, with_numpy, workloads
from contenders.sections import Row
from contenders.workloads import Workload

import sgm_jax as sgm

jax.config.update("jax_enable_x64", True)

WORKLOADS = workloads.workloads()


def _job(work: Workload, engine: str | None) -> measure.Job:
    return functools.partial(workloads.library(work, engine).count, 0, work.trials)


def _works(quick: bool) -> Iterator[Workload]:
    for make in WORKLOADS.values():
        work = make()
        yield dataclasses.replace(work, trials=work.trials // 16) if quick else work


def results(options: argparse.Namespace) -> Iterator[Row]:
    quick, engine = options.quick, options.engine
    solve_batch = functools.partial(sgm.solve_batch, **workloads.on(engine))
    for work in _works(quick):
        plain, method = with_jax.plain_result(work), workloads.method()
        for trials in (1, work.trials) if quick else (1, 1000, work.trials):
            x0 = jax.device_put(with_numpy.sample(work, 0, trials))
            ours = functools.partial(solve_batch, work.problem, method, x0=x0, steps=work.steps)
            jobs = {"ours": ours, "plain": functools.partial(plain, x0)}
            jax.block_until_ready([job() for job in jobs.values()])
            times = measure.interleave(jobs, 3 if quick else 7)
            yield {
                "workload": work.name,
                "trials": trials,
                "ours, ms": 1e3 * np.median(times["ours"]),
                "plain, ms": 1e3 * np.median(times["plain"]),
                "ours / plain": measure.ratio(times["ours"], times["plain"]),
            }


def stopping(options: argparse.Namespace) -> Iterator[Row]:
    quick, engine = options.quick, options.engine
    rounds, key = 3 if quick else 7, jax.random.key(0)

    def row(name: str, early: measure.Job, full: measure.Job) -> Row:
        stopped = float(early())
        jax.block_until_ready(full())
        times = measure.interleave({"early": early, "full": full}, rounds)
        return {"job": name, "stop early": stopped, "early / full": measure.ratio(*times.values())}

    def dying(problem: sgm.Problem, trials: int, beta: float) -> float:
        run = {"key": key, "trials": trials // (16 if quick else 1), "steps": 100, "tol": 1e-9}
        run |= workloads.on(engine)
        return 1 - sgm.success_rate(problem, sgm.methods.normalized(beta), **run).survival.rate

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
        result = sgm.solve_batch(fit, args=scales, tol=1e-6, steps=500, **workloads.on(engine))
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


def linear(options: argparse.Namespace) -> Iterator[Row]:
    quick, engine = options.quick, options.engine
    for work in _works(quick):
        changes: dict[str, Row] = {"base": {}, "trials": {"trials": 10 * work.trials}}
        changes["steps"] = {"steps": 10 * work.steps}
        if work.name == "entropy":
            changes["dimension"] = {
                "problem": sgm.problems.entropy(10 * work.size, workloads.UPPER)
            }
        jobs = {name: _job(dataclasses.replace(work, **c), engine) for name, c in changes.items()}
        for job in jobs.values():
            job()
        times = measure.interleave(jobs, 3)
        base = times.pop("base")
        for name, seconds in times.items():
            yield {
                "workload": work.name,
                "10 times the": name,
                "time ratio": measure.ratio(seconds, base),
            }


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


def cores(options: argparse.Namespace) -> Iterator[Row]:
    quick, engine = options.quick, options.engine
    if sys.platform != "linux" or len(cpus := sorted(os.sched_getaffinity(0))) < 2:
        return
    for work in _works(quick):
        job = _job(dataclasses.replace(work, trials=4 * work.trials), engine)
        job()
        jobs = {n: _pinned(set(cpus[:n]))(job) for n in (1, 2)}
        times = measure.interleave(jobs, 3 if quick else 7)
        yield {"workload": work.name, "one core / two": measure.ratio(times[1], times[2])}


def _first_calls(name: str, engine: str | None) -> Row:
    count = workloads.library(WORKLOADS[name](), engine).count
    first, other = (measure.seconds(functools.partial(count, 0, n)) for n in (1000, 1777))
    return {"workload": name, "first call, s": first, "other trials, s": other}


def compiling(options: argparse.Namespace) -> Iterator[Row]:
    for name in ("ellipse", "renegar", "entropy"):
        yield measure.in_new_process(_first_calls, name, options.engine)


def _long_run(trials: int, engine: str | None) -> Row:
    work = dataclasses.replace(WORKLOADS["ellipse"](), trials=trials)
    seconds = measure.seconds(_job(work, engine))
    return {"trials": trials, "seconds": seconds, "peak, MB": (measure.resident_bytes() or 0) / 1e6}


def memory(options: argparse.Namespace) -> Iterator[Row]:
    quick, engine = options.quick, options.engine
    if sys.platform == "linux":
        for trials in (10**4, 10**6) if quick else (10**6, 10**8):
            yield measure.in_new_process(_long_run, trials, engine)


SECTIONS = {
    "results": results,
    "stopping": stopping,
    "linear": linear,
    "cores": cores,
    "compile": compiling,
    "memory": memory,
}


def main() -> None:
    parser = sections.parser(__doc__, quick="fewer trials and rounds")
    workloads.add_engine_flag(parser)
    sections.run(SECTIONS, parser, parser.parse_args(), "scaling.json")


if __name__ == "__main__":
    main()
