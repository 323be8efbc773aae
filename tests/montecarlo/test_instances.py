"""A problem that is a function of a key."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import trapped
from numpy.testing import assert_allclose, assert_array_equal

import sgm_jax as sgm
from sgm_jax._engine import _runner
from sgm_jax._montecarlo import _instances

KEY, TRIALS, STEPS, TOL = jax.random.key(2), 1200, 34, 2e-3
METHOD = sgm.methods.strongly_convex(2.0)


def bowls(spread=1.0, shift=0.0):
    """Each trial has its own set, closure, data and f_star, and an oracle with noise."""

    def draw(key):
        center, level, upper = jax.random.uniform(key, (3,))
        return sgm.Problem(
            lambda x, level: (x - spread * center) ** 2 + level,
            sgm.sets.Box(0, 1 + upper),
            0.5,
            args=level,
            f_star=level + shift,
            oracle=lambda x, level, key: 2 * (x - spread * center) + jax.random.uniform(key) - 0.5,
        )

    return draw


@trapped.compiled_quickly()
def run(problem, trials=TRIALS, **options):
    options = {"key": KEY, "trials": trials, "steps": STEPS, "tol": TOL, "curves": True} | options
    return sgm.success_rate(problem, METHOD, **options)


@pytest.fixture(scope="module")
def replayed():
    options = {"key": KEY, "trials": range(TRIALS), "steps": STEPS, "history": True}
    with trapped.compiled_quickly():
        return jax.device_get(sgm.replay(bowls(), METHOD, **options))


@pytest.fixture(scope="module")
def draws():
    """The numbers of each trial's problem, then its start and noise before they are scaled."""

    def of_trial(i):
        own, start, noise = (
            jax.random.fold_in(jax.random.fold_in(KEY, n), i) for n in (2**31, 0, 1)
        )
        keys = jax.vmap(jax.random.fold_in, (None, 0))(noise, jnp.arange(STEPS))
        numbers = jax.random.uniform(own, (3,))
        first = sgm.sets.Box(0, 1 + numbers[2]).sample(start, 0.5)
        return *numbers, first, jax.vmap(jax.random.uniform)(keys)

    return jax.device_get(jax.jit(jax.vmap(of_trial))(np.arange(TRIALS)))


def test_a_replay_has_each_trials_own_problem_and_the_usual_start_and_noise(replayed, draws):
    center, level, upper, x, noise = draws
    for t in range(STEPS):
        assert_allclose(replayed.history.x[:, t], x, rtol=1e-9, atol=1e-12)
        step = replayed.history.alpha[:, t] * (2 * (x - center) + noise[:, t] - 0.5)
        x = x + 0.5 * (np.clip(x - step, 0, 1 + upper) - x)
    assert_allclose(replayed.value, (replayed.x - center) ** 2 + level)


def test_each_trial_is_judged_by_its_own_f_star(replayed, draws):
    found = run(bowls())
    assert found.success.count == np.sum(replayed.value - draws[1] <= TOL)
    assert 0.2 < found.success.rate < 0.95


def test_a_stochastic_curve_counts_the_averages_that_are_within_tol_at_each_step(replayed, draws):
    weights = np.arange(1, STEPS + 1)
    sums = np.cumsum(weights * replayed.history.x[:, :-1], 1)
    means = np.c_[replayed.history.x[:, 0], sums / np.cumsum(weights)]
    assert_allclose(means[:, -1], replayed.x)
    within = (means - draws[0][:, None]) ** 2 <= TOL
    assert np.any(within[:, :-1] & ~within[:, 1:])  # Success comes and goes.
    assert_array_equal(run(bowls()).curves.success, within.sum(0))


def test_other_numbers_compile_nothing_and_are_another_experiment(monkeypatch):
    first = run(bowls(), 700)
    assert first + run(bowls(), 500, first_trial=700) == run(bowls())
    monkeypatch.setattr(_runner, "lower", lambda *_: pytest.fail("It compiled."))
    with pytest.raises(ValueError, match="differ in"):
        first + run(bowls(0.999), 500, first_trial=700)
    with pytest.warns(UserWarning, match="went below their f_star"):
        run(bowls(shift=0.5))
    with pytest.warns(UserWarning, match="no finite one"):
        run(bowls(shift=np.nan))


def test_data_that_no_key_changes_are_shared():
    matrix = np.random.default_rng(0).uniform(size=(50, 4))

    def resampled(key):
        return sgm.problems.mixture_weights(matrix, jax.random.bits(key, (50,), "uint8"))

    types = _instances.resolve(resampled, KEY)[1].types
    assert [own.shape for own in types if own is not None] == [(50,)]


def test_a_function_that_ignores_its_key_is_its_problem():
    line = sgm.Problem(jnp.sum, sgm.sets.Box(0, 1), [0.5], f_star=0)
    options = {
        "method": sgm.methods.normalized(),
        "key": KEY,
        "trials": 900,
        "steps": 0,
        "tol": 0.5,
    }
    assert sgm.success_rate(lambda key: line, **options) == sgm.success_rate(line, **options)


def unbounded(key):
    return sgm.Problem(jnp.square, sgm.sets.Box(0, np.inf), 1.0, radius=1)


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (3, "problem must be an sgm.Problem.* or a function from one key"),
        (lambda: None, "a function from one key"),
        (sgm.problems.ellipse, r"call it, as in sgm.problems.ellipse\(\)"),
        (lambda key: (1, 2), "problem must be .* this one gave tuple"),
        (lambda x: x * x, "problem must be .* this one raised"),
        (lambda key: np.random.default_rng(int(jax.random.bits(key))), "jax.random in place of"),
        (unbounded, "Pass sampler="),
        (lambda key: sgm.problems.ellipse(k2=np.random.uniform(5, 9)), "ignores its key"),
    ],
)
def test_a_bad_function_is_named(problem, message):
    with pytest.raises((TypeError, ValueError), match=message):
        run(problem)
