"""What a study costs beside bare counts: statuses and failures, curves, sweeps, and memory.

    python benchmarks/studies.py [--quick] [--cpu-time] [--only PART ...]

The cells are those of grid.py, and the ellipse under PSG, where most trials fail. The bare counts
come from the same engine, made to sum two flags and to name no status and no failure.
"""

import argparse
import contextlib
import functools
import statistics
import time
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import grid
import jax
import jax.numpy as jnp
import numpy as np
from contenders import cells, measure

import sgm_jax as sgm
from sgm_jax._engine import _programs
from sgm_jax._montecarlo import _counts, _experiment, _protocol, _tally

KEY = jax.random.key(0)


class Bare(_protocol.Protocol):
    def judge(self, trial: Any, state: Any) -> Any:
        status, error = _protocol.verdict(trial, state)
        alive = status < sgm.Status.NO_SUBGRADIENT
        return _tally.Outcome(
            jnp.stack([alive & ~(error <= self.tol), alive & (error <= self.tol)])
        )


def two_sums(outcomes: Any, *_: Any) -> Any:
    xp: Any = np if isinstance(outcomes.code, np.ndarray) else jnp
    return xp.pad(outcomes.code.sum(0, dtype=xp.int32), (4, _tally._CODES - 6))


@contextlib.contextmanager
def bare() -> Iterator[None]:
    with (
        mock.patch.object(_experiment, "Protocol", Bare),
        mock.patch.object(_tally, "summed", two_sums),
        mock.patch.object(_tally, "summed_on_host", two_sums),
        mock.patch.object(_counts, "MOST_FAILURES", 0),
    ):
        yield


def overheads(problem: sgm.Problem, method: Any, trials: int, rounds: int) -> tuple[float, float]:
    """The time with statuses and failures over that without, and with curves over that without."""
    options = {"key": KEY, "trials": trials, "steps": grid.STEPS, "tol": 1e-2}
    run = functools.partial(sgm.success_rate, problem, method, **options)
    jobs = {"bare": bare()(run), "plain": run, "curves": functools.partial(run, curves=True)}
    found = [job() for job in jobs.values()]
    assert len({(estimate.survival, estimate.success) for estimate in found}) == 1
    times = measure.interleave(jobs, rounds)
    return np.median(times["plain"] / times["bare"]), np.median(times["curves"] / times["plain"])


def counts(quick: bool) -> None:
    print("| cell | statuses and failures | curves |\n|---|--:|--:|")
    ratios = []
    for family in cells.HEADLINE[::2] if quick else cells.HEADLINE:
        for n in grid.HEADLINE_SIZES[::2] if quick else grid.HEADLINE_SIZES:
            problem, trials = grid.problem_of(family, n)[0], 2**20 // (n + 4)
            ratios.append(
                overheads(problem, sgm.methods.lipschitz_free(), trials, 7 if quick else 15)
            )
            print(f"| {family}, n = {n} | {ratios[-1][0]:.3f} | {ratios[-1][1]:.3f} |", flush=True)
    means = map(statistics.geometric_mean, zip(*ratios, strict=True))
    print("| geometric mean | {:.3f} | {:.3f} |".format(*means))
    failing = overheads(
        sgm.problems.ellipse(), sgm.methods.normalized(1.0), 2**19, 7 if quick else 15
    )
    print("| ellipse, PSG | {:.3f} | {:.3f} |".format(*failing))


def twenty_cells() -> tuple[dict[Any, sgm.Problem], dict[Any, Any]]:
    problems = {k2: sgm.problems.ellipse(k2=k2) for k2 in (5, 7, 10, 15, 20)}
    return problems, {beta: sgm.methods.normalized(beta) for beta in (0.1, 0.5, 0.9, 1.0)}


def cold(job: Callable[[], Any]) -> Callable[[], Any]:
    def run() -> Any:
        _programs._forms.clear()
        return job()

    return run


def sweeps(quick: bool) -> None:
    problems, methods = twenty_cells()
    print("| trials a cell | sweep, s | one compilation and 20 runs, s | ratio | compiled: ratio |")
    print("|--:|--:|--:|--:|--:|")
    for trials in (10**4, 10**5) if quick else (10**3, 10**4, 10**5, 10**6):
        options = {"key": KEY, "trials": trials, "steps": 100, "tol": 1e-2}
        sweep = functools.partial(sgm.sweep, problems, methods, **options)

        def loop(options: dict[str, Any] = options) -> list[sgm.Estimate]:
            pairs = ((p, m) for p in problems.values() for m in methods.values())
            return [sgm.success_rate(*pair, **options) for pair in pairs]

        found = cold(sweep)()
        assert [found[cell].success for cell in found] == [estimate.success for estimate in loop()]
        assert len(_programs._forms) == 1  # So the loop compiles just once.
        jobs = {"sweep": cold(sweep), "loop": cold(loop), "warm sweep": sweep, "warm loop": loop}
        ours, theirs, *warm = map(np.median, measure.interleave(jobs, 1 if quick else 5).values())
        figures = (f"{v:.2f}" for v in (ours, theirs, ours / theirs, warm[0] / warm[1]))
        print(f"| {trials:,} | {' | '.join(figures)} |", flush=True)


def memory(quick: bool) -> None:
    problems, methods = twenty_cells()
    options = {"key": KEY, "steps": 20, "tol": 1e-2, "curves": True}
    sweep = functools.partial(sgm.sweep, {10: problems[10]}, methods, **options)
    sweep(trials=10**5)
    print("| trials a cell | rise of peak memory in a sweep with curves, MB |\n|--:|--:|")
    for trials in (10**5, 10**6) if quick else (10**5, 10**6, 10**7, 10**8):
        peak = measure.peak_bytes(functools.partial(sweep, trials=trials))
        print(f"| {trials:,} | {'unknown' if peak is None else f'{peak / 1e6:.1f}'} |", flush=True)


PARTS = {"counts": counts, "sweeps": sweeps, "memory": memory}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--quick", action="store_true", help="fewer cells, trials and rounds")
    parser.add_argument("--cpu-time", action="store_true", help="for a machine that is not idle")
    parser.add_argument("--only", nargs="+", choices=list(PARTS), metavar="PART")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(measure.machine())
    clock = time.process_time if options.cpu_time else time.perf_counter
    with mock.patch.object(measure.time, "perf_counter", clock):
        for part in options.only or PARTS:
            print()
            PARTS[part](options.quick)


if __name__ == "__main__":
    main()
