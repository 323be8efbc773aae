"""What taking the user's functions afresh adds to a small `solve`.

Run ``python benchmarks/tracing.py``. Each row times a warm call, and the tracing within it.
"""

import statistics
import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from contenders import measure

import sgm_jax as sgm
from sgm_jax._solve._solve import make_trial
from sgm_jax._trial._snapshot import snapshot

ROUNDS, CALLS, STEPS = 15, 20, 100
COSTS = np.linspace(0, 1, 10)


def with_args(x: jax.Array, costs: jax.Array) -> jax.Array:
    return x @ (jnp.log(x) + costs)


def with_closure(x: jax.Array) -> jax.Array:
    return x @ (jnp.log(x) + COSTS)


def microseconds(*calls: Callable[[], object]) -> list[float]:
    """The median time of each call, over rounds that take them in turn."""

    def once(call: Callable[[], object]) -> float:
        start = time.perf_counter()
        for _ in range(CALLS):
            call()
        return (time.perf_counter() - start) / CALLS * 1e6

    rounds = [[once(call) for call in calls] for _ in range(ROUNDS)]
    return [statistics.median(times) for times in zip(*rounds, strict=True)]


def report(name: str, problem: sgm.Problem) -> None:
    method = sgm.methods.normalized()
    trial = make_trial(problem, method, STEPS, None)
    whole, tracing = microseconds(
        lambda: sgm.solve(problem, method, steps=STEPS).x.block_until_ready(),
        lambda: snapshot(trial, None),
    )
    print(f"| {name} | {whole:,.0f} | {tracing:,.0f} | {tracing / whole:.0%} |")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    simplex, x0 = sgm.sets.Simplex(), np.full(10, 0.1)
    print(measure.machine(), "\n")
    print("| Objective | `solve` (µs) | Tracing (µs) | Share |\n|---|---|---|---|")
    report("from the gallery", sgm.problems.entropy(10))
    report("jitted", sgm.Problem(jax.jit(with_args), simplex, x0, args=COSTS))
    report("plain, with `args`", sgm.Problem(with_args, simplex, x0, args=COSTS))
    report("plain, and closes over a NumPy array", sgm.Problem(with_closure, simplex, x0))
