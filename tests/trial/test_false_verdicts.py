"""Inputs on which autodiff or rounding could give a false certificate, or a false alarm."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.nn import relu
from jax.scipy.special import rel_entr
from kinked import dem
from scipy import optimize, special

import sgm_jax as sgm
from sgm_jax import Status, methods, sets


def solve_each(funs, domain, starts, method=None, **options):
    """One trial for each of ``funs``, in one compiled program."""

    def fun(x, which):
        # The others are given a harmless point, since their NaN would leak into the slope.
        return sum(
            jnp.where(which == i, f(jnp.where(which == i, x, spread(x))), 0)
            for i, f in enumerate(funs)
        )

    def spread(x):
        return jnp.linspace(0.2, 0.7, x.size, dtype=x.dtype)

    starts, which = np.asarray(starts), np.arange(len(funs))
    problem = sgm.Problem(fun, domain, starts[0], args=which[0])
    return jax.device_get(sgm.solve_batch(problem, method, x0=starts, args=which, **options))


def softplus(z):
    return jnp.maximum(z, 0) + jnp.log1p(jnp.exp(-abs(z)))


RNG = np.random.default_rng(0)
FEATURES, LABELS = RNG.normal(size=(30, 3)), RNG.integers(2, size=30).astype(float)


def logistic(w):
    return jnp.mean(softplus(FEATURES @ w) - LABELS * (FEATURES @ w))


def logistic_optimum():
    def loss(w):
        return np.mean(np.logaddexp(0, FEATURES @ w) - LABELS * (FEATURES @ w))

    return optimize.minimize(loss, np.zeros(3), bounds=[(-1, 1)] * 3, tol=1e-14).fun


def through_scan(x):
    return lax.scan(lambda total, v: (total + relu(v) - relu(-v), None), 0.0, x)[0]


# On [-1, 1]^3 from 0, with the optimal value. JAX's slope there is no subgradient.
AT_ZERO = [
    (lambda x: softplus(5 * x[0]), np.log1p(np.exp(-5))),
    (logistic, logistic_optimum()),
    (lambda x: jnp.sum(3 * relu(x) - relu(-x) + x * x), -0.75),
    (lambda x: jnp.sum(jnp.where(x > 0, 2 * x, 0) + jnp.where(x < 0, x, 0)), -3),
    (lambda x: jnp.sum(jnp.sign(x) * jnp.maximum(x, -x)), -3),
    (lambda x: jnp.sort(x)[-1] - x[jnp.argmax(x)] + x[0] - x[2], -2),
    (lambda x: jnp.sum(jnp.clip(x, 0, 2) - jax.checkpoint(relu)(-x) - x / 2), -1.5),
    (through_scan, -3),
    (lambda x: jnp.sum(relu((x + 1e3) - 1e3) - relu(1e3 - (x + 1e3))), -3),
]


@pytest.mark.parametrize("method", [None, methods.normalized()], ids=["auto", "normalized"])
def test_a_start_at_a_tie_gets_no_false_certificate(method):
    funs, f_star = zip(*AT_ZERO, strict=True)
    starts, box = np.zeros((len(funs), 3)), sets.Box(-1, 1)
    result = solve_each(funs, box, starts, method, steps=300, tol=1e-8, history=True)
    assert np.all(result.status <= Status.CONVERGED)
    assert np.all((result.history.best - result.history.gap).max(1) <= np.add(f_star, 1e-12))
    if method is None:
        assert np.all(result.status == Status.CONVERGED)
        np.testing.assert_allclose(result.value, f_star, rtol=0, atol=1e-8)
    else:  # The paper's rule follows JAX's slope, which is 0, and stays.
        assert not result.x_last[[0, 2, 3]].any()
        assert np.all(result.bound >= result.value - f_star - 1e-12)


def test_a_tie_that_is_met_later_gets_none_either():
    """The projected method lands on 0, where JAX gives the first two the slope 0."""
    funs = [
        lambda x: rel_entr(x[0], 0.5),
        lambda x: jnp.sum(4 * x * x - jnp.where(x > 0, x, 0)),
        lambda x: jnp.sum(relu(x - 0.5) + 2 * relu(0.5 - x)),
    ]
    starts = [[0.9], [0.9], [0.5]]
    result = solve_each(funs, sets.Box(0, 1), starts, methods.normalized(beta=1), tol=1e-6)
    assert not result.x_last[:2].any()
    assert np.all(result.status[:2] == Status.FINISHED)
    assert np.all((result.value - result.gap)[:2] <= [-0.5 / np.e, -1 / 16])
    # Where the tie is the minimum, cuts from both sides of it prove that.
    assert (result.status[2], result.value[2]) == (Status.CONVERGED, 0)


def test_a_stationary_start_of_a_nonconvex_objective_is_not_certified():
    """Each matrix has one direction of negative curvature on the simplex, but for the last."""
    n = 8
    centring = np.eye(n) - 1 / n
    basis = np.linalg.svd(centring @ np.random.default_rng(1).normal(size=(n, n)))[0]
    curvatures = [np.r_[least, np.linspace(1, 3, n - 1)] for least in (-9, -1, -0.1, 0)]
    matrices = np.stack([basis * c @ basis.T for c in curvatures])
    problem = sgm.Problem(lambda w, q: w @ q @ w, sets.Simplex(), [1 / n] * n, args=matrices[0])
    result = sgm.solve_batch(problem, methods.diminishing(9.0), args=matrices, steps=3)
    assert result.status.tolist() == [Status.NOT_CONVEX] * 3 + [Status.FINISHED]
    assert np.isinf(result.gap).tolist() == [True] * 3 + [False]


def test_auto_does_not_certify_a_maximum_a_saddle_or_an_inflection():
    funs = [
        lambda w: w @ np.array([[1, 1.1], [1.1, 1]]) @ w,
        lambda w: (w[0] - 0.5) ** 3,
        lambda w: (0.5 - w[0]) ** 3,
        lambda w: 1e4 * (w[0] - 0.5) ** 4 - (w[0] - 0.5) ** 2,
    ]
    result = solve_each(funs, sets.Simplex(), np.full((4, 2), 0.5), tol=1e-9)
    assert np.all(result.status == Status.NOT_CONVEX)
    assert np.all(result.gap == np.inf)


@jax.custom_jvp
def with_jvp(x):
    return dem(x)


@jax.custom_vjp
def with_vjp(x):
    return dem(x)


with_jvp.defjvp(functools.partial(jax.jvp, dem))
with_vjp.defvjp(lambda x: jax.vjp(dem, x), lambda pull, g: pull(g))


def wrapped(x):
    scanned = lax.scan(lambda f, w: (f + w * dem(2 * w * x), None), 0.0, jnp.full(2, 0.5))[0]
    parts = jax.checkpoint(dem)(x), lax.cond(x[0] > -9, dem, jnp.sum, x), with_jvp(x), with_vjp(x)
    return (scanned + sum(parts)) / 5


def looped(x):
    return lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, c[1] + dem(x) / 2), (0, 0.0))[1]


@pytest.mark.slow
def test_a_wrapped_maximum_is_as_good_as_a_bare_one():
    x0 = np.random.default_rng(0).normal(size=(64, 2))

    def run(fun, **options):
        problem = sgm.Problem(fun, sets.Box(-6, 6), x0[0], **options)
        return sgm.solve_batch(problem, methods.normalized(), x0=x0, steps=100)

    given = run(dem, subgradient=jax.grad(dem))
    assert np.all(given.value <= -2.8)
    for result in (given, run(wrapped), run(looped)):
        assert np.all(result.status == Status.FINISHED)
        assert np.all(result.value - result.gap <= -3)
        np.testing.assert_allclose(result.value, given.value, rtol=1e-9)


@pytest.mark.parametrize(("dtype", "gap"), [(np.float64, 1e-7), (np.float32, 20)])
def test_cancellation_in_the_value_is_no_alarm_and_is_allowed_for(dtype, gap):
    """The terms of a Poisson deviance are near 1e5, and its optimum is 0."""

    def deviance(x, y):
        return jnp.sum(x - y * jnp.log(x) + y * jnp.log(y) - y)

    counts = np.random.default_rng(0).poisson(1e4, (20, 50)).astype(dtype)
    problem = sgm.Problem(deviance, sets.Box(0, 2e4), np.full(50, 5e3, dtype), args=counts[0])
    result = sgm.solve_batch(problem, args=counts, steps=200, history=True)
    assert np.all(result.status == Status.FINISHED)
    assert np.all(result.history.best - result.history.gap <= 0)
    assert np.all(result.gap <= gap)
    np.testing.assert_allclose(result.x, counts, rtol=10 * np.finfo(dtype).eps ** 0.5)


@pytest.mark.parametrize("n", [2, 3])  # With 3, two eigenvalues are equal all the way.
def test_an_entropy_through_eigenvectors_from_the_identity(n):
    def fun(x):
        values, vectors = jnp.linalg.eigh(x)
        return jnp.trace(x @ (vectors * jnp.log(values)[None]) @ vectors.T) + x[0, 0]

    result = sgm.solve(sgm.Problem(fun, sets.Spectraplex(), np.eye(n) / n), tol=1e-6)
    costs = -np.eye(n)[0]
    assert result.status == Status.CONVERGED
    assert result.value - result.gap <= -special.logsumexp(costs)
    np.testing.assert_allclose(result.x, np.diag(special.softmax(costs)), atol=1e-5)


def overflowing(x, args):
    """By ``which``: a naive logsumexp, a wall, a bowl, NaN, or a squared norm in two spellings."""
    a, b = (jnp.where(args["which"] == i, x, args["centre"]) for i in range(2))
    naive = jnp.log(jnp.sum(jnp.exp(jnp.where(args["which"] == 0, a, 0)))) + 0.001 * a @ a
    wall, bowl = jnp.sum(jnp.cosh(b - args["centre"])), jnp.sum((x - args["centre"]) ** 2)
    square = jnp.linalg.norm(jnp.where(args["which"] == 4, x, 1)) ** 2 + x[0]
    power = (jnp.sum(jnp.where(args["which"] == 5, x, 1) ** 2) ** 0.5) ** 2 + x[0]
    nothing = jnp.linalg.norm(0 * x)  # Autodiff gives this the slope NaN everywhere.
    return nothing + jnp.stack([naive, wall, bowl, np.nan, square, power])[args["which"]]


def solve_overflowing(which, x0, centre=(0, 0), bounds=(-1e6, 1e6), radius=3e6):
    args, box = {"which": np.int32(which), "centre": np.array(centre, float)}, sets.Box(*bounds)
    problem = sgm.Problem(overflowing, box, np.array(x0, float), args=args, radius=radius)
    return sgm.solve(problem, tol=1e-6, steps=3000)


@pytest.mark.parametrize("x0", [(0, 0), (5e5, -3e3), (-9e5, -9e5)])
def test_auto_survives_an_overflow_on_the_way_or_at_the_start(x0):
    result = solve_overflowing(0, x0)
    assert result.status == Status.CONVERGED
    assert abs(result.value - (np.log(2) - 125)) <= 1e-6


def test_auto_finds_the_only_region_that_does_not_overflow_or_says_that_there_is_none():
    result = solve_overflowing(1, (0, 0), centre=(800, 900))
    assert result.status == Status.CONVERGED
    np.testing.assert_allclose(result.x, (800, 900), atol=2e-3)
    assert solve_overflowing(3, (0, 0)).status == Status.NONFINITE_VALUE


@pytest.mark.parametrize("which", [4, 5])
def test_auto_survives_a_nan_slope_at_the_start(which):
    result = solve_overflowing(which, (0, 0), bounds=(-1.0, 1.0), radius=3.0)
    assert result.status == Status.CONVERGED
    np.testing.assert_allclose(result.x, [-0.5, 0], atol=1e-6)


def test_the_largest_float_as_a_bound_does_not_move_the_start_far():
    result = solve_overflowing(2, (0, 0), (1, 2), (0.0, np.finfo(float).max), radius=10.0)
    np.testing.assert_allclose(result.x, [1, 2], atol=1e-6)
