"""The paper's one-step failure theorems and its lemma on Renegar's function, against real runs."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import sgm_jax as sgm
from sgm_jax._engine import _results
from sgm_jax._experiments._theory import ellipse_overshoot
from sgm_jax._solve._solve import make_trial

KEY = jax.random.key(0)
TRIALS = 100_000


def disk_to_ellipse(area, angle, k2):
    """Uniform ``area`` in [0, 1] and ``angle`` give a uniform point of 2 x1^2 + k2 x2^2 < 100."""
    return (
        np.stack([np.cos(angle) / 2**0.5, np.sin(angle) / k2**0.5], -1) * 10 * area[:, None] ** 0.5
    )


def assert_consistent(survival, chance):
    assert stats.binomtest(survival.count, survival.trials, chance).pvalue > 1e-4


def one_step(problem, method, starts):
    """As `solve_batch`, but with no certificate, which would be most of the compilation."""
    trial = dataclasses.replace(make_trial(problem, method, 1, None), certify=False)
    return _results.solve_many(trial, None, 0, starts, None)


@pytest.mark.parametrize("k2", [3, 5, 10, 20, 2000])
def test_psg_fails_in_one_step_exactly_on_the_region_of_the_theorem(k2):
    rng = np.random.default_rng(k2)
    starts = disk_to_ellipse(rng.uniform(size=4096), rng.uniform(0, 2 * np.pi, 4096), k2)
    doomed = ellipse_overshoot(starts, 2, k2, 100) >= 0
    assert 0 < doomed.sum() < len(starts)
    problem = sgm.problems.ellipse(2, k2, 100)
    for rule in (sgm.methods.normalized, sgm.methods.lipschitz_free):
        status = one_step(problem, rule(beta=1.0), starts).status
        np.testing.assert_array_equal(status == sgm.Status.NO_SUBGRADIENT, doomed)
        assert one_step(problem, rule(beta=0.999), starts).alive.all()


def test_the_one_step_failure_rate_is_the_area_of_the_region_and_tends_to_one():
    area, angle = (v.ravel() for v in (np.mgrid[:700, :1500] + 0.5))
    rates = []
    for k2 in (5, 10, 20, 200, 2000):
        grid = disk_to_ellipse(area / 700, angle / 1500 * np.pi / 2, k2)
        problem, psg = sgm.problems.ellipse(2, k2, 100), sgm.methods.normalized(beta=1.0)
        survival = sgm.success_rate(problem, psg, key=KEY, trials=TRIALS, steps=1, tol=1).survival
        assert_consistent(survival, np.mean(ellipse_overshoot(grid, 2, k2, 100) < 0))
        rates.append(survival.rate)
    assert rates == sorted(rates, reverse=True)
    assert rates[-1] < 0.01


@pytest.mark.parametrize(
    ("upper", "mu"), [(2, 1 / 2), (1.1, 1 / 1.1), (1.01, 1 / 1.01), (1.1, 0.7)]
)
@pytest.mark.parametrize("n", [1, 10])
def test_psg_survives_one_step_on_the_entropy_with_the_chance_in_the_theorem(n, upper, mu):
    root = optimize.brentq(lambda x: x - (1 + np.log(x)) / mu, 1 / np.e, 1)
    problem, psg = sgm.problems.entropy(n, upper), sgm.methods.strongly_convex(mu, beta=1.0)
    estimate = sgm.success_rate(problem, psg, key=KEY, trials=TRIALS, steps=1, tol=1)
    assert_consistent(estimate.survival, (root / upper) ** n)


def angle(a, b):
    return np.arctan2(abs(a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]), np.sum(a * b, 1))


@pytest.mark.parametrize("source", ["formula", "autodiff"])
def test_the_geometry_of_renegars_subgradient(source):
    problem = sgm.problems.renegar()
    subgradient = problem.subgradient if source == "formula" else jax.grad(problem.fun)
    rng = np.random.default_rng(0)
    x = rng.uniform([0, -1], 1, (1000, 2)) * 10 ** rng.uniform(-8, 0, (1000, 1))
    g = np.asarray(jax.jit(jax.vmap(subgradient))(x))
    rise = np.asarray(jax.jit(jax.vmap(jax.grad(lambda x: jnp.linalg.norm(subgradient(x)))))(x))
    tilt = angle(x, np.array([[1.0, 0.0]]))

    np.testing.assert_allclose(np.linalg.norm(g, axis=1), 1 + (x[:, 1] / x[:, 0]) ** 2, rtol=1e-12)
    np.testing.assert_allclose(angle(-g, -x), tilt, atol=1e-12)
    np.testing.assert_allclose(angle(-x, rise), np.pi / 2, atol=1e-9)
    np.testing.assert_allclose(angle(-g, rise), np.pi / 2 + tilt, atol=1e-9)
    assert np.all(np.sum(-g * rise, 1) < 0)  # A step along -g lowers the subgradient's norm.
