"""Warm starts, changed copies of a problem, a batch as a sequence, and printed forms."""

import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sgm_jax as sgm
from sgm_jax import methods, sets


def distance(x, a):
    return jnp.sum((x - a) ** 2)


PROBLEM = sgm.Problem(distance, sets.Box(0, 1), [0.5, 0.5], args=np.array([0.25, 0.75]))
NEWTON = methods.strongly_convex(2.0, beta=1.0)  # Its first step lands on the optimum.
OPTIONS = {"steps": 1, "tol": 1e-9, "history": True}


@pytest.fixture(scope="module")
def batch():
    starts = [[0.1, 0.1], [7.0, 0.0], [0.25, 0.75], [0.9, 0.2]]
    return sgm.solve_batch(PROBLEM, NEWTON, x0=starts, **OPTIONS)


def test_solve_starts_at_x0_in_the_problems_dtype(batch):
    warm = sgm.solve(PROBLEM, NEWTON, x0=np.float32([0.25, 0.75]), **OPTIONS)
    assert (warm.steps, warm.converged, warm.x.dtype) == (0, True, np.float64)
    assert_array_equal(warm.x, batch[2].x)
    assert_array_equal(PROBLEM.x0, 0.5)
    with pytest.raises(ValueError, match="x0 is outside"):
        sgm.solve(PROBLEM, NEWTON, x0=[0, 2], **OPTIONS)
    with pytest.raises(ValueError, match=r"x0 has shape \(3, 2\).*solve_batch"):
        sgm.solve(PROBLEM, x0=np.ones((3, 2)))
    with pytest.raises(TypeError, match="x0 is complex"):
        sgm.solve(PROBLEM, x0=[1j, 0])


def test_replace_checks_its_copy_and_keeps_the_rest():
    moved = PROBLEM.replace(args=[0.5, 0.125], f_star=0)
    assert_allclose(sgm.solve(moved, NEWTON, **OPTIONS).x, [0.5, 0.125])
    assert (moved.fun, moved.replace().f_star, PROBLEM.f_star) == (distance, 0, None)
    assert jax.tree.structure(PROBLEM.replace()) == jax.tree.structure(PROBLEM)
    with pytest.raises(ValueError, match="radius must be a positive"):
        PROBLEM.replace(radius=-1)
    with pytest.raises(ValueError, match=r"lower has shape \(3,\)"):
        PROBLEM.replace(domain=sets.Box([0, 0, 0], 1))
    with pytest.raises(TypeError, match=r"has no start.*x0"):
        PROBLEM.replace(start=[0, 0])


def test_replace_measures_a_default_radius_again_and_keeps_a_given_one():
    wide, given = sets.Box(0, 3), PROBLEM.replace(radius=0.7)
    assert PROBLEM.replace(domain=wide).radius == pytest.approx(18**0.5)
    assert PROBLEM.replace(domain=sets.Box(0, None)).replace(domain=wide).radius < 5
    assert given.replace(domain=wide).radius == 0.7
    assert given.replace(radius=None).radius == pytest.approx(2**0.5)
    traced = jax.jit(lambda problem: problem.replace(domain=wide).radius)
    assert_allclose([traced(PROBLEM), traced(given)], [18**0.5, 0.7])


@pytest.mark.parametrize(
    "index", [0, -1, np.int64(1), slice(1, None, 2), [3, 0], [], [True, False, True, False]]
)
def test_a_batch_is_indexed_by_trial_in_every_field(batch, index):
    host = jax.device_get(batch)
    chex.assert_trees_all_equal(host[index], jax.tree.map(lambda v: v[index], host))


def test_a_batch_is_a_sequence_of_results(batch):
    assert len(batch) == 4
    assert [bool(trial.converged) for trial in batch] == [True, False, True, True]
    assert_allclose(batch[batch.converged].x, [[0.25, 0.75]] * 3)
    assert "x0 is outside" in batch[1].message
    assert jax.jit(lambda batch, i: batch[i].steps)(batch, 2) == 0
    for index in (4, -5, [0, 4], jnp.array(4), [True, False], (0, 0)):
        with pytest.raises(IndexError):
            batch[index]
    with pytest.raises(TypeError, match=r"batch\.x"):
        batch["x"]
    with pytest.raises(TypeError, match="one trial"):
        len(batch[0])


def test_a_result_is_still_true_and_still_plain_data(batch):
    assert all([batch, batch[1], jax.device_get(batch)[:0]])
    chex.assert_trees_all_equal(pickle.loads(pickle.dumps(batch)), batch)
    assert len(jax.tree.leaves(batch)) == 18


def test_results_and_problems_print_in_a_few_lines(batch):
    assert "status={CONVERGED: 3, INFEASIBLE_START: 1}" in repr(batch)
    assert "status=CONVERGED,\n  x=[0.25 0.75],\n  value=0," in str(batch[0])
    large = sgm.Problem(distance, sets.Box(0, np.ones(999)), np.zeros(999), args=np.eye(999))
    assert "fun=distance" in repr(large)
    assert "args=float64[999, 999]" in repr(large)
    texts = [repr(large), repr(jax.tree.map(np.shape, batch))]
    jax.eval_shape(lambda *both: texts.extend(map(repr, both)), large, batch)
    assert all(len(text) < 400 and text.count("\n") < 8 for text in texts)
