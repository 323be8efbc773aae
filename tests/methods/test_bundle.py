"""The bundle method and its parts, against linear programs, CVXPY and closed forms."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import optimize

import sgm_jax as sgm
from sgm_jax import Status, methods, sets
from sgm_jax._objective._kinks import may_have_kinks
from sgm_jax.methods._bundle import _pivoting

RNG = np.random.default_rng(0)
A, Y = RNG.normal(size=(40, 4)), RNG.normal(size=40)
A[:, 0] = 1


def deviations(x, args):
    return args["w"] @ abs(A @ (x / args["units"]) - Y)


def least_deviations(w, bounds=(-2, 3)):
    """By the linear program, with a variable for each sign of each residual."""
    costs, rows = np.r_[np.zeros(4), w, w], np.c_[A, -np.eye(40), np.eye(40)]
    return optimize.linprog(costs, A_eq=rows, b_eq=Y, bounds=[bounds] * 4 + [(0, None)] * 80).fun


def fit(units=(1.0,) * 4, start=0.0, bounds=(-2, 3)):
    units = np.array(units)
    box, args = sets.Box(*(b * units for b in bounds)), {"w": np.ones(40), "units": units}
    return sgm.Problem(deviations, box, start * units, args=args)


@pytest.mark.parametrize(
    ("units", "start", "bounds"),
    [
        ((1.0,) * 4, 0.0, (-2, 3)),
        ((1e-5, 1e5, 1, 1e-2), 0.0, (-2, 3)),
        ((1e-5, 1e5, 1, 1e-2), 3.0, (-2, 3)),
        ((1.0,) * 4, 0.05, (0.05, 3)),
    ],
)
def test_a_linear_program_is_certified_in_any_units_and_from_a_corner(units, start, bounds):
    result = sgm.solve(fit(units, start, bounds), methods.bundle(), steps=100, tol=1e-8)
    assert result.status == Status.CONVERGED
    assert -1e-12 <= result.value - least_deviations(np.ones(40), bounds) <= result.gap + 1e-12


def test_an_unbounded_set_is_solved_with_no_certificate():
    result = sgm.solve(fit(bounds=(-np.inf, np.inf)), methods.bundle(), steps=100, tol=1e-8)
    assert (result.status, result.gap) == (Status.FINISHED, np.inf)
    np.testing.assert_allclose(result.value, least_deviations(np.ones(40)), rtol=1e-12)


def test_auto_certifies_a_bootstrap_of_least_deviations():
    """In some resamples the signs balance, so the intercept's slope is tiny by chance."""
    counts = RNG.multinomial(40, np.full(40, 1 / 40), 16) / 10
    result = sgm.solve_batch(fit(), args={"w": counts}, steps=120, tol=1e-8)
    errors = result.value - np.array(list(map(least_deviations, counts)))
    assert np.all(result.status == Status.CONVERGED)
    assert np.all((errors >= -1e-12) & (errors <= result.gap + 1e-12))


def test_two_cuts_are_merged_soundly_and_success_rate_counts_them():
    problem = sgm.Problem(lambda x: abs(x - 0.3).max(), sets.Box(0, 1), np.full(3, 0.9), f_star=0)
    options = {"key": jax.random.key(0), "trials": 4, "steps": 80, "tol": 1e-3}
    assert sgm.success_rate(problem, methods.bundle(cuts=2), **options).success.rate == 1


def test_an_entropy_and_a_kink_over_a_product_of_sets_stay_inside():
    rows, c = RNG.normal(size=(6, 13)), np.array([0, 2, 4, 9, 25])
    h = np.array([[1, 2j], [-2j, 0]])

    def pieces(xp, p, b, m):
        parts = [p, b, xp.real(m).flatten("C"), xp.imag(m)[0, 1:]]
        return xp.max(rows @ xp.hstack(parts)) + c @ p + xp.real(xp.trace(h @ m))

    p, b, m = cp.Variable(5), cp.Variable(3), cp.Variable((2, 2), hermitian=True)
    constraints = [cp.sum(p) == 1, cp.norm(b) <= 1, m >> 0, cp.real(cp.trace(m)) == 1]
    f_star = cp.Problem(cp.Minimize(pieces(cp, p, b, m) - cp.sum(cp.entr(p))), constraints).solve(
        cp.CLARABEL
    )

    domain = sets.Product({"p": sets.Simplex(), "b": sets.Ball(), "m": sets.Spectraplex()})
    x0 = {"p": np.full(5, 0.2), "b": np.zeros(3), "m": np.eye(2, dtype=complex) / 2}
    problem = sgm.Problem(lambda x: pieces(jnp, **x) + x["p"] @ jnp.log(x["p"]), domain, x0)
    result = sgm.solve(problem, methods.bundle(), steps=300, tol=1e-6, history=True)
    assert result.status == Status.CONVERGED
    assert abs(result.value - f_star) <= 2e-6
    assert np.all(result.history.best - result.history.gap <= f_star + 1e-7)
    assert np.all(result.history.x["p"] > 0)
    assert np.all(np.linalg.norm(result.history.x["b"], axis=1) < 1)


class Disc(sets.ConvexSet):
    """A unit ball whose projection JAX cannot differentiate in either mode."""

    def project(self, y):
        nearest = jax.custom_vjp(lambda y: y / jnp.maximum(jnp.linalg.norm(y), 1))
        nearest.defvjp(lambda y: (y, None), lambda *_: 1 / 0)
        return nearest(y)

    def is_interior(self, x):
        return x @ x < 1

    def linear_min(self, g):
        return -g / jnp.maximum(jnp.linalg.norm(g), 1e-30)

    def interior_point(self, like):
        return jnp.zeros_like(like)


def test_a_users_set_in_float32_under_jit_and_vmap():
    """The ball's nearest point to (c, c, c), in the largest distance, is on the diagonal."""

    def solve(c):
        problem = sgm.Problem(lambda x: abs(x - c).max(), Disc(), np.float32([0.5, 0, -0.5]))
        return sgm.solve(problem, methods.bundle(), steps=60, tol=1e-4)

    c = np.float32([0.25, 1, 3])
    with jax.numpy_dtype_promotion("strict"):
        result = jax.jit(jax.vmap(solve))(c)
    errors = result.value - np.maximum(c - 3**-0.5, 0)
    assert result.x.dtype == np.float32
    assert np.all(result.status == Status.CONVERGED)
    assert np.all((errors >= -1e-6) & (errors <= result.gap))


def test_pivoting_meets_the_optimality_conditions_with_more_cuts_than_dimensions():
    slopes, values = RNG.normal(size=(50, 12, 3)), RNG.normal(size=(50, 12))
    slopes[:, 5] = slopes[:, 4]
    solve = jax.jit(_pivoting.solve)
    for g, c in zip(slopes, values, strict=True):
        weights = np.r_[0.5, 0.3, 0.2, np.zeros(9)]
        for _ in range(4):  # It stops where its base drops out, and the caller picks another.
            base, gradient = np.int32(weights.argmax()), c - g @ (weights @ g)
            hessian = (g - g[base]) @ (g - g[base]).T * (1 + 1e-13 * np.eye(12))
            weights += np.asarray(solve(hessian, gradient - gradient[base], weights, base, 1e-12))
        gradient = c - g @ (weights @ g)
        assert weights.min() >= -1e-15
        assert abs(weights.sum() - 1) <= 1e-12
        assert gradient.max() - weights @ gradient <= 1e-9


@pytest.mark.parametrize(
    ("fun", "kinks"),
    [
        (lambda x: abs(x).sum(), True),
        (lambda x: jnp.linalg.norm(x - 1), True),
        (lambda x: (x @ x) ** 0.5, True),
        (lambda x: jnp.linalg.eigvalsh(jnp.diag(x))[-1], True),
        (lambda x: jax.nn.relu(x).sum(), True),
        (lambda x: lax.fori_loop(0, 2, lambda _, v: v + x.max(), 0.0), True),
        (lambda x: abs(jnp.arange(3.0)) @ x**2, False),
        (lambda x: jax.nn.logsumexp(x) + jax.nn.softplus(x).sum(), False),
        (lambda x: -jnp.sqrt(x).sum() - jnp.sqrt(1 - x @ x), False),
        (lambda x: jnp.max(jnp.where(np.arange(3) > 0, x, -jnp.inf)), True),
        (lambda x: sgm.problems.renegar().fun(x[:2]), False),
        (lambda x: jnp.where(x == 0, 0, x * jnp.log(x)).sum(), False),
    ],
)
def test_kinks_are_read_from_the_code(fun, kinks):
    assert may_have_kinks(fun, jnp.ones(3)) == kinks


@pytest.mark.parametrize(("cuts", "error"), [(1, ValueError), (2.5, TypeError), ("9", TypeError)])
def test_a_bad_number_of_cuts_is_named(cuts, error):
    with pytest.raises(error, match="cuts must"):
        methods.bundle(cuts)
