"""Plain ``jit(vmap(scan))`` loops, and jaxopt's projected gradient under ``vmap``."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from contenders import cells, plain
from contenders.workloads import BETA, LEVEL, UPPER, Contender, K, Workload, likelihood


class Pieces(NamedTuple):
    oracle: Callable[[Array], tuple[Array, Array]]
    project: Callable[[Array], Array]
    sample: Callable[[Array], Array]
    support: Callable[[Array], Array]  # The least of g @ z over the set.


def project_ellipse(y: Array) -> Array:
    """Newton's method on the reciprocal of the gauge. Five steps reach rounding here."""
    t = 0.0
    for _ in range(5):
        inverse = 1 / (1 + t * K)
        terms = K / LEVEL * (y * inverse) ** 2
        square = terms.sum()
        t = jnp.maximum(t + (jnp.sqrt(square) - 1) * square / (terms * K * inverse).sum(), 0)
    return jnp.where(t > 0, y / (1 + t * K), y)


def pieces(work: Workload) -> Pieces:
    def in_ellipse(key: Array) -> Array:
        area, turn = jax.random.uniform(key, (2,))
        angle = 2 * jnp.pi * turn
        return jnp.sqrt(area * LEVEL / K) * jnp.array([jnp.cos(angle), jnp.sin(angle)])

    def on_box(oracle: Callable[[Array], Any], lower: Any, upper: Any) -> Pieces:
        return Pieces(
            oracle,
            lambda y: optax.projections.projection_box(y, lower, upper),
            lambda key: jax.random.uniform(key, (work.size,), minval=lower, maxval=upper),
            lambda g: jnp.minimum(g * lower, g * upper).sum(),
        )

    def entropy(x: Array) -> tuple[Array, Array]:
        log = jnp.log(x)
        return jnp.sum(x * log), 1 + log

    if work.name == "ellipse":
        dome = jax.value_and_grad(lambda x: -jnp.sqrt(LEVEL - jnp.sum(K * x**2)))
        return Pieces(dome, project_ellipse, in_ellipse, lambda g: -jnp.sqrt(LEVEL / K @ g**2))
    if work.name == "renegar":
        renegar = jax.value_and_grad(lambda x: jnp.sum(x * x) / x[0])
        return on_box(renegar, jnp.array([0.0, -1.0]), 1.0)
    if work.name == "entropy":
        return on_box(entropy, 0.0, UPPER)
    oracle = jax.value_and_grad(lambda x: likelihood(x, work.problem.args))
    return Pieces(
        oracle, optax.projections.projection_simplex, cells.simplex(work.size).sample, jnp.min
    )


def counter(work: Workload, chunk: int | None) -> plain.Count:
    """The baseline of the GPU's scripts, which is the same program on every device."""
    oracle, project, sample, _ = pieces(work)
    run = plain.trial(oracle, project, work.problem.radius, work.steps)
    return plain.counter(run, sample, work.goal, chunk)


def loop(work: Workload, way: str) -> Contender:
    """One of the two ways of `plain.fair`."""
    oracle, project, sample, _ = pieces(work)
    run = plain.trial(oracle, plain.fastest(project), work.problem.radius, work.steps)
    return Contender(plain.fair(run, sample, work.goal)[way], jax.jit(jax.vmap(run)))


def plain_result(work: Workload) -> Callable[[Array], dict[str, Array]]:
    """A plain loop over given starts that computes the fields of a `Result`."""
    oracle, project, _, support = pieces(work)
    project, radius = plain.fastest(project), work.problem.radius

    def step(old: dict[str, Array], s: Array) -> tuple[dict[str, Array], None]:
        x = old["x_next"]
        value, grad = oracle(x)
        norm = jnp.sqrt(jnp.sum(grad * grad))
        alive = old["alive"] & jnp.isfinite(value + norm)
        largest = jnp.maximum(old["largest"], norm)
        alpha = radius / jnp.sqrt(s) / largest
        seen = {
            "x": jnp.where(value < old["value"], x, old["x"]),
            "value": jnp.minimum(value, old["value"]),
            "x_last": x,
            "lower": jnp.maximum(old["lower"], value - grad @ x + support(grad)),
        }
        moved = {
            "x_next": x + BETA * (project(x - alpha * grad) - x),
            "x_avg": old["x_avg"] + (x - old["x_avg"]) / s,
            "largest": largest,
            "ratio": 1 / alpha,
            "squares": old["squares"] + BETA * alpha * norm**2,
            "steps": old["steps"] + 1,
        }
        new = {name: jnp.where(alive, v, old[name]) for name, v in seen.items()}
        new |= {
            name: jnp.where(alive & (s <= work.steps), v, old[name]) for name, v in moved.items()
        }
        return new | {"alive": alive}, None

    def run(x0: Array) -> dict[str, Array]:
        start = dict.fromkeys(("x", "x_last", "x_next", "x_avg"), x0)
        start |= dict.fromkeys(("largest", "ratio", "squares"), jnp.zeros(()))
        start |= {"value": jnp.inf, "lower": -jnp.inf, "steps": 0, "alive": True}
        end, _ = lax.scan(step, start, jnp.arange(1.0, work.steps + 2))
        bound = (radius**2 * end["ratio"] + end["squares"]) / (2 * BETA * end["steps"])
        fields = {name: end[name] for name in ("x", "value", "x_last", "x_avg", "alive", "steps")}
        return fields | {"gap": end["value"] - end["lower"], "bound": bound}

    return jax.jit(jax.vmap(run))


def projected_gradient(work: Workload) -> Contender:
    """jaxopt cannot glide. It takes as many projected steps, kept 1e-9 off the boundary."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # It says that it is unmaintained.
        import jaxopt

    oracle, project, sample, _ = pieces(work)
    project = plain.fastest(project)
    center = work.problem.domain.interior_point(work.problem.x0)
    solver = jaxopt.ProjectedGradient(
        oracle,
        lambda y, _: (1 - 1e-9) * project(y) + 1e-9 * center,
        value_and_grad=True,
        stepsize=lambda count: 0.1 / jnp.sqrt(count + 1.0),
        maxiter=work.steps,
        tol=-1,
        acceleration=False,
        implicit_diff=False,
        unroll=False,
    )

    def run(x0: Array) -> Array:
        return oracle(solver.run(x0).params)[0]

    return Contender(plain.counter(run, sample, work.goal, None), None)
