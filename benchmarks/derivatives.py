"""What a gradient through a batch of solves costs, and how right it is, beside jaxopt's.

Run ``python benchmarks/derivatives.py``. Each trial minimizes ``h(x) + c . x``, with a ``c`` of its
own that was chosen to make a known point optimal. So the gradient of a linear loss in ``c`` has a
closed form. Both libraries run under ``jit``, and the time of a gradient includes its solve.
"""

import argparse
import statistics
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from contenders import measure
from jax import Array

import sgm_jax as sgm

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # That it is no longer maintained.
    import jaxopt

STEPS = 1000
RNG = np.random.default_rng(0)


class Case(NamedTuple):
    name: str
    h: Callable[[Array], Array]
    on_simplex: bool  # Or else in the unit box.
    optima: np.ndarray
    mirror: bool = False  # Whether jaxopt needs mirror descent, since h has a barrier.
    tol: float = 1e-9  # One that can be certified, or a long solve would flatter the ratio.


def cases(trials: int) -> list[Case]:
    def in_box(trials: int, n: int) -> np.ndarray:
        return RNG.uniform(-0.3, 1.3, (trials, n)).clip(0, 1)

    likelihoods, design = RNG.gamma(0.5, size=(200, 10)), RNG.normal(size=(40, 20)) / 40**0.5
    weights = RNG.dirichlet(np.ones(10), trials) * (RNG.uniform(size=(trials, 10)) < 0.7)
    weights[:, 0] += 0.1
    return [
        Case(
            "entropy, simplex",
            lambda x: x @ jnp.log(x),
            True,
            RNG.dirichlet(np.ones(10), trials),
            mirror=True,
        ),
        Case(
            "mixture likelihood, simplex",
            lambda x: -jnp.mean(jnp.log(likelihoods @ x)),
            True,
            weights / weights.sum(1, keepdims=True),
        ),
        Case("least squares, box", lambda x: jnp.sum((design @ x) ** 2), False, in_box(trials, 20)),
        Case(
            "smoothing, box",
            lambda x: x @ x + 10 * jnp.sum(jnp.diff(x) ** 2),
            False,
            in_box(max(trials // 64, 1), 1000),
            tol=1e-6,
        ),
    ]


def planted(case: Case, loss: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each optimum a ``c`` that leads to it, and the gradient of ``loss . x`` in that ``c``."""
    slope, hessian = jax.jit(jax.grad(case.h)), jax.jit(jax.hessian(case.h))
    costs, gradients = np.zeros_like(case.optima), np.zeros_like(case.optima)
    for x, c, gradient in zip(case.optima, costs, gradients, strict=True):
        outward = 1.0 * (x == 0) - (x == 1) * (not case.on_simplex)
        c[:] = outward * RNG.uniform(0.01, 0.5, len(x)) - slope(x)
        free = outward == 0
        plane = np.ones((int(case.on_simplex), free.sum()))
        curvature = np.asarray(hessian(x))[np.ix_(free, free)]
        kkt = np.block([[curvature, plane.T], [plane, np.zeros((len(plane),) * 2)]])
        right = np.concatenate([-loss[free], np.zeros(len(plane))])
        gradient[free] = np.linalg.solve(kkt, right)[: free.sum()]
    return costs, gradients


def solvers(case: Case) -> dict[str, Callable[[Array], Array]]:
    """Functions from the rows of ``c`` to those of ``x``."""
    n = case.optima.shape[1]
    x0 = jnp.full(n, 1 / n if case.on_simplex else 0.5)

    def fun(x: Array, c: Array) -> Array:
        return case.h(x) + c @ x

    domain = sgm.sets.Simplex() if case.on_simplex else sgm.sets.Box(0, 1)
    problem = sgm.Problem(fun, domain, x0, args=np.zeros(n))
    # Its tolerance is on a step, and this one leaves x about as far from the optimum as ours.
    options: dict[str, Any] = {"tol": 1e-7, "maxiter": STEPS}
    # It is told the largest curvature, since under vmap its line search is many times slower.
    points = [x0, *case.optima[: 1 + 2**14 // n]]
    curvature = max(np.linalg.eigvalsh(h)[-1] for h in map(jax.jit(jax.hessian(case.h)), points))
    options["stepsize"] = 1.0 if case.mirror else 1 / curvature
    if case.mirror:
        step = jaxopt.MirrorDescent.make_projection_grad(lambda y, _: jax.nn.softmax(y), jnp.log)
        peer = jaxopt.MirrorDescent(fun, step, **options)
    elif case.on_simplex:
        peer = jaxopt.ProjectedGradient(fun, jaxopt.projection.projection_simplex, **options)
    else:
        peer = jaxopt.ProjectedGradient(fun, lambda y, _: jnp.clip(y, 0, 1), **options)
    return {
        "sgm-jax": lambda c: sgm.solve_batch(problem, args=c, tol=case.tol, steps=STEPS).x,
        "jaxopt": jax.vmap(lambda c: peer.run(x0, 1.0, c).params),
    }


def milliseconds(calls: list[Any], c: Array, rounds: int, clock: Any) -> list[float]:
    """The median time of each call, over rounds that take them in turn."""

    def once(call: Any) -> float:
        start = clock()
        jax.block_until_ready(call(c))
        return (clock() - start) * 1e3

    times = [[once(call) for call in calls] for _ in range(1 + rounds)][1:]
    return [statistics.median(column) for column in zip(*times, strict=True)]


def report(case: Case, options: argparse.Namespace) -> None:
    trials, n = case.optima.shape
    loss = RNG.normal(size=n)
    c, exact = planted(case, loss)
    for name, solve in solvers(case).items():
        if name not in options.libraries:
            continue
        calls = [jax.jit(solve), jax.jit(jax.grad(lambda c, f=solve: jnp.sum(f(c) @ loss)))]
        clock = time.process_time if options.cpu_time else time.perf_counter
        plain, both = milliseconds(calls, jnp.asarray(c), 3 if options.quick else 9, clock)
        error = np.max(abs(calls[1](c) - exact)) / np.max(abs(exact))
        print(
            f"| {case.name} | {n} | {trials} | {name} | {plain:.1f} | {both:.1f} "
            f"| {both / plain:.2f} | {error:.0e} |",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="Use fewer trials and rounds.")
    parser.add_argument("--cpu-time", action="store_true", help="For a machine that is busy.")
    parser.add_argument("--libraries", nargs="+", default=["sgm-jax", "jaxopt"])
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(measure.machine(), "\n")
    print("| Problem | Unknowns | Trials | Library | Solve (ms) | Gradient (ms) | Ratio | Error |")
    print("|---|---|---|---|---|---|---|---|")
    for case in cases(256 if options.quick else 1024):
        report(case, options)


if __name__ == "__main__":
    main()
