"""The derivative of a solve is that of the closed form, or NaN, in both modes."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import quick
from numpy.testing import assert_allclose, assert_array_equal

import sgm_jax as sgm
from sgm_jax import methods, sets

NEWTON = methods.strongly_convex(2.0, beta=1.0)  # On sum((x - a)**2), its first step is the last.


def nearest(a, domain=None, method=NEWTON):
    problem = sgm.Problem(lambda x: jnp.sum((x - a) ** 2), domain or sets.Simplex(), [1 / 3] * 3)
    return sgm.solve(problem, method, tol=1e-9)


@pytest.mark.parametrize("jacobian", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize(
    ("a", "x", "dx"),
    [
        ([0.5, 0.3, 0.4], [13 / 30, 7 / 30, 1 / 3], np.eye(3) - 1 / 3),
        ([1 / 3] * 3, [1 / 3] * 3, np.eye(3) - 1 / 3),  # The start.
        ([0.9, 0.5, -1], [0.7, 0.3, 0], [[0.5, -0.5, 0], [-0.5, 0.5, 0], [0, 0, 0]]),
        ([5.0, 0, 0], [1, 0, 0], np.zeros((3, 3))),
        ([0.5, 0.5, 0], [0.5, 0.5, 0], np.full((3, 3), np.nan)),  # Only the value is smooth here.
    ],
)
def test_the_nearest_point_of_a_simplex(jacobian, a, x, dx):
    def fields(a):
        result = nearest(a, method=methods.auto())
        return (result.x, result.value, result.gap, result.x_last), result

    found, result = jacobian(fields, has_aux=True)(np.array(a))
    assert_allclose(found[0], dx, atol=1e-12)
    assert_allclose(found[1], 2 * np.subtract(a, x), atol=1e-12)
    assert all(np.isnan(other).all() for other in found[2:])
    chex.assert_trees_all_equal(result, nearest(np.array(a), method=methods.auto()))


def both_modes(fn, numbers, move, weights):
    """The tangent for ``move`` and the cotangent for ``weights``, from one solve."""
    linear = jax.linearize(fn, numbers)[1]
    return linear(move), jax.linear_transpose(linear, numbers)(weights)[0]


def random_like(tree, seed):
    rng = np.random.default_rng(seed)
    return jax.tree.map(lambda v: rng.normal(size=v.shape).astype(v.dtype), tree)


def three_parts(x, cost, numbers):
    """An entropy, a squared distance with a coupling, and a linear function."""
    near = jnp.sum((x["box"] - numbers["a"]) ** 2) + (x["box"][1] - x["box"][2]) ** 2
    return x["law"] @ (jnp.log(x["law"]) + cost) + near + numbers["slope"] @ x["ball"]


def solved(numbers):
    held = numbers["held"]
    box = sets.Box(jnp.array([0, -9, held]), jnp.array([numbers["upper"], 9, held]))
    ball = sets.Ball(numbers["radius"], numbers["center"])
    domain = sets.Product({"law": sets.Simplex(numbers["total"]), "box": box, "ball": ball})
    # As a run leaves it: off by 1e-5, which is far too much for the least entries.
    best = jax.lax.stop_gradient(closed_form(numbers)[0])
    x0 = jax.tree.map(lambda x, middle: x + 1e-5 * (middle - x), best, domain.interior_point(best))
    problem = sgm.Problem(
        lambda x, cost: three_parts(x, cost, numbers), domain, x0, args=numbers["cost"]
    )
    result = sgm.solve(problem, NEWTON, steps=0)
    return result.x, result.value


def closed_form(numbers):
    a, held, slope = numbers["a"], numbers["held"], numbers["slope"]
    x = {
        "law": numbers["total"] * jax.nn.softmax(-numbers["cost"]),
        "box": jnp.array([jnp.clip(a[0], 0, numbers["upper"]), (a[1] + held) / 2, held]),
        "ball": numbers["center"] - numbers["radius"] * slope / jnp.linalg.norm(slope),
    }
    return x, three_parts(x, numbers["cost"], numbers)


def test_args_closures_and_sets_under_jit_and_vmap_even_a_hair_from_the_boundary():
    rows = {
        "cost": [[0, 1, 0.5, -1], [0, 46, 1, 20], [0, 90, 60, 30]],
        "a": [[0.3, 1, 2], [2, -1, 0], [-1, 0, 1]],
        "slope": [[1, 2], [-0.1, 0.3], [3, 0]],
        "center": [[0, 0], [1, -1], [0, 2]],
        "held": [0, 0.5, -1],
        **dict.fromkeys(("total", "upper", "radius"), (1, 1.5, 0.7)),
    }
    rows = {name: np.array(value, float) for name, value in rows.items()}
    x, value = quick.jit(jax.vmap(closed_form))(rows)
    probes = rows, random_like(rows, 0), random_like((x, value), 1)
    found, exact = (
        quick.jit(lambda *probes, fn=fn: both_modes(jax.vmap(fn), *probes))(*probes)
        for fn in (solved, closed_form)
    )
    chex.assert_trees_all_close(found, exact, atol=1e-8, rtol=1e-8)
    assert x["law"].min() < 1e-38
    assert_allclose(found[0][0]["law"], exact[0][0]["law"], rtol=1e-8)


def mixed(x, row, shift):
    d = x - row["a"] - shift
    return row["square"] * d @ d + row["kink"] * jnp.sum(abs(d)) + row["sum"] * jnp.sum(d) ** 2


def test_a_trial_with_no_derivative_is_nan_and_harms_no_other():
    kinds = ["good", "NaN data", "outside", "kink", "singular", "far", "kink aside"]
    rows = {
        "a": np.array([[0.3, 0.4], [np.nan, 0], *[[0.3, 0.4]] * 4, [2, 3]]),
        "square": np.array([1, 1, 1, 1, 0, 1e-9, 1]),
        "kink": np.array([0, 0, 0, 1e-3, 0, 0, 1]),
        "sum": np.array([0, 0, 0, 0, 0.5, 0, 0]),
    }
    x0 = np.full((7, 2), 0.9)
    x0[2] = 7

    def fn(numbers):
        a, shift = numbers
        problem = sgm.Problem(lambda x, row: mixed(x, row, shift), sets.Box(0, 1), x0[0])
        result = sgm.solve_batch(problem, NEWTON, x0=x0, args=rows | {"a": a})
        return result.x, result.value

    numbers = rows["a"], 0.0
    has_x = np.isin(kinds, ["good", "kink aside"])
    has_value = has_x | np.isin(kinds, "singular")
    dx, d_value = jax.jvp(fn, (numbers,), ((np.ones((7, 2)), 1.0),))[1]
    assert_allclose(dx[has_x], [[2, 2], [0, 0]], atol=1e-12)
    assert_allclose(d_value[has_value], [0, 0, 16], atol=1e-12)
    assert np.isnan(dx[~has_x]).all()
    assert np.isnan(d_value[~has_value]).all()

    pull_back = jax.vjp(fn, numbers)[1]
    ((d_a, d_shift),) = pull_back((np.ones((7, 2)), np.zeros(7)))
    assert_allclose(d_a[has_x], [[1, 1], [0, 0]], atol=1e-12)
    assert np.isnan(d_a[~has_x]).all()
    assert np.isnan(d_shift)
    # A loss that leaves those trials out has a gradient, even in what all trials share.
    ((d_a, d_shift),) = pull_back((np.outer(has_x, [1.0, 1.0]), 1.0 * has_value))
    assert_allclose(d_a[1:6], 0, atol=1e-12)
    assert d_shift == pytest.approx(2 + 8)


def test_a_batch_of_large_systems_in_float32():
    n, trials, rng = 300, 15, np.random.default_rng(0)
    differences = np.diff(np.eye(n), axis=0)
    hessian = np.eye(n) + differences.T @ differences / 4
    optima = rng.choice([0, 0.25, 0.5, 0.75, 1], (trials, n))
    outward = 1.0 * (optima == 0) - (optima == 1)
    weights = rng.normal(size=(trials, n))

    def fun(x, c):
        return x @ x / 2 + jnp.sum(jnp.diff(x) ** 2) / 8 + c @ x

    def loss(c):
        problem = sgm.Problem(fun, sets.Box(0, 1), np.full(n, 0.5, np.float32), args=c[0])
        result = sgm.solve_batch(problem, methods.strongly_convex(1.0), args=c, steps=100)
        return jnp.sum(np.float32(weights) * result.x)

    found = quick.jit(jax.grad(loss))(np.float32(outward - optima @ hessian))
    assert found.dtype == np.float32
    for gradient, free, w in zip(np.asarray(found), outward == 0, weights, strict=True):
        assert_allclose(
            gradient[free], -np.linalg.solve(hessian[free][:, free], w[free]), atol=1e-4
        )
        assert_array_equal(gradient[~free], 0)


def test_a_complex_state_of_the_gallery_in_its_counts():
    pauli = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
    operators = np.concatenate([np.eye(2) + pauli, np.eye(2) - pauli]) / 2

    def estimate(counts):
        problem = sgm.problems.state_tomography(operators, counts)
        return sgm.solve(problem, NEWTON, x0=near, steps=0).x

    def inverted(counts):
        bloch = (counts[:3] - counts[3:]) / (counts[:3] + counts[3:])
        return (np.eye(2) + np.tensordot(bloch, pauli, 1)) / 2

    counts, move = np.array([6.0, 3, 7, 4, 5, 2]), np.array([1.0, -2, 0.5, 0, 1, 3])
    near = inverted(counts + 1e-4)
    secant = (inverted(counts + 1e-5 * move) - inverted(counts - 1e-5 * move)) / 2e-5
    assert_allclose(quick.run(lambda: jax.jvp(estimate, (counts,), (move,))[1]), secant, atol=1e-9)


class Cube(sets.ConvexSet):
    def __init__(self, half, clip=lambda y, half: jnp.clip(y, -half, half)):
        self.half, self.clip = half, clip

    def project(self, y):
        return self.clip(y, self.half)

    def is_interior(self, x):
        return jnp.all(abs(x) < self.half)

    def linear_min(self, g):
        return -self.half * jnp.sign(g)

    def interior_point(self, like):
        return jnp.zeros_like(like)


def test_a_users_set_has_the_derivative_of_its_projection_unless_that_is_wrong():
    def tangent(share):
        def clip(y, half):
            exact = jnp.clip(y, -half, half)
            return share * exact + (1 - share) * jax.lax.stop_gradient(exact)

        def solution(a, half):
            return nearest(a, Cube(half, clip)).x

        return jax.jvp(solution, (np.array([0.1, 2, -3]), 0.5), (np.ones(3), 0.25))[1]

    right, wrong = quick.jit(jax.vmap(tangent))(np.array([1.0, 0.5]))
    assert_allclose(right, [1, 0.25, -0.25])
    assert np.isnan(wrong).all()


def by_callback(y, half):
    return jax.pure_callback(np.clip, y, y, -half, half, vmap_method="sequential")


@pytest.mark.parametrize(
    ("message", "fn"),
    [
        ("first derivatives only", jax.grad(lambda a: nearest(a).value)),
        ("your set's project", lambda a: nearest(a, Cube(1.0, by_callback)).value),
        ("in an attribute", lambda a: nearest(0, Cube(1.0, lambda y, _: y.clip(-a, a))).value),
    ],
)
def test_a_derivative_that_cannot_be_taken_is_explained(message, fn):
    with pytest.raises(NotImplementedError, match=message):
        jax.eval_shape(jax.grad(fn), 0.5)


def test_a_stochastic_solve_has_no_derivative():
    def solution(a):
        oracle = sgm.oracles.additive_noise(1e-9)
        problem = sgm.Problem(lambda x: (x - a) ** 2, sets.Box(0, 1), 0.5, oracle=oracle)
        return sgm.solve(problem, NEWTON, steps=3, key=jax.random.key(0)).x

    assert np.isnan(quick.jit(jax.grad(solution))(0.5))


def test_what_reverse_mode_keeps_does_not_grow_with_the_steps():
    def kept(steps):
        def solution(a):
            problem = sgm.Problem(lambda x: jnp.sum((x - a) ** 2), sets.Simplex(), [1 / 3] * 3)
            return sgm.solve(problem, NEWTON, steps=steps).x

        pull_back = jax.eval_shape(lambda a: jax.vjp(solution, a)[1], np.zeros(3))
        return sum(leaf.size for leaf in jax.tree.leaves(pull_back))

    assert 0 < kept(10**9) == kept(1) < 1000
