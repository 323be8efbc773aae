"""The cells of the speed grid: objectives as a user would write them, each on its set."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import sgm_jax as sgm


class Geometry(NamedTuple):
    """A set, for the library and for the plain loop."""

    domain: sgm.sets.ConvexSet
    middle: Any
    project: Callable[[Any], Any]
    sample: Callable[[Array], Any]


def box(n: int) -> Geometry:
    return Geometry(
        sgm.sets.Box(0, 1),
        np.full(n, 0.5),
        lambda y: jnp.clip(y, 0, 1),
        lambda key: jax.random.uniform(key, (n,)),
    )


def ball(n: int) -> Geometry:
    def sample(key: Array) -> Array:
        normal = jax.random.normal(key, (n + 2,))
        return normal[:n] / jnp.sqrt(normal @ normal)

    return Geometry(
        sgm.sets.Ball(), np.zeros(n), lambda y: y / jnp.maximum(jnp.sqrt(y @ y), 1), sample
    )


def simplex(n: int) -> Geometry:
    def sample(key: Array) -> Array:
        draws = jax.random.exponential(key, (n,))
        return draws / draws.sum()

    project = optax.projections.projection_simplex
    return Geometry(sgm.sets.Simplex(), np.full(n, 1 / n), project, sample)


def product(n: int) -> Geometry:
    parts = {"a": box(n - n // 2), "b": ball(n // 2)}
    return Geometry(
        sgm.sets.Product({name: part.domain for name, part in parts.items()}),
        {name: part.middle for name, part in parts.items()},
        lambda y: {name: part.project(y[name]) for name, part in parts.items()},
        lambda key: {
            name: parts[name].sample(own)
            for name, own in zip(parts, jax.random.split(key), strict=True)
        },
    )


def cell(family: str, n: int) -> tuple[Callable[[Any], Array], Geometry]:
    """The objective and the set of ``family``, with ``n`` unknowns."""
    rng = np.random.default_rng(n)
    c, u = jnp.asarray(rng.normal(size=n)), jnp.asarray(rng.uniform(size=n))
    rows = max(min(2 * n, 200), 20)
    matrix = jnp.asarray(rng.uniform(size=(rows, n)))
    half = n // 2

    def mixed(x: dict[str, Array]) -> Array:
        a, b = x["a"], x["b"]
        return a @ jnp.log(a) + jnp.sum((b - a[:half] - c[:half]) ** 2)

    fun, geometry = {
        "box": (lambda x: jnp.sum(c * x - jnp.sqrt(x)), box),
        "kinked box": (lambda x: jnp.sum(jnp.abs(x - u)) + jnp.max(c * x), box),
        "ball": (lambda x: c @ x - jnp.sqrt(1 - x @ x), ball),
        "dense simplex": (lambda x: -jnp.mean(jnp.log(matrix @ x)), simplex),
        "sliced box": (lambda x: jnp.sum((x[1:] - x[:-1]) ** 2) + jnp.sum((x - c) ** 2), box),
        "dense ball": (lambda x: jnp.mean(jnp.abs(matrix @ (x - c))), ball),
        "simplex": (lambda x: x @ (jnp.log(x) + c), simplex),
        "product": (mixed, product),
    }[family]
    return fun, geometry(n)


HEADLINE = ("box", "kinked box", "ball", "dense simplex")
FAMILIES = (*HEADLINE, "sliced box", "dense ball", "simplex", "product")
