"""The baseline: the gliding method as a plain ``jit(vmap(scan))``, as a careful user writes it.

It keeps only the best value and the alive flag, and has no interior guard. The fair baseline is the
faster of the two ways in `fair`.
"""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

BETA = 0.5
CHUNK = 512  # For `counter`, on an accelerator.
THREAD_CHUNK = 256
CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
_WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}
Count = Callable[[int, int], Any]


def michelot(y: Array) -> Array:
    """The projection onto the simplex by Michelot's iteration, which does not sort."""

    def raise_threshold(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        above = y > carry[0]
        new = (jnp.sum(jnp.where(above, y, 0)) - 1) / jnp.sum(above, dtype=y.dtype)
        return new, new > carry[0]

    lower = jnp.maximum(jnp.max(y) - 1, (jnp.sum(y) - 1) / y.size)
    threshold, _ = lax.while_loop(lambda carry: carry[1], raise_threshold, (lower, True))
    return jnp.maximum(y - threshold, 0)


def fastest(project: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """A CPU sorts slowly. On a GPU, each pass of Michelot's loop would wait for the host."""
    sorts = project is optax.projections.projection_simplex
    return michelot if sorts and jax.default_backend() == "cpu" else project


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
) -> Count:
    """The job, given a seed and a number of trials: draw starts, run them, count successes."""

    @functools.partial(jax.jit, static_argnums=1)
    def count(seed: int, trials: int) -> Array:
        starts = jax.vmap(sample)(jax.random.split(jax.random.key(seed), trials))
        whole = chunk is None or trials <= chunk
        best = jax.vmap(run)(starts) if whole else lax.map(run, starts, batch_size=chunk)
        return jnp.sum(best <= goal)

    return count


def fair(
    run: Callable[[Any], Array], sample: Callable[[Array], Any], goal: float
) -> dict[str, Count]:
    """The job of `counter` on the whole batch, and in chunks on a host thread for each core."""
    options = _WIDE_VECTORS if jax.default_backend() == "cpu" else None

    def successes(seed: int, indices: Array) -> Array:
        keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.key(seed), indices)
        return jax.vmap(run)(jax.vmap(sample)(keys)) <= goal

    @functools.partial(jax.jit, static_argnums=1, compiler_options=options)
    def whole(seed: int, trials: int) -> Array:
        return jnp.sum(successes(seed, jnp.arange(trials)))

    # A thread makes one call for all its chunks. A call for each was up to half slower.
    @functools.partial(jax.jit, compiler_options=options)
    def share(seed: int, trials: int, first: int, stop: int) -> Array:
        def add(chunk: Array, total: Array) -> Array:
            indices = chunk * THREAD_CHUNK + jnp.arange(THREAD_CHUNK)
            return total + jnp.sum(successes(seed, indices) & (indices < trials))

        return lax.fori_loop(first, stop, add, 0)

    def in_chunks(seed: int, trials: int) -> int:
        return on_every_core(functools.partial(share, seed, trials), -(-trials // THREAD_CHUNK))

    return {"whole": whole, "chunks": in_chunks}


def on_every_core(count: Callable[[int, int], Any], chunks: int) -> int:
    """The sum of ``count(first, stop)`` over even shares of ``range(chunks)``, one on each core."""

    def share(core: int) -> int:
        return int(count(chunks * core // CORES, chunks * (core + 1) // CORES))

    others = _threads().map(share, range(CORES - 1))
    return share(CORES - 1) + sum(others)


@functools.cache
def _threads() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(CORES)
