"""For the owner of a GPU: are its answers those of the CPU, and how fast does it give them?

    pip install '.[bench,cuda]' && python benchmarks/gpu_check.py [--dtype float64] [--quick]

It runs on JAX's default device, checks against the CPU, and exits with 1 if any check fails. Times
are of `success_rate` and of the faster plain loop of throughput.py, on the default device.
"""

import argparse
import functools
import sys
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from contenders import measure, plain, with_jax, with_numpy, workloads
from contenders.workloads import Workload

import sgm_jax as sgm

_STARTS = 256


def _on_cpu(job: Callable[[], Any]) -> Any:
    with jax.default_device(jax.devices("cpu")[0]):
        return job()


def checks(make: Callable[[], Workload], trials: int) -> dict[str, bool]:
    """Whether the default device counts as the CPU does, stays interior, and certifies truly."""

    def count() -> int:
        return workloads.library(make()).count(0, trials)

    work, ours, theirs = make(), count(), _on_cpu(count)
    # Rounding may tip a trial, but by no more than sampling would.
    spread = 4 * np.sqrt(2 * (1 + theirs * (1 - theirs / trials)))
    problem, starts = work.problem, with_numpy.sample(work, 0, _STARTS)
    result = sgm.solve_batch(problem, x0=starts, steps=300)
    resolution = 8 * np.finfo(result.value.dtype).eps * max(abs(problem.f_star), 1)
    return {
        "counts as the CPU": bool(abs(ours - theirs) <= spread),
        "interior": bool(np.all(jax.vmap(problem.domain.is_interior)(result.x_last))),
        "no alarm": bool(np.all(result.status == sgm.Status.FINISHED)),
        "true gaps": bool(np.all(result.value - result.gap <= problem.f_star + resolution)),
    }


def race(work: Workload, trials: int, rounds: int) -> tuple[float, float]:
    """Our nanoseconds for a trial-step, and the plain loop's time over ours."""
    counters = [with_jax.counter(work, chunk) for chunk in (None, plain.CHUNK)]
    counters.append(workloads.library(work).count)
    jobs = {i: functools.partial(count, 0, trials) for i, count in enumerate(counters)}
    jax.block_until_ready([job() for job in jobs.values()])
    *loops, ours = measure.interleave(jobs, rounds).values()
    ratio = min(float(np.median(loop / ours)) for loop in loops)
    return 1e9 * float(np.median(ours)) / (trials * work.steps), ratio


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--dtype", choices=["float32", "float64"], default="float32")
    parser.add_argument("--quick", action="store_true", help="time 1/256 as many trials")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", options.dtype == "float64")
    print(measure.machine(), options.dtype, "\n")
    print("| workload | failed checks | ns a trial-step | plain loop / ours |\n|---|---|--:|--:|")
    failures = 0
    for name, make in workloads.workloads().items():
        work = make()
        failed = [check for check, holds in checks(make, work.trials // 4).items() if not holds]
        trials = work.trials // 16 if options.quick else 16 * work.trials
        nanoseconds, ratio = race(work, trials, rounds=3)
        print(f"| {name} | {', '.join(failed) or 'none'} | {nanoseconds:,.2f} | {ratio:.1f} |")
        failures += len(failed)
    sys.exit(1 if failures else 0)


if __name__ == "__main__":
    main()
