"""What `solve` and `solve_batch` promise: results, statuses, histories and composition."""

import dataclasses
import os
import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sgm_jax as sgm
from sgm_jax import Status, methods, sets

STEPS = 50
METHOD = methods.lipschitz_free()


def objective(x, args):
    """An entropy, and a cone whose tip has no autodiff gradient."""
    return jnp.sum(x * (jnp.log(x) + args["cost"])) + jnp.linalg.norm(x - args["tip"]) / 10


def make(n):
    args = {"cost": np.linspace(0, 1, n), "tip": np.full(n, 0.75)}
    return sgm.Problem(objective, sets.Box(0, 1), np.full(n, 0.5), args=args)


PROBLEM = make(3)


def batch(n, trials=8):
    rng = np.random.default_rng(0)
    return rng.uniform(size=(trials, n)), rng.uniform(size=(trials, n))


def run(x0, cost, method=METHOD):
    result = sgm.solve_batch(make(x0.shape[1]), method, x0=x0, args={"cost": cost}, steps=STEPS)
    return jax.device_get(result)


def take(tree, index):
    return jax.tree.map(lambda v: np.asarray(v)[index], tree)


def assert_same(a, b):
    chex.assert_trees_all_close(a, b, rtol=1e-9, atol=1e-11)


@pytest.fixture(scope="module")
def full():
    return jax.device_get(sgm.solve(PROBLEM, METHOD, steps=STEPS, history=True))


@pytest.mark.parametrize("n", [3, 9])
def test_a_failed_trial_has_a_status_and_changes_no_bit_of_another(n):
    x0, cost = batch(n)
    clean = run(x0, cost)
    x0[1, 0], x0[2, 0], x0[3], cost[4, 0], x0[5, 0] = np.nan, 7.0, 0.75, np.nan, np.inf
    mixed = run(x0, cost)
    assert mixed.status[1:6].tolist() == [
        Status.INFEASIBLE_START,
        Status.INFEASIBLE_START,
        Status.NONFINITE_GRADIENT,
        Status.NONFINITE_VALUE,
        Status.INFEASIBLE_START,
    ]
    assert mixed.alive.tolist() == [True] + [False] * 5 + [True] * 2
    assert not mixed.steps[1:6].any()
    assert np.all(mixed.value[[1, 2, 4, 5]] == np.inf)
    assert np.all(mixed.bound[1:6] == np.inf)
    assert np.all(mixed.gap[1:6] == np.inf)
    chex.assert_trees_all_equal(take(mixed, [0, 6, 7]), take(clean, [0, 6, 7]))
    assert "3 of 8 trials: x0 is outside" in mixed.message
    assert "subgradient=" in take(mixed, 3).message


@pytest.mark.parametrize("n", [3, 9])
def test_a_trial_that_dies_on_the_boundary_keeps_its_last_good_values(n):
    # A large first subgradient keeps the later steps short, and so the projected method inside.
    x0, cost = np.full((8, n), 1e-100), batch(n)[1]
    x0[:, 1:] = 0.3
    clean = run(x0, cost - 2, methods.lipschitz_free(beta=1.0))
    x0[2], cost[2] = 0.5, 30.0
    mixed = run(x0, cost - 2, methods.lipschitz_free(beta=1.0))
    others = np.arange(8) != 2
    assert clean.alive.all()
    chex.assert_trees_all_equal(take(mixed, others), take(clean, others))
    dead = take(mixed, 2)
    assert (dead.status, dead.steps, dead.alive) == (Status.NO_SUBGRADIENT, 1, False)
    assert_same((dead.x, dead.x_last, dead.x_avg), (x0[2],) * 3)
    assert dead.value == pytest.approx(n * 0.5 * (np.log(0.5) + 28) + 0.025 * n**0.5)
    assert "beta < 1" in dead.message


def test_a_start_on_the_boundary_or_off_it_by_rounding_moves_a_little_inside():
    x0, cost = batch(3)
    x0[:4, 0] = 0, 1, -1e-12, 1 + 1e-7
    x0[4, 0] = 1 + 1e-4
    result = run(x0, cost)
    assert result.alive.tolist() == [True] * 4 + [False] + [True] * 3
    unmoved = sgm.solve_batch(PROBLEM, METHOD, x0=x0, steps=0)
    np.testing.assert_allclose(unmoved.x, x0, atol=1e-5)
    assert np.all((unmoved.x[:4] > 0) & (unmoved.x[:4] < 1))
    np.testing.assert_array_equal(unmoved.x[5:], x0[5:])
    np.testing.assert_array_equal(unmoved.x_avg, unmoved.x)
    assert not unmoved.steps.any()


def test_a_history_agrees_with_the_result(full):
    history = full.history
    assert history.step.tolist() == list(range(STEPS + 1))
    np.testing.assert_array_equal(history.x[0], PROBLEM.x0)
    np.testing.assert_array_equal(history.x[-1], full.x_last)
    np.testing.assert_array_equal(history.x[history.value.argmin()], full.x)
    np.testing.assert_array_equal(history.best, np.minimum.accumulate(history.value))
    assert_same(history.x[:-1].mean(0), full.x_avg)
    assert_same((history.best[-1], history.gap[-1]), (full.value, full.gap))
    assert history.alive.all()


def test_a_thinned_history_is_every_kth_row_and_the_last(full):
    x0 = np.stack([PROBLEM.x0, np.full(3, 9.0)])
    thin = sgm.solve_batch(PROBLEM, METHOD, x0=x0, steps=STEPS, history=7)
    kept = [*range(0, STEPS, 7), STEPS]
    assert_same(take(thin, 0), dataclasses.replace(full, history=take(full.history, kept)))
    assert not thin.history.alive[1].any()


def test_a_history_holds_the_point_of_failure_and_then_repeats():
    args = {"cost": np.full(3, 30.0), "tip": np.full(3, 0.75)}
    problem = sgm.Problem(objective, PROBLEM.domain, PROBLEM.x0, args=args)
    history = sgm.solve(problem, methods.lipschitz_free(beta=1), steps=STEPS, history=True).history
    history = jax.device_get(history)
    assert history.alive.tolist() == [True] + [False] * STEPS
    assert not history.x[1:].any()
    assert np.all(history.value == history.value[0])


def test_solve_composes_with_jit_and_vmap_and_reports_traced_mistakes(full):
    @jax.jit
    @jax.vmap
    def solve(x0, beta, a, radius):
        problem = sgm.Problem(objective, sets.Box(0, 1), x0, args=PROBLEM.args, radius=radius)
        return sgm.solve(problem, methods.lipschitz_free(a, beta), steps=STEPS)

    x0, beta, a, radius = np.full((7, 3), 0.5), np.full(7, 0.5), np.ones(7), np.full(7, 3**0.5)
    x0[1], beta[2], beta[3], beta[4], a[5], radius[6] = 2, 1.5, 0, np.nan, 2, -1
    result = solve(x0, beta, a, radius)
    assert_same(take(result, 0), dataclasses.replace(full, history=None))
    assert result.status[1:].tolist() == [Status.INFEASIBLE_START] + [Status.INVALID_STEP] * 5


def test_solve_batch_composes_with_jit_and_any_number_of_trials():
    x0, cost = batch(3)

    def solve(x0, args):
        # Few steps, since once values tie, rounding decides which point is the best.
        return sgm.solve_batch(PROBLEM, METHOD, x0=x0, args=args, steps=8)

    staged = jax.jit(solve)(x0[:5], {"cost": cost[:5], "tip": None})
    assert_same(staged, take(solve(x0, {"cost": cost}), slice(5)))
    chex.assert_trees_all_equal(run(x0[:5], cost[:5]), take(run(x0, cost), slice(5)))


def test_a_pytree_takes_the_steps_of_its_flat_vector(full):
    def flat(x):
        return jnp.concatenate([x["a"], x["b"][0].ravel(), x["b"][1][None]])

    x0 = {"a": [0.5], "b": (np.full((1, 1), 0.5), 0.5), "nothing": None}
    problem = sgm.Problem(lambda x: objective(flat(x), PROBLEM.args), sets.Box(0, 1), x0)
    result = sgm.solve(problem, METHOD, steps=STEPS)
    points = {name: flat(getattr(result, name)) for name in ("x", "x_last", "x_avg")}
    assert_same(dataclasses.replace(result, **points), dataclasses.replace(full, history=None))


def test_tol_stops_each_trial_at_its_own_step(full):
    x0 = np.stack([PROBLEM.x0, full.x])
    result = sgm.solve_batch(PROBLEM, METHOD, x0=x0, steps=10**9, tol=1e-3)
    assert result.status.tolist() == [Status.CONVERGED] * 2
    assert result.steps.tolist() == [np.argmax(full.history.gap <= 1e-3), 0]
    assert result.steps[0] > 0
    assert np.all(result.gap <= 1e-3)


def test_a_subgradient_replaces_autodiff_and_a_wrong_one_voids_both_bounds():
    def cone(x, sign):
        return jnp.linalg.norm(x)

    def subgradient(x, sign):
        return sign * x / jnp.maximum(jnp.linalg.norm(x), 1e-300)

    problem = sgm.Problem(cone, sets.Box(-1, 1), [0, 0], args=1.0, subgradient=subgradient)
    result = sgm.solve_batch(problem, METHOD, x0=[[0, 0], [0.5, 0]], args=[1.0, -1.0], steps=STEPS)
    assert result.status.tolist() == [Status.FINISHED, Status.NOT_CONVEX]
    assert result.value[0] == 0
    assert result.gap[1] == result.bound[1] == np.inf


def test_has_subgradient_overrules_a_finite_but_wrong_slope():
    def divergence(x):
        return jnp.sum(jax.scipy.special.rel_entr(x, 0.01))

    problem = sgm.Problem(divergence, sets.Box(0, 1), [0.5], has_subgradient=lambda x: x > 0)
    result = sgm.solve(problem, methods.lipschitz_free(beta=1.0), steps=STEPS)
    assert (result.status, result.steps) == (Status.NO_SUBGRADIENT, 1)


FRESH_PROCESS = """
import sys, warnings
import jax, numpy as np
before = dict(jax.config.values)
import sgm_jax as sgm
changed = [name for name, value in before.items() if jax.config.values[name] != value]
assert not changed, changed
assert not {"typer", "rich", "matplotlib", "llvmlite"} & set(sys.modules)

def entropy(x):
    return jax.numpy.sum(x * jax.numpy.log(x))

problem = sgm.Problem(entropy, sgm.sets.Simplex(), np.array([0.9, 0.1]))
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    result = sgm.solve(problem, sgm.methods.lipschitz_free(), steps=200, tol=1e-9)
assert len(caught) == 1 and "jax_enable_x64" in str(caught[0].message), caught
assert result.alive and result.x.dtype == result.value.dtype == result.bound.dtype == np.float32
assert abs(result.value + np.log(2)) < 1e-6, result
"""


def test_importing_is_light_and_float32_works_with_x64_off():
    environment = os.environ | {"JAX_ENABLE_X64": "0", "PYTHONPATH": os.pathsep.join(sys.path)}
    done = subprocess.run(
        [sys.executable, "-c", FRESH_PROCESS], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
