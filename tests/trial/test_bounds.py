"""``f(x_avg) - f* <= bound <=`` the paper's closed forms, on random problems with kinks."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from jax.tree_util import Partial

import sgm_jax as sgm
from sgm_jax import methods
from sgm_jax._trial import _ergodic

TRIALS, N = 256, 5
MU, L = 0.5, 4.0


def objective(x, args):
    d = x - args["optimum"]
    return jnp.sum(jnp.abs(args["a"] @ d)) + args["slope"] @ d + MU / 2 * d @ d


@pytest.fixture(scope="module")
def family():
    """Problems on the unit cube, with f* = 0 and |g| <= L. Some optima are on faces."""
    rng = np.random.default_rng(0)
    optimum = rng.uniform(-0.3, 1.3, (TRIALS, N)).clip(0, 1)
    slope = rng.uniform(0, 0.4, (TRIALS, N)) * ((optimum == 0) * 1.0 - (optimum == 1))
    a = rng.normal(size=(TRIALS, 3, N))
    a *= rng.uniform(0, 0.6, (TRIALS, 3, 1)) / np.linalg.norm(a, axis=2, keepdims=True)
    args = {"a": a, "optimum": optimum, "slope": slope}
    starts = rng.uniform(size=(TRIALS, N))
    first = {name: rows[0] for name, rows in args.items()}
    return sgm.Problem(objective, sgm.sets.Box(0, 1), starts[0], args=first), starts, args


def alternate(even, odd, count):
    return jnp.where(count % 2 == 0, even, odd)


def error_and_bound(family, method, steps):
    problem, starts, args = family
    result = sgm.solve_batch(problem, method, x0=starts, args=args, steps=steps)
    assert np.all(result.status == sgm.Status.FINISHED)
    d = np.asarray(result.x_avg) - args["optimum"]
    kinks = np.abs(np.einsum("tij,tj->ti", args["a"], d)).sum(1)
    error = kinks + np.sum(args["slope"] * d + MU / 2 * d**2, axis=1)
    assert np.all(error <= result.bound)
    assert np.all(result.value <= result.bound)
    return error, np.asarray(result.bound)


R = np.sqrt(N)


@pytest.mark.parametrize(
    ("make", "t", "rate"),
    [
        (lambda beta: methods.constant(L, beta), 300, lambda t: R * L / t**0.5),
        (lambda beta: methods.diminishing(L, beta), 1, lambda t: 1.5 * R * L / t**0.5),
        (methods.normalized, 2000, lambda t: R * L * (2 + np.log(t)) / (4 * ((t + 1) ** 0.5 - 1))),
        (lambda beta: methods.strongly_convex(MU, beta), 1000, lambda t: 2 * L**2 / (MU * (t + 1))),
    ],
    ids=["constant", "diminishing", "normalized", "strongly_convex"],
)
def test_default_weights_meet_the_rates_of_theorems_3_3_and_4_1(family, make, t, rate):
    for betas in [(0.5, 0.5), (0.05, 0.05), (0.99, 0.99), (0.1, 0.9), (0.9, 0.3)]:
        _, bound = error_and_bound(family, make(Partial(alternate, *betas)), t)
        assert np.all(bound <= rate(t) / min(betas))


@pytest.mark.parametrize("a", [0.0, 0.5, 1.0])
@pytest.mark.parametrize("k", [-1, -0.5, 0, 1, 4])
def test_the_weight_family_meets_theorem_3_2_and_the_bound_outlasts_c1(family, a, k):
    def method(*betas):
        weights = methods.weights(k, with_beta=False)
        return methods.lipschitz_free(a, Partial(alternate, *betas), weights=weights)

    _, bound = error_and_bound(family, method(0.4, 0.4), 200)
    assert np.all(bound <= ref.family_rate(k, 200) * R * L / 0.4)
    error_and_bound(family, method(0.02, 0.95), 200)


def test_the_bound_is_attained():
    """One step on |x| from 1, with R = 1: the bound tends to the error as beta tends to 1."""
    problem = sgm.Problem(jnp.abs, sgm.sets.Box(-2, 2), 1.0, radius=1.0)
    result = sgm.solve(problem, methods.constant(1.0, beta=1 - 1e-9), steps=1)
    assert result.x_avg == 1
    assert 1 <= result.bound <= 1 + 1e-8


def test_a_float32_average_keeps_moving_after_millions_of_steps():
    def add(i, average):
        x = jnp.where(i < 2_000_000, 1.0, 1.01).astype(jnp.float32)
        return _ergodic.add_to_average(average, x, jnp.float32(0.5))

    average = jax.lax.fori_loop(0, 4_000_000, add, _ergodic.init_average(jnp.float32(1)))
    assert average.mean == pytest.approx(1.005, abs=1e-6)
