"""How long a small job takes, where compiling and the cost of a call are nearly all. In float64.

    python benchmarks/first_call.py [--quick] [--engine E] [--against DIR] [SECTION ...]

rates      the first `success_rate` of 2,000 trials over the plain loop's first call, and saving it
kinks      the first `solve`, and `solve_batch` from 256 starts, with `auto`, over that same call
leaves     the first `success_rate` with 60 small leaves over that with 6, for each engine
chebyshev  a warm `solve` of a Chebyshev fit, with its objective jitted, over SciPy's HiGHS
reproduce  `sgm-jax reproduce` over that of the checkout in --against, imports included

Each first call has a new process. Its clock starts after the imports, with JAX's back end started.
"""

import argparse
import functools
import os
import statistics
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from contenders import chebyshev, first_calls, measure, sections, workloads
from contenders.sections import Row

import sgm_jax as sgm

CELLS = (("box", 2), ("ball", 12), ("kinked box", 40), ("dense simplex", 12), ("product", 5))
KINKED_CELLS = (("kinked box", 5), ("dense ball", 12))


def _in_turns(calls: list[tuple[Any, ...]], rounds: int) -> list[np.ndarray]:
    """For each function with its arguments, what it returned in each round, in a new process."""
    turns = [
        [measure.in_new_process(first_calls.after_start, *call) for call in calls]
        for _ in range(rounds)
    ]
    return [np.array(own).T for own in zip(*turns, strict=True)]


def rates(options: argparse.Namespace) -> Iterator[Row]:
    rows = []
    for cell in CELLS[:2] if options.quick else CELLS:
        calls = [(first_calls.plain_loop, *cell), (first_calls.success_rate, *cell, options.engine)]
        plain, (ours, saving) = _in_turns(calls, options.rounds)
        rows.append(
            {
                "plain, s": np.median(plain),
                "ours, s": np.median(ours),
                "ours / plain": measure.ratio(ours, plain),
                "saving, s": np.median(saving),
            }
        )
        yield {"objective": "{}, n = {}".format(*cell)} | rows[-1]
    means = {name: statistics.geometric_mean(row[name] for row in rows) for name in rows[0]}
    yield {"objective": "geometric mean"} | means


def kinks(options: argparse.Namespace) -> Iterator[Row]:
    for cell in KINKED_CELLS[:1] if options.quick else KINKED_CELLS:
        calls = [(first_calls.solve, *cell, batch, options.engine) for batch in (False, True)]
        plain, *ours = _in_turns([(first_calls.plain_loop, *cell), *calls], options.rounds)
        for name, (seconds, certified) in zip(("solve", "solve_batch"), ours, strict=True):
            yield {
                "objective": "{}, n = {}".format(*cell),
                "call": name,
                "certified": f"{certified.min():.1%}",
                "plain, s": np.median(plain),
                "ours, s": np.median(seconds),
                "ours / plain": measure.ratio(seconds, plain),
            }


def leaves(options: argparse.Namespace) -> Iterator[Row]:
    for engine in [options.engine] if options.engine else ["xla", "native"]:
        few, many = _in_turns([(first_calls.leaves, n, engine) for n in (6, 60)], options.rounds)
        seconds = {"6 leaves, s": np.median(few), "60 leaves, s": np.median(many)}
        yield {"engine": engine, **seconds, "60 / 6": measure.ratio(many, few)}


def fits(options: argparse.Namespace) -> Iterator[Row]:
    for n in (5,) if options.quick else (3, 5, 7, 10):
        jobs = chebyshev.solvers(n, options.engine)
        values = {name: job() for name, job in jobs.items()}
        if not abs(values["ours"] - values["HiGHS"]) <= chebyshev.TOL:
            sys.exit(f"The optima differ with {n} unknowns, so no time compares: {values}")
        ours, highs = measure.interleave(jobs, 2 * options.rounds + 1).values()
        times = {"ours, ms": 1e3 * np.median(ours), "HiGHS, ms": 1e3 * np.median(highs)}
        yield {"unknowns": n, **times, "ours / HiGHS": measure.ratio(ours, highs)}


def _reproduce(checkout: Path, *flags: str) -> None:
    command = [sys.executable, "-m", "sgm_jax", "reproduce", *flags]
    environment = os.environ | {"PYTHONPATH": str(checkout), "JAX_ENABLE_COMPILATION_CACHE": "0"}
    done = subprocess.run(command, cwd=checkout, env=environment, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"sgm-jax reproduce failed in {checkout}:\n{done.stderr}")


def reproduce(options: argparse.Namespace) -> Iterator[Row]:
    if options.against is None:
        return
    flags = ["--engine", options.engine] if options.engine else []
    jobs = (
        functools.partial(_reproduce, Path(sgm.__file__).parents[1], *flags),
        functools.partial(_reproduce, options.against.resolve()),
    )
    ours, other = np.array([list(map(measure.seconds, jobs)) for _ in range(options.rounds)]).T
    times = {"reproduce, s": np.median(ours), "the other's, s": np.median(other)}
    yield times | {"ours / the other's": measure.ratio(ours, other)}


SECTIONS: dict[str, sections.Section] = {
    "rates": rates,
    "kinks": kinks,
    "leaves": leaves,
    "chebyshev": fits,
    "reproduce": reproduce,
}


def main(arguments: list[str] | None = None) -> None:
    parser = sections.parser(__doc__, quick="fewer objectives, in one round")
    parser.add_argument("--rounds", type=int, help="processes for each call; by default 3")
    parser.add_argument("--against", type=Path, metavar="DIR", help="a checkout of another version")
    workloads.add_engine_flag(parser)
    options = parser.parse_args(arguments)
    if options.rounds is None:
        options.rounds = 1 if options.quick else 3
    if options.rounds < 1:
        parser.error("--rounds must be at least 1")
    if options.against is None and "reproduce" in options.sections:
        parser.error("the section reproduce needs --against DIR")
    if options.against and not (options.against / "sgm_jax" / "__main__.py").is_file():
        parser.error(f"--against must be a checkout, but {options.against} has no sgm_jax in it")
    jax.config.update("jax_enable_x64", True)
    sections.run(SECTIONS, parser, options, "first_call.json")


if __name__ == "__main__":
    main()
