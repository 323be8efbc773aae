"""What `optax.apply_updates` stores is strictly interior, judged by NumPy in float64."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from optax_loop import feed, stepper, train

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
    "psd cone": Case(
        sets.PSDCone(), [[0.75, 0], [0, 0.25]], [[1, 0], [0, 1]], [[0, 0], [0, 0]], eigenvalue_room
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
    """Assert that a path is interior, and return its last excess over the optimum, in epsilons."""
    assert path.dtype == dtype
    path, eps = np.asarray(path, np.float64), float(jnp.finfo(dtype).eps)
    assert np.all(case.room(path) > 0)
    if case.total is not None:
        assert abs(case.total(path) - 1).max() <= 2 * eps + 8 * min(eps, 2**-23)
    return np.sum((path[-1] - case.optimum) * case.slope) / eps


def run(opt, case, dtype):
    start, slope = jnp.array(case.start, dtype), jnp.array(case.slope, dtype)
    path, state = train(opt, start, lambda x: jnp.sum(slope * x), 100_000, jax.jit)
    assert optax.tree.get(state, "nonfinite_count") == 0
    return path, state


# The sets that compile slowly run in the dtype that leaves them least room.
@pytest.mark.parametrize(
    ("name", "dtype"),
    [(n, d) for n in CASES for d in DTYPES if n in ("box", "simplex", "ball") or d == "bfloat16"],
)
def test_adam_glides_to_the_boundary_for_100_000_steps(name, dtype):
    case = CASES[name]
    path, _ = run(optax.chain(optax.adam(0.1), sgm.glide(case.domain)), case, dtype)
    assert check(case, path, dtype) <= (16 if dtype == "bfloat16" else 64)


@pytest.mark.parametrize(
    ("name", "dtype"),
    [("box", "float32"), ("box", "bfloat16"), ("simplex", "bfloat16"), ("ball", "bfloat16")],
)
def test_constrained_adam_stays_inside_for_100_000_steps(name, dtype):
    case = CASES[name]
    path, _ = run(sgm.constrain(optax.adam(0.1), case.domain), case, dtype)
    assert check(case, path, dtype) <= 16


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("name", ["box", "simplex"])
def test_optimizer_and_its_average_stay_inside_for_100_000_steps(name, dtype):
    case = CASES[name]
    path, state = run(sgm.optimizer(case.domain, radius=8.0, average=True), case, dtype)
    assert check(case, path, dtype) <= 8
    average = np.asarray(sgm.averaged_params(state))
    check(case, average[None], dtype)
    # The start counts and the last point does not.
    mean = (path[:-1].astype(np.longdouble).sum(0) + case.start) / 100_000
    assert abs(average.astype(float) - mean).max() <= max(4 * float(jnp.finfo(dtype).eps), 1e-13)


@pytest.mark.parametrize("dtype", [*DTYPES, "float16"])
def test_one_step_of_any_size_lands_inside_any_box(dtype):
    """Beta close to 1 and a far start are where ``x + (target - x)`` rounds to the bound."""
    rng, n = np.random.default_rng(0), 5000

    def scales(low, high):
        return 10 ** rng.uniform(low, high, n)

    def stored(values):
        return np.asarray(values).astype(jnp.dtype(dtype)).astype(float)

    lower = stored(rng.choice([-1, 0, 1], n) * scales(-2, 2))
    upper = stored(lower + (abs(lower) + 0.1) * scales(-1, 1))
    # A fifth of the entries start on the boundary.
    x = np.clip(stored(lower + (upper - lower) * rng.uniform(-0.125, 1.125, n)), lower, upper)
    u = rng.choice([-1, 1], n) * scales(-6, 4)

    @jax.jit
    def step(x, u, beta):
        box = sets.Box(lower, upper)
        opts = sgm.glide(box, beta), sgm.optimizer(box, sgm.methods.custom(lambda *_: 1, beta))
        return [stepper(opt)(x, opt.init(x), u)[0] for opt in opts]

    for beta in (1e-3, 0.5, 1 - 1e-12):
        for y in step(x.astype(jnp.dtype(dtype)), u.astype(jnp.dtype(dtype)), beta):
            assert np.all((lower < stored(y)) & (stored(y) < upper))


@pytest.mark.parametrize("size", [4097, 50_001])
def test_one_bad_entry_is_seen_wherever_it_lies_in_a_large_leaf(size):
    places = np.r_[
        0, 1, size - 1, np.arange(1, 10) * -(-size // 10), np.arange(7, size, size // 40)
    ]
    updates = np.full((len(places), size), 0.125, np.float32)
    updates[np.arange(len(places)), places] = np.nan
    path, state = feed(sgm.glide(sets.Box(0, 1)), np.full(size, 0.5, np.float32), updates)
    assert np.all(np.asarray(path) == 0.5)
    assert state.nonfinite_count == len(places)
