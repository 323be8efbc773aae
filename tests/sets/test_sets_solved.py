"""Whole runs on sets of matrices, on sets with fixed entries, and on sets along an axis."""

import pickle

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import quick
from jax.scipy.special import xlogy
from numpy.testing import assert_allclose, assert_array_equal
from optax_loop import stepper
from scipy.stats import ortho_group

import sgm_jax as sgm
from sgm_jax import sets
from sgm_jax._montecarlo._format1 import _digest


def covariance(condition, units):
    rotation, scales = ortho_group.rvs(6, random_state=0), np.geomspace(1, units, 6)
    return (rotation * np.geomspace(1, condition, 6)) @ rotation.T * np.outer(scales, scales)


def gaussian(x, data):
    return (
        jnp.vdot(data["covariance"], x) - jnp.linalg.slogdet(x)[1] + data["ridge"] * jnp.vdot(x, x)
    )


@quick.jit
def precision(s, ridge):
    data = {"covariance": s, "ridge": ridge}
    return sgm.solve(sgm.Problem(gaussian, sets.PSDCone(), np.eye(6), args=data), steps=40).x


@pytest.mark.parametrize(("condition", "units"), [(3, 1), (1e6, 1), (100, 1e3)])
def test_a_precision_matrix_is_the_inverse_of_the_covariance_in_any_units(condition, units):
    s = covariance(condition, units)
    x, root = np.asarray(precision(s, 0.0)), np.linalg.cholesky(s)
    assert_array_equal(x, x.T)
    assert_allclose(root.T @ x @ root, np.eye(6), atol=1e-5)


def test_a_precision_matrix_from_fewer_samples_than_variables_with_a_ridge():
    samples = np.random.default_rng(0).normal(size=(4, 6))
    values, vectors = np.linalg.eigh(s := samples.T @ samples / 4)
    roots = 2 / (values + np.sqrt(values**2 + 8 * 0.01))  # Of s - 1 / x + 2 * ridge * x.
    assert_allclose(precision(s, 0.01), vectors * roots @ vectors.T, atol=1e-6)


def test_a_product_with_a_trace_and_sizes_along_an_axis_is_certified():
    rng, sizes = np.random.default_rng(0), np.array([0.5, 3])
    s, b = covariance(1e3, 1)[:3, :3] / 100, rng.normal(size=(3, 2, 3))
    factors = sets.Simplex(sizes, -1), sets.Ball(sizes[:, None], axis=1), sets.L1Ball(1, axis=0)
    domain = sets.Product((sets.Spectraplex(4), *factors))

    def loss(x):
        return (
            jnp.vdot(s, x[0]) - jnp.linalg.slogdet(x[0])[1] + jnp.sum((jnp.stack(x[1:]) - b) ** 2)
        )

    start = (np.eye(3) * 4 / 3, np.outer(sizes, [1 / 3] * 3), *np.zeros((2, 2, 3)))
    result = quick.run(lambda: sgm.solve(sgm.Problem(loss, domain, start), tol=1e-6))
    m, rest = cp.Variable((3, 3), PSD=True), [cp.Variable((2, 3)) for _ in b]
    cost = cp.trace(s @ m) - cp.log_det(m) + cp.sum_squares(cp.vstack(rest) - np.vstack(b))
    limits = [cp.trace(m) == 4, rest[0] >= 0, cp.sum(rest[0], 1) == sizes]
    limits += [cp.norm(rest[1], 2, 1) <= sizes, cp.sum(cp.abs(rest[2]), 0) <= 1]
    least = cp.Problem(cp.Minimize(cost), limits).solve("CLARABEL")
    assert result.converged
    assert -1e-7 <= result.value - least <= result.gap + 1e-7


# The slope is infinite at the entry that is fixed at 0.
LOWER, UPPER, COSTS = np.array([0, 0, 0, 0.3]), np.array([1, 0, 1, 0.3]), np.array([0, 5, 2, 1])
DOMAIN = sets.Product([sets.Box(LOWER, UPPER), sets.BoxSection(LOWER, UPPER)])
START = [np.array([0.35, 0, 0.35, 0.3])] * 2
OPTIMUM = [[np.exp(-1), 0, np.exp(-3), 0.3], [0.7 / (1 + np.e**-2), 0, 0.7 / (1 + np.e**2), 0.3]]


def entropy(x):
    return sum(jnp.sum(xlogy(v, v) + COSTS * v) for v in x)


def assert_fixed(path):
    fixed = np.asarray(path)[..., [1, 3]]
    assert np.all(fixed == np.array([0, 0.3], fixed.dtype))


def test_fixed_entries_stay_exact_through_a_solve_and_its_certificate():
    problem = sgm.Problem(entropy, DOMAIN, START)
    result = quick.run(lambda: sgm.solve(problem, tol=1e-9, steps=200, history=True))
    assert result.converged
    assert_fixed(np.asarray(result.history.x)[:, : result.steps + 1])
    assert_allclose(result.x, OPTIMUM, atol=1e-5)
    assert -1e-15 <= result.value - entropy(np.array(OPTIMUM)) <= result.gap


def test_the_derivative_in_the_value_of_a_fixed_entry():
    def solved(value):
        box = sets.Box(jnp.array([0, value]), jnp.array([1, value]))
        problem = sgm.Problem(
            lambda x: (x[0] - x[1] / 2) ** 2 + x[1] ** 3, box, jnp.array([0.5, value])
        )
        result = sgm.solve(problem, tol=1e-12)
        return jnp.append(result.x, result.value)

    assert_allclose(quick.run(jax.jacrev(solved), 0.4), [0.5, 1, 3 * 0.4**2], atol=1e-6)


def test_a_rule_on_a_box_with_fixed_entries_steps_as_if_they_were_not_there():
    free = sgm.Problem(lambda v: v @ (jnp.log(v) + COSTS[::2]), sets.Box(0, 1), START[0][::2])
    whole = sgm.Problem(lambda v: entropy([v]), sets.Box(LOWER, UPPER), START[0])
    a, b = (sgm.solve(p, sgm.methods.normalized(), steps=9) for p in (free, whole))
    assert_allclose(b.x_last[::2], a.x_last, rtol=1e-12)
    assert_fixed([b.x_last, b.x_avg])


def test_a_box_of_one_point_has_a_radius():
    assert sgm.Problem(jnp.sum, sets.Box(2, 2), [2]).radius > 0


@pytest.mark.parametrize(
    "opt",
    [
        sgm.constrain(optax.adam(0.02), DOMAIN),
        optax.chain(optax.sgd(0.05), sgm.glide(DOMAIN)),
        sgm.optimizer(DOMAIN, sgm.methods.strongly_convex(1.0)),
    ],
    ids=["constrain", "glide", "optimizer"],
)
def test_fixed_entries_stay_exact_in_training(opt):
    def step(carry, _):
        return stepper(opt)(*carry, jax.grad(entropy)(carry[0])), carry[0]

    start = [v.astype(np.float32) for v in START]
    _, path = quick.jit(lambda x: jax.lax.scan(step, (x, opt.init(x)), length=400))(start)
    assert_fixed(path)
    assert_allclose(np.asarray(path)[:, -1], OPTIMUM, atol=1e-4)


@pytest.mark.parametrize(
    ("new", "changed", "stored"),
    [
        (sets.Spectraplex(1.0), sets.Spectraplex(2), {}),
        (sets.L1Ball(axis=None), sets.L1Ball(axis=0), {"radius": 1.0}),
    ],
)
def test_a_set_that_was_pickled_before_it_had_a_field_is_the_same_set(new, changed, stored):
    old = object.__new__(type(new))
    vars(old).update(stored)
    old = pickle.loads(pickle.dumps(old))
    assert repr(old) == repr(new) != repr(changed)
    assert _digest(old) == _digest(new) != _digest(changed)
    assert quick.jit(old.diameter)(np.eye(2)) == quick.jit(new.diameter)(np.eye(2))


def test_a_subclass_may_have_an_attribute_of_its_own_named_trace():
    class Scaled(sets.Spectraplex):
        def __init__(self, trace):
            super().__init__()
            self.trace = trace

        def interior_point(self, like):
            return self.trace * super().interior_point(like)

    assert_array_equal(quick.jit(Scaled.interior_point)(Scaled(2.0), np.eye(2)), np.eye(2))
    assert sets.Spectraplex(3).trace == 3
