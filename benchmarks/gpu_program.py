"""What one solver step would cost an A100 in float32, as counted in the output of XLA's compiler.

    pip install '.[bench,cuda-compiler]'
    python benchmarks/gpu_program.py [--json] [--only WORKLOAD ...]

No GPU is used, and no figure is a time. Bytes are for one trial. Loops and branches count as often
as the same program takes them on the CPU. The plain loop is throughput.py's, on the whole batch.
"""

import argparse
import functools
import json
import sys
from collections.abc import Iterator
from typing import Any

import grid
import jax
import jax.numpy as jnp
import numpy as np
import optax
from contenders import plain, with_jax, workloads
from offline import compiler, hlo
from offline.capture import Program, capture

import sgm_jax as sgm

Row = dict[str, Any]
_CELLS = (("box", 3), ("kinked box", 40), ("ball", 200), ("dense simplex", 12))


def count(program: Program) -> hlo.Counts:
    text, on_host = compiler.compiled(program.fn, *program.args)
    runs = hlo.runs(text, compiler.visits(program.fn, *program.args), on_host)
    return hlo.per_step(list(runs), program.trials, program.steps)


def compare(name: str, ours: Program, theirs: Program | None) -> Row:
    row = {"workload": name} | count(ours)._asdict()
    if theirs is not None:
        counts = count(theirs)
        row |= {"plain_kernels": counts.kernels, "plain_bytes": counts.bytes}
        row |= {"plain_host_waits": counts.host_waits}
    return row


def _plain(counter: Any, trials: int) -> Program:
    return Program(lambda seed: counter(seed, trials), (0,), trials)


def workload(name: str) -> Row:
    work = workloads.workloads()[name]()
    ours = capture(functools.partial(workloads.library(work).count, 0, work.trials))
    return compare(name, ours, _plain(with_jax.counter(work, chunk=None), work.trials))


def others(trials: int = 4096) -> Iterator[Row]:
    for family, n in _CELLS:
        problem, geometry = grid.problem_of(family, n)
        options = {"key": jax.random.key(0), "trials": trials, "steps": grid.STEPS, "tol": 1.0}
        ours = functools.partial(sgm.success_rate, problem, workloads.method(), **options)
        run = grid.plain_trial(problem, geometry, grid.STEPS)
        theirs = _plain(plain.counter(run, geometry.sample, 0, None), trials)
        yield compare(f"{family}, n = {n}", capture(ours), theirs)

    matrix, counts = workloads.flu_data(None)
    draws = np.random.default_rng(0).poisson(counts, (1024, len(counts)))
    problem = sgm.problems.mixture_weights(matrix, counts)
    ours = functools.partial(sgm.solve_batch, problem, args={"weights": draws}, tol=1e-3, steps=200)
    yield compare("solve_batch with auto, flu", capture(ours), None)

    params = jnp.full(2**20, 0.5)

    def training(opt: Any, after: Any) -> Program:
        def step(params: jax.Array, state: Any, grads: jax.Array) -> Any:
            updates, state = opt.update(grads, state, params)
            return after(optax.apply_updates(params, updates)), state

        return Program(step, (params, opt.init(params), params / 3), params.size)

    glide = training(optax.chain(optax.sgd(0.1), sgm.glide(sgm.sets.Box(0, 1))), lambda x: x)
    clip = training(optax.sgd(0.1), lambda x: optax.projections.projection_box(x, 0, 1))
    yield compare("glide on a box, for each entry", glide, clip)


def show(row: Row) -> None:
    def beside(name: str, digits: int) -> str:
        theirs = row.get(f"plain_{name}")
        return f"{row[name]:,.{digits}f}" + ("" if theirs is None else f" ({theirs:,.0f})")

    cells = row["workload"], beside("kernels", 1), beside("bytes", 0), f"{row['host_waits']:.3f}"
    print(f"| {' | '.join(cells)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--json", action="store_true", help="only the four workloads, as JSON")
    parser.add_argument("--only", nargs="+", choices=list(workloads.workloads()))
    options = parser.parse_args()
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", False)
    try:
        compiler.a100()
    except RuntimeError as error:
        sys.exit(f"XLA's GPU compiler is missing: pip install '.[cuda-compiler]'. ({error})")
    rows = map(workload, options.only or workloads.workloads())
    if options.json:
        print(json.dumps(list(rows), indent=1))
        return
    print(
        f"Counts from XLA's compiler for an A100, with JAX {jax.__version__}. Only the CPU ran.\n"
    )
    print("| one step of | kernels (plain loop) | bytes (plain loop) | waits for the host |")
    print("|---|--:|--:|--:|")
    for group in (rows, () if options.only else others()):
        for row in group:
            show(row)


if __name__ == "__main__":
    main()
