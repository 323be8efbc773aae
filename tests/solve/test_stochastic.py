"""The stochastic method: its randomness, what it reports, and the bounds of section 5."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from jax.tree_util import Partial
from scipy import stats

import sgm_jax as sgm
from sgm_jax import Status, methods, oracles, sets

TRIALS, T, HORIZONS = 2048, 256, (4, 32, 256)
KEY = jax.random.key(0)
OPTIMUM, MU, SIGMA = np.array([0.0, 0.3]), 1.0, 1.0
R = np.hypot(1, 0.7)
L = np.sqrt(1.5**2 + 1.2**2 + 2 * SIGMA**2)  # The mean square of the oracle is at most L^2.


def objective(x):
    """Zero at `OPTIMUM`, which is on a face and at a kink. It works on NumPy batches too."""
    u, v = x[..., 0] - OPTIMUM[0], x[..., 1] - OPTIMUM[1]
    return (abs(u) + abs(v)) / 2 + MU / 2 * (u**2 + v**2)


def noisy(scale=SIGMA):
    oracle = oracles.additive_noise(scale)
    return sgm.Problem(objective, sets.Box(0, 1), [0.9, 0.9], f_star=0, radius=R, oracle=oracle)


def alternate(even, odd, count):
    return jnp.where(count % 2 == 0, even, odd)


def simulate(factory, number, betas=(0.5, 0.5), k=0, key=KEY, scale=SIGMA, x0=(0.9, 0.9)):
    weights = None if k is None else methods.weights(k)
    method = factory(number, Partial(alternate, *betas), weights=weights)
    starts = np.broadcast_to(x0, (TRIALS, 2))
    result = sgm.solve_batch(noisy(scale), method, x0=starts, steps=T, key=key, history=True)
    return jax.device_get(result)


@pytest.fixture(scope="module")
def plain():
    return simulate(methods.lipschitz_free, 1)


def mean_error(result, power, t, with_beta=True):
    """The error of the average after ``t`` steps: its mean, plus three standard errors."""
    assert result.alive.all()
    history = result.history
    w = np.arange(1, T + 1) ** power * (history.beta[0, :T] if with_beta else 1)
    np.testing.assert_allclose(result.x_avg, np.average(history.x[:, :T], 1, w), atol=1e-12)
    assert result.value.mean() <= result.bound.mean() < np.inf
    errors = objective(np.average(history.x[:, :t], 1, w[:t]))
    return errors.mean() + 3 * stats.sem(errors)


def largest_norm(result, t):
    return result.history.grad_norm[:, :t].max(1)


# With a constant beta, the weights beta_s w^(k) are those of Theorem 5.1. With k = 0 and a beta
# that varies, they are the joint design of Theorem 5.2.
@pytest.mark.parametrize("betas", [(0.9, 0.9), (0.3, 0.9)])
def test_constant_steps_meet_theorems_5_1_and_5_2(betas):
    for t in HORIZONS:
        # The step size of a run of t steps, in a run of T.
        result = simulate(methods.constant, L * np.sqrt(t / T), betas)
        assert mean_error(result, 0, t) <= R * L / (min(betas) * np.sqrt(t))


@pytest.mark.parametrize("k", [-1, 0, 2])
def test_diminishing_steps_meet_theorem_5_1(k):
    result = simulate(methods.diminishing, L, (0.9, 0.9), k)
    for t in HORIZONS:
        assert mean_error(result, k / 2, t) <= ref.family_rate(k, t) * R * L / 0.9


@pytest.mark.parametrize(("a", "k"), [(1, 0), (0.5, 1), (0, 4)])
def test_lipschitz_free_steps_meet_theorem_5_1(a, k):
    result = simulate(methods.lipschitz_free, a, (0.9, 0.9), k)
    for t in HORIZONS:
        bound = ref.family_rate(k, t) * R * largest_norm(result, t).mean() / 0.9
        assert mean_error(result, k / 2, t) <= bound


def test_the_joint_design_meets_theorem_5_2():
    known = simulate(methods.diminishing, L, (0.3, 0.9))
    free = simulate(methods.lipschitz_free, 1, (0.3, 0.9))
    for t in HORIZONS:
        rate = 3 * R / (2 * 0.3 * np.sqrt(t))
        assert mean_error(known, 0, t) <= rate * L
        assert mean_error(free, 0, t) <= rate * largest_norm(free, t).mean()


@pytest.mark.parametrize("betas", [(0.9, 0.9), (0.3, 0.9)])
def test_strongly_convex_steps_meet_theorem_5_3(betas):
    result = simulate(methods.strongly_convex, MU, betas, k=None)
    for t in HORIZONS:
        bound = 2 * np.mean(largest_norm(result, t) ** 2) / (min(betas) * MU * (t + 1))
        assert mean_error(result, 1, t, with_beta=False) <= bound
    assert result.bound.mean() == pytest.approx(bound)


def test_noise_is_normal_and_independent_over_trials_steps_and_entries():
    # Steps this short are never projected, so each one gives its subgradient away.
    history = simulate(methods.constant, 1e4, scale=2.0).history
    x, length = history.x, (history.alpha * history.beta)[:, :T, None]
    noise = (-np.diff(x, axis=1) / length - (0.5 + x[:, :T] - OPTIMUM)) / 2
    assert stats.kstest(noise[::16].ravel(), "norm").pvalue > 1e-4
    assert len(np.unique(noise[..., 0].round(9))) > 0.999 * TRIALS * T
    shifted = [np.roll(noise, 1, axis) for axis in range(3)] + [np.roll(noise, (1, -1), (0, 1))]
    for other in shifted:
        assert abs(np.mean(noise * other)) < 5 / np.sqrt(TRIALS * T)


def test_a_key_fixes_the_run_in_either_style(plain):
    np.testing.assert_equal(
        jax.tree.leaves(plain),
        jax.tree.leaves(simulate(methods.lipschitz_free, 1, key=jax.random.PRNGKey(0))),
    )
    assert np.all(plain.value != simulate(methods.lipschitz_free, 1, key=jax.random.key(1)).value)


def test_solve_is_trial_zero_of_a_batch(plain):
    single = sgm.solve(noisy(), steps=T, key=KEY)
    chex.assert_trees_all_close((single.x, single.bound), (plain.x[0], plain.bound[0]), rtol=1e-9)


def test_no_noisy_value_passes_for_the_best_or_for_a_certificate():
    x0 = np.full((TRIALS, 2), 0.9)
    x0[-1] = -1
    result = simulate(methods.lipschitz_free, 1, x0=x0)
    np.testing.assert_array_equal(result.x, result.x_avg)
    np.testing.assert_allclose(result.value[:-1], objective(result.x_avg)[:-1])
    np.testing.assert_allclose(result.history.value, objective(result.history.x))
    assert np.all(result.gap == np.inf)
    assert np.all(np.isnan(result.history.best))
    assert (result.status[-1], result.value[-1]) == (Status.INFEASIBLE_START, np.inf)


def test_success_rate_judges_the_average_and_splits_into_ranges(plain):
    tol = np.median(plain.value)

    def sampler(key):
        return jnp.array([0.9, 0.9])

    def estimate(first, trials):
        options = {"key": KEY, "steps": T, "tol": tol, "sampler": sampler}
        return sgm.success_rate(noisy(), trials=trials, first_trial=first, **options)

    whole = estimate(0, TRIALS)
    assert whole.survival.count == TRIALS
    assert whole.success.rate == pytest.approx(0.5, abs=4 * np.sqrt(0.5 / TRIALS))
    assert estimate(0, 777) + estimate(777, TRIALS - 777) == whole


def test_a_minibatch_draws_whole_rows_uniformly_with_replacement():
    def fun(x, args):
        return args["scale"] * jnp.mean(args["weight"] * (args["rows"] @ x))

    weight = np.array([1.0, 2.0, 3.0, 4.0, 5.0])
    args = {"rows": np.eye(5), "weight": weight, "scale": 0.1}
    problem = sgm.Problem(fun, sets.Box(-1, 1), np.zeros(5), args=args, oracle=oracles.minibatch(3))
    method = methods.constant(problem.radius)  # So that alpha is 1.
    result = sgm.solve_batch(problem, method, x0=np.zeros((TRIALS, 5)), steps=1, key=KEY)
    draws = -np.asarray(result.x_last) / 0.5 * 3 / (0.1 * weight)
    np.testing.assert_allclose(draws, draws.round(), atol=1e-9)
    np.testing.assert_allclose(draws.sum(1), 3)
    assert draws.max().round() == 3
    assert stats.chisquare(draws.round().sum(0)).pvalue > 1e-4


def test_weights_that_depend_on_the_noise_get_no_bound():
    def skewed(x, key):
        """The slope of f(x) = x on average, but mostly of the wrong sign."""
        return jnp.where(jax.random.bernoulli(key, 0.1), 19.0, -1.0)

    problem = sgm.Problem(None, sets.Box(0, 1), 0.5, oracle=skewed)
    result = sgm.solve(problem, methods.normalized(), steps=10_000, key=KEY)
    assert result.status == Status.FINISHED
    assert np.isnan(result.value)
    assert result.x > 0.9
    assert result.bound == np.inf
    assert np.all(simulate(methods.lipschitz_free, 1, k=-1).bound == np.inf)
