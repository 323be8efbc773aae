"""First calls, each for a process of its own. Ours include building the set and the `Problem`."""

import json
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import sgm_jax as sgm
from contenders import cells, measure, plain, workloads

TRIALS, STEPS, STARTS, TOL = 2000, 100, 256, 1e-6


def after_start(call: Callable[..., Any], *args: Any) -> Any:
    """``call(*args)``, once JAX's back end has started and has compiled one operation."""
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    jnp.zeros(1).block_until_ready()
    return call(*args)


def plain_loop(family: str, n: int) -> float:
    fun, geometry = cells.cell(family, n)
    run = plain.trial(jax.value_and_grad(fun), plain.fastest(geometry.project), 2.0, STEPS)
    return measure.seconds(lambda: plain.fair(run, geometry.sample, 0)["whole"](0, TRIALS))


def _estimate(problem: sgm.Problem, engine: str | None) -> sgm.Estimate:
    options = {"key": jax.random.key(0), "trials": TRIALS, "steps": STEPS, "tol": 1.0}
    return sgm.success_rate(problem, workloads.method(), **options, **workloads.on(engine))


def success_rate(family: str, n: int, engine: str | None) -> tuple[float, float]:
    """The seconds of the call, and of then saving its estimate."""
    began = time.perf_counter()
    fun, geometry = cells.cell(family, n)
    estimate = _estimate(sgm.Problem(fun, geometry.domain, geometry.middle, f_star=-1e9), engine)
    return time.perf_counter() - began, measure.seconds(lambda: json.dumps(estimate.to_dict()))


def solve(family: str, n: int, batch: bool, engine: str | None) -> tuple[float, float]:
    """The seconds of `auto` on a box or a ball, and the share of its starts that it certified."""
    offsets = np.random.default_rng(0).uniform(-0.4, 0.4, (STARTS, n)) / np.sqrt(n)
    began = time.perf_counter()
    fun, geometry = cells.cell(family, n)
    problem = sgm.Problem(fun, geometry.domain, geometry.middle)
    options = {"tol": TOL, **workloads.on(engine)}
    if batch:
        result = sgm.solve_batch(problem, x0=geometry.middle + offsets, **options)
    else:
        result = sgm.solve(problem, **options)
    status = np.asarray(jax.block_until_ready(result).status)
    return time.perf_counter() - began, float(np.mean(status == sgm.Status.CONVERGED))


def leaves(count: int, engine: str | None) -> float:
    """`success_rate` on a point of ``count`` leaves, with three entries in each."""
    targets = {f"leaf{i}": row for i, row in enumerate(np.random.default_rng(0).random((count, 3)))}
    x0 = {name: np.full(3, 0.5) for name in targets}

    def fun(x: dict[str, jax.Array]) -> jax.Array:
        return sum(jnp.sum((x[name] - target) ** 2) for name, target in targets.items())

    return measure.seconds(
        lambda: _estimate(sgm.Problem(fun, sgm.sets.Box(0, 1), x0, f_star=0), engine)
    )
