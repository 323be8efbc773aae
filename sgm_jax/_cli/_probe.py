"""A fingerprint of the user's objective, which tells when its code has changed.

It is made of numbers. A hash of the source would object to a new comment, and miss a change in
an imported module.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sgm_jax._objective._problem import Problem
from sgm_jax._util import _tree

Probe = list[list[float | None]]

_POINTS = 16


def measure(problem: Problem) -> Probe:
    """The values, subgradient norms and slopes at some fixed points; ``None`` where undefined."""
    numbers = np.asarray(_measure(problem), float)
    return [[float(v) if np.isfinite(v) else None for v in row] for row in numbers]


@jax.jit
def _measure(problem: Problem) -> Array:
    def at(key: Array) -> Array:
        point_key, oracle_key = jax.random.split(key)
        x = problem.domain.sample(point_key, problem.x0)
        seen = problem._evaluate(x, oracle_key)
        numbers = jnp.stack([problem._value(x, problem.args), seen.norm, _tree.dot(seen.grad, x)])
        return jnp.where(seen.ok, numbers, jnp.nan)

    return jax.vmap(at, out_axes=1)(jax.random.split(jax.random.key(0), _POINTS))


def matches(ours: Probe | None, theirs: Probe | None, dtype: str) -> bool:
    """Whether two fingerprints agree, up to the rounding of different machines."""
    if ours is None or theirs is None:
        return ours is theirs
    a, b = np.array(ours, float), np.array(theirs, float)
    slack = np.finfo(dtype).eps ** 0.6 * np.nan_to_num(abs(a)).max(1, keepdims=True)
    return a.shape == b.shape and bool(np.all((abs(a - b) <= slack) | (np.isnan(a) & np.isnan(b))))
