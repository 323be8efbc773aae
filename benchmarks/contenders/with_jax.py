"""Plain ``jit(vmap(scan))`` loops, and jaxopt's projected gradient under ``vmap``."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from contenders.workloads import BETA, LEVEL, UPPER, Contender, K, Workload, likelihood


class Pieces(NamedTuple):
    oracle: Callable[[Array], tuple[Array, Array]]
    project: Callable[[Array], Array]
    sample: Callable[[Array, int], Array]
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
    def in_ellipse(key: Array, trials: int) -> Array:
        area, turn = jax.random.uniform(key, (2, trials))
        disc = jnp.sqrt(area) * jnp.stack([f(2 * jnp.pi * turn) for f in (jnp.cos, jnp.sin)])
        return disc.T * jnp.sqrt(LEVEL / K)

    def on_box(oracle: Callable[[Array], Any], lower: Any, upper: Any) -> Pieces:
        return Pieces(
            oracle,
            lambda y: optax.projections.projection_box(y, lower, upper),
            lambda key, n: jax.random.uniform(key, (n, work.size), minval=lower, maxval=upper),
            lambda g: jnp.minimum(g * lower, g * upper).sum(),
        )

    def renegar(x: Array) -> tuple[Array, Array]:
        slope = x[1] / x[0]
        return x[0] + x[1] * slope, jnp.stack([1 - slope**2, 2 * slope])

    def entropy(x: Array) -> tuple[Array, Array]:
        log = jnp.log(x)
        return jnp.sum(x * log), 1 + log

    def in_simplex(key: Array, trials: int) -> Array:
        draws = jax.random.exponential(key, (trials, work.size))
        return draws / draws.sum(1, keepdims=True)

    if work.name == "ellipse":
        dome = jax.value_and_grad(lambda x: -jnp.sqrt(LEVEL - jnp.sum(K * x**2)))
        return Pieces(dome, project_ellipse, in_ellipse, lambda g: -jnp.sqrt(LEVEL / K @ g**2))
    if work.name == "renegar":
        return on_box(renegar, jnp.array([0.0, -1.0]), 1.0)
    if work.name == "entropy":
        return on_box(entropy, 0.0, UPPER)
    oracle = jax.value_and_grad(lambda x: likelihood(x, work.problem.args))
    return Pieces(oracle, optax.projections.projection_simplex, in_simplex, jnp.min)


def _counter(work: Workload, run: Callable[[Array], Array]) -> Callable[[int, int], int]:
    @functools.partial(jax.jit, static_argnums=1)
    def count(seed: int, trials: int) -> Array:
        return jnp.sum(run(pieces(work).sample(jax.random.key(seed), trials)) <= work.goal)

    return lambda seed, trials: int(count(seed, trials))


def plain(work: Workload) -> Contender:
    """Keeps only the best value and the alive flag, and has no interior guard."""
    oracle, project, _, _ = pieces(work)

    def step(carry: tuple[Array, ...], s: Array) -> tuple[tuple[Array, ...], None]:
        x, largest, best, alive = carry
        value, grad = oracle(x)
        norm = jnp.linalg.norm(grad)
        alive &= jnp.isfinite(value + norm)
        largest = jnp.maximum(largest, norm)
        z = project(x - work.problem.radius / jnp.sqrt(s) / largest * grad)
        return (x + BETA * (z - x), largest, jnp.minimum(best, value), alive), None

    @jax.vmap
    def run(x0: Array) -> Array:
        start = (x0, jnp.zeros(()), jnp.full((), jnp.inf), jnp.array(True))
        (x, _, best, alive), _ = lax.scan(step, start, jnp.arange(1.0, work.steps + 1))
        return jnp.where(alive, jnp.minimum(best, oracle(x)[0]), jnp.inf)

    return Contender(_counter(work, run), jax.jit(run))


def plain_result(work: Workload) -> Callable[[Array], dict[str, Array]]:
    """A plain loop over given starts that computes the fields of a `Result`."""
    oracle, project, _, support = pieces(work)
    radius = work.problem.radius

    def step(old: dict[str, Array], s: Array) -> tuple[dict[str, Array], None]:
        x = old["x_next"]
        value, grad = oracle(x)
        norm = jnp.linalg.norm(grad)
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

    oracle, project, _, _ = pieces(work)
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
    return Contender(_counter(work, jax.vmap(lambda x0: oracle(solver.run(x0).params)[0])), None)
