"""The baseline: the gliding method as a plain ``jit(vmap(scan))``, whole or in chunks.

It keeps only the best value and the alive flag, and has no interior guard.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

BETA = 0.5
CHUNK = 512


def trial(
    oracle: Callable[[Any], tuple[Array, Any]],
    project: Callable[[Any], Any],
    radius: float,
    steps: int,
) -> Callable[[Any], Array]:
    """The best value from one start under ``lipschitz_free()``, or infinity if the trial dies."""

    def step(carry: tuple[Any, ...], s: Array) -> tuple[tuple[Any, ...], None]:
        x, largest, best, alive = carry
        value, grad = oracle(x)
        norm = jnp.sqrt(sum(jnp.sum(g * g) for g in jax.tree.leaves(grad)))
        alive &= jnp.isfinite(value + norm)
        largest = jnp.maximum(largest, norm)
        alpha = radius / jnp.sqrt(s) / largest
        z = project(jax.tree.map(lambda x, g: x - alpha * g, x, grad))
        x = jax.tree.map(lambda x, z: x + BETA * (z - x), x, z)
        return (x, largest, jnp.minimum(best, value), alive), None

    def run(x0: Any) -> Array:
        start = (x0, jnp.zeros(()), jnp.full((), jnp.inf), jnp.array(True))
        (x, _, best, alive), _ = lax.scan(step, start, jnp.arange(1.0, steps + 1))
        return jnp.where(alive, jnp.minimum(best, oracle(x)[0]), jnp.inf)

    return run


def counter(
    run: Callable[[Any], Array], sample: Callable[[Array], Any], goal: float, chunk: int | None
) -> Callable[[int, int], Array]:
    """The job, given a seed and a number of trials: draw starts, run them, count successes."""

    @functools.partial(jax.jit, static_argnums=1)
    def count(seed: int, trials: int) -> Array:
        starts = jax.vmap(sample)(jax.random.split(jax.random.key(seed), trials))
        whole = chunk is None or trials <= chunk
        best = jax.vmap(run)(starts) if whole else lax.map(run, starts, batch_size=chunk)
        return jnp.sum(best <= goal)

    return count
