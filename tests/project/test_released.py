"""What users stored with a released version still opens, and means what it did."""

import json
import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import released

import sgm_jax as sgm


@pytest.fixture(scope="module")
def stored():
    return pickle.loads((released.FIXTURES / "released.pickle").read_bytes())


def test_a_pickled_result_opens_whole(stored):
    old, new = stored["result"], released.result()
    chex.assert_trees_all_equal_shapes_and_dtypes(old, new)
    for field in ("x", "value", "x_last", "x_avg", "alive", "status", "steps", "bound"):
        np.testing.assert_allclose(getattr(old, field), getattr(new, field), rtol=1e-12)
    np.testing.assert_allclose(old.history.x, new.history.x, rtol=1e-12)
    assert old.message == new.message


def test_a_pickled_estimate_opens_and_adds(stored):
    old, new = stored["estimate"], released.estimate()
    assert (old.survival, old.success, old.ranges) == (new.survival, new.success, new.ranges)
    more = released.estimate(first_trial=500)
    assert (old + more).success == sgm.Rate(old.success.count + more.success.count, 1000)


@pytest.mark.parametrize("name", released.OPTIMIZERS)
def test_a_pickled_optimizer_state_resumes(stored, name):
    chex.assert_trees_all_close(released.train(name), stored[name], rtol=1e-12, atol=1e-15)
    later = released.train(name, *stored[name])
    chex.assert_trees_all_close(later, stored[f"{name}, later"], rtol=1e-12, atol=1e-15)


def distance(x, row):
    return jnp.max(abs(x - row["start"]))


def dies_on_other_noise(x, row, key):
    expected = jnp.any(jax.random.uniform(key) == row["noise"])
    return jnp.where(expected, jnp.zeros_like(x), jnp.nan)


@pytest.mark.parametrize("name", released.DOMAINS)
def test_each_trial_keeps_its_start_and_its_noise(name):
    def counts(trial, row):
        domain, x0 = released.DOMAINS[name], np.full(3, 1 / 3)
        problem = sgm.Problem(distance, domain, x0, args=row, oracle=dies_on_other_noise, f_star=0)
        options = {"key": jax.random.key(7), "trials": 1, "steps": 1, "tol": 1e-13}
        estimate = sgm.success_rate(problem, sgm.methods.normalized(), first_trial=trial, **options)
        return estimate.survival.count, estimate.success.count

    rows = json.loads((released.FIXTURES / "trials.json").read_text())[name]
    assert list(map(counts, released.TRIALS, rows)) == [(1, 1)] * len(rows)
    assert counts(2, rows[0]) == (0, 0)
