"""What `optax.apply_updates` stores is strictly interior, judged by NumPy in float64."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from optax_loop import stepper, train

import sgm_jax as sgm
from sgm_jax import sets

DTYPES = ["float64", "float32", "bfloat16"]


class Case(NamedTuple):
    """A linear objective. Its slopes are 0 or +-1, so that Adam's fixed point is the optimum."""

    domain: sets.ConvexSet
    start: list
    slope: list
    optimum: list
    room: Callable  # Of each row of a path: positive strictly inside.
    total: Callable | None = None  # What must stay 1.


def eigenvalue_room(x):
    a, b, d = x[:, 0, 0], x[:, 0, 1], x[:, 1, 1]
    return np.where((a > 0) & (b == x[:, 1, 0]), a * d - b * b, -1)


FORM = np.array([[3.0, 1.0], [1.0, 3.0]])
CASES = {
    "box": Case(
        sets.Box([0, 0, -3, 0], [1, 1, 1.25, np.inf]),
        [0.5, 0.5, 0, 2],
        [1, -1, -1, 1],
        [0, 1, 1.25, 0],
        lambda x: np.minimum(x - [[0, 0, -3, 0]], [[1, 1, 1.25, np.inf]] - x),
    ),
    "simplex": Case(
        sets.Simplex(), [0.25, 0.25, 0.5], [-1, 1, 1], [1, 0, 0], lambda x: x, lambda x: x.sum(1)
    ),
    "ball": Case(
        sets.Ball(2**0.5, 1.0), [1.5, 0.75], [1, -1], [0, 2], lambda x: 2 - ((x - 1) ** 2).sum(1)
    ),
    "l1": Case(sets.L1Ball(), [0.25, 0.5], [1, 0], [-1, 0], lambda x: 1 - abs(x).sum(1)),
    "ellipsoid": Case(
        sets.Ellipsoid(FORM, 8.0),
        [0.5, -1],
        [-1, -1],
        [1, 1],
        lambda x: 8 - (x @ FORM * x).sum(1),
    ),
    "section": Case(
        sets.BoxSection(0, 0.5),
        [0.375, 0.25, 0.375],
        [-1, -1, 1],
        [0.5, 0.5, 0],
        lambda x: np.minimum(x, 0.5 - x),
        lambda x: x.sum(1),
    ),
    "spectraplex": Case(
        sets.Spectraplex(),
        [[0.75, 0], [0, 0.25]],
        [[0, 1], [1, 0]],
        [[0.5, -0.5], [-0.5, 0.5]],
        eigenvalue_room,
        lambda x: np.trace(x, axis1=1, axis2=2),
    ),
}


def check(case, path, dtype):
    assert path.dtype == dtype
    path, eps = np.asarray(path, np.float64), float(jnp.finfo(dtype).eps)
    assert np.all(case.room(path) > 0)
    if case.total is not None:
        assert abs(case.total(path) - 1).max() <= 2 * eps + 8 * min(eps, 2**-23)
    return path


def excess(case, path):
    return np.sum((path[-1] - case.optimum) * case.slope)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("name", CASES)
def test_adam_glides_to_the_boundary_for_100_000_steps(name, dtype):
    case = CASES[name]
    opt = optax.chain(optax.adam(0.1), sgm.glide(case.domain))
    start, slope = jnp.array(case.start, dtype), jnp.array(case.slope, dtype)
    path, state = train(opt, start, lambda x: jnp.sum(slope * x), 100_000)
    path = check(case, path, dtype)
    assert state[1].count == 100_000
    print(name, dtype, excess(case, path) / jnp.finfo(dtype).eps)
