"""`auto`, with one set of defaults, against closed forms and published optima."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from kinked import KINKED, kinked
from scipy import optimize, special, stats
from sklearn.datasets import load_wine

import sgm_jax as sgm
from sgm_jax import problems, sets

RNG = np.random.default_rng(0)


def check(result, f_star, error, rounding=1e-13):
    """The value is that close, and the gap is true and within 100 times the error or 1e-7."""
    actual = float(result.value) - f_star
    assert result.status == sgm.Status.FINISHED
    assert -rounding <= actual <= error
    assert actual - rounding <= result.gap <= max(100 * actual, 1e-7)


def softmax(x, c):
    return jnp.sum(x * jnp.log(x) + c * x)


@pytest.mark.parametrize("deviation", [3, 10])  # The second has entries near 1e-20.
def test_softmax(deviation):
    c = RNG.normal(0, deviation, 100)
    problem = sgm.Problem(softmax, sets.Simplex(), np.full(100, 0.01), args=c)
    check(sgm.solve(problem, steps=2000), -special.logsumexp(-c), 1e-9)


def test_erasure_channel_from_a_lopsided_start():
    problem = problems.channel_capacity([[0.7, 0.3, 0], [0, 0.3, 0.7]])
    result = sgm.solve_batch(problem, x0=[[0.99, 0.01]], steps=2000)
    check(jax.tree.map(lambda v: v[0], result), -0.7, 1e-9)


def test_cubic_design():
    best = np.array([-1, -(0.2**0.5), 0.2**0.5, 1])
    problem = problems.d_optimal_design(np.vander(np.union1d(np.linspace(-1, 1, 101), best), 4))
    check(sgm.solve(problem, steps=2000), 5.274600839931, 1e-9, rounding=1e-12)


def test_design_on_the_unscaled_wine_data():
    result = sgm.solve(problems.d_optimal_design(load_wine().data), steps=2000)
    check(result, -13.78952653, 1e-7, rounding=5e-9)


def test_ill_conditioned_deconvolution():
    """Counts equal to their means are fitted exactly, so f* is their entropy."""
    days = np.arange(150)
    kernel = stats.gamma.pdf(np.arange(120)[:, None] + 30.5 - days, a=4, scale=2.5)
    kernel /= kernel.sum(0)
    counts = kernel @ (5 + 700 * np.exp(-(((days - 60) / 10) ** 2)))
    result = sgm.solve(problems.poisson_deconvolution(kernel, counts), steps=2000)
    error = result.value - stats.entropy(counts)
    assert 0 <= error <= min(result.gap, 1e-7)
    assert result.gap <= 1e-5


def test_tomography_of_a_pure_state():
    bases = stats.unitary_group.rvs(4, size=7, random_state=0)
    kets = bases[1:].reshape(-1, 4)
    p = abs(kets.conj() @ bases[0, 0]) ** 2
    result = sgm.solve(problems.state_tomography(kets, p), steps=2000)
    check(result, -p @ np.log(p) / p.sum(), 1e-9)


def in_the_plane(x, which):
    return lax.switch(which, [KINKED[name][0] for name in PLANAR], x)


PLANAR = ["cb2", "dem", "mifflin1"]  # These share one program.


@pytest.mark.parametrize("name", [name for name in KINKED if name != "maxquad"])
def test_kinks(name):
    problem = kinked(name)
    if name in PLANAR:
        problem = problem.replace(fun=in_the_plane, args=np.int32(PLANAR.index(name)))
    result = sgm.solve(problem, steps=500, tol=1e-7)
    assert result.status == sgm.Status.CONVERGED
    assert -1e-9 <= result.value - problem.f_star <= result.gap + 1e-9


def test_a_valley_fifty_times_narrower_than_it_is_long():
    """All but one entry of Goffin's function tie, so no single subgradient points along it."""
    x0 = np.where(np.arange(50) == 7, -20.5, 29.6)
    result = sgm.solve(kinked("goffin"), x0=x0, steps=500, tol=1e-7)
    assert result.value <= result.gap <= 1e-7


def test_more_kinks_than_a_bundle_holds():
    """The answer is the soft threshold, with some 150 entries at a kink."""
    y = np.random.default_rng(1).normal(size=300)
    problem = sgm.Problem(
        lambda x: jnp.sum((x - y) ** 2 / 2 + 0.7 * abs(x)), sets.Box(-5, 5), np.ones(300)
    )
    f_star = problem.value(np.sign(y) * np.maximum(abs(y) - 0.7, 0))
    result = sgm.solve(problem, steps=8000)
    assert 0 <= result.value - f_star <= min(result.gap, 1e-6 * f_star)


@pytest.mark.parametrize("upper", ["in the same units", "far away"])
def test_least_squares_with_raw_columns(upper):
    rng = np.random.default_rng(0)
    a, y, units = rng.normal(size=(60, 20)), rng.normal(size=60), np.logspace(-5, 5, 20)
    best, residual = optimize.nnls(a, y)
    box = sets.Box(0, 10 * units if upper == "in the same units" else np.full(20, 1e6))
    problem = sgm.Problem(lambda x: jnp.mean((a / units[None] @ x - y) ** 2), box, np.zeros(20))
    result = sgm.solve(problem, steps=2000, tol=1e-6)
    assert result.status == sgm.Status.CONVERGED
    assert -1e-12 <= result.value - residual**2 / 60 <= result.gap + 1e-12
    np.testing.assert_allclose(result.x / units, best, atol=1e-3)


@pytest.mark.parametrize("k2", [5, 7, 10, 15, 20])
def test_every_start_on_the_ellipse(k2):
    options = {"key": jax.random.key(k2), "trials": 100_000, "steps": 100, "tol": 1e-9}
    assert sgm.success_rate(problems.ellipse(2, k2, 100), **options).success.rate == 1


def test_every_start_on_renegars_function():
    options = {"key": jax.random.key(0), "trials": 10_000, "steps": 1000}
    assert sgm.success_rate(problems.renegar(), tol=5e-3, **options).success.rate == 1
    assert sgm.success_rate(problems.renegar(), tol=1e-9, **options).success.rate >= 0.99


def fermi(x, args):
    x = x - args["shift"]
    return args["scale"] * (softmax(x, args["c"]) + jnp.sum((1 - x) * jnp.log1p(-x)))


def rough(x, args):
    return args["scale"] * KINKED["maxquad"][0](x - args["shift"])


C = RNG.normal(0, 3, 10)


@pytest.mark.parametrize(
    ("fun", "bounds", "f_star", "dtype", "error"),
    [
        (fermi, (0, 1), -np.logaddexp(0, -C).sum(), np.float64, 1e-9),
        (fermi, (0, 1), -np.logaddexp(0, -C).sum(), np.float32, 1e-5),
        (rough, (-6, 6), KINKED["maxquad"][3], np.float64, 1e-9),
        (rough, (-6, 6), KINKED["maxquad"][3], np.float32, 2e-4),
    ],
)
def test_scale_shift_and_precision_change_little(fun, bounds, f_star, dtype, error):
    # Float32 cannot resolve a box around 1,000.
    changes = [(1, 0), (1e6, 0), (1e-6, 0), (1, 1000)][: 4 if dtype == np.float64 else 3]
    for scale, shift in changes:
        args = {"c": C.astype(dtype), "scale": dtype(scale), "shift": dtype(shift)}
        box = sets.Box(*(shift + bound for bound in bounds))
        problem = sgm.Problem(fun, box, np.full(10, shift + 0.5, dtype), args=args)
        result = sgm.solve(problem, steps=10_000)
        assert result.status == sgm.Status.FINISHED
        assert result.value.dtype == dtype
        assert abs(result.value / scale - f_star) <= error


def test_each_step_is_one_oracle_call_at_an_interior_point_and_f_star_is_not_read():
    calls = []

    def subgradient(x):
        jax.debug.callback(calls.append, x)
        return jnp.sign(x - 0.3) + jnp.array([0, 2, -2])

    def run(f_star):
        calls.clear()
        problem = sgm.Problem(fun, box, [0.9] * 3, subgradient=subgradient, f_star=f_star)
        sgm.solve(problem, steps=639).x.block_until_ready()
        jax.effects_barrier()
        return np.array(calls)

    fun, box = lambda x: jnp.sum(abs(x - 0.3)) + 2 * (x[1] - x[2]), sets.Box(0, 1)
    points = run(-1.0)
    assert points.shape == (640, 3)
    assert np.all((points > 0) & (points < 1))
    np.testing.assert_array_equal(np.sort(run(5.0), 0), np.sort(points, 0))


def test_an_overflow_far_from_the_minimum_is_stepped_back_from():
    problem = sgm.Problem(lambda x: jnp.cosh(x - 1), sets.Box(-1e5, 1e5), 3.0)
    result = sgm.solve(problem, history=True)
    assert np.isinf(result.history.value[1])
    assert result.status == sgm.Status.FINISHED
    np.testing.assert_allclose(result.x, 1, rtol=1e-6)


def test_a_product_with_a_free_part_is_solved():
    def fun(x):
        return softmax(x["p"], C) + jnp.sum((x["w"] - 3) ** 2)

    domain = sets.Product({"p": sets.Simplex(), "w": None})
    problem = sgm.Problem(fun, domain, {"p": np.full(10, 0.1), "w": np.zeros(2)})
    result = sgm.solve(problem, history=True)
    assert result.history.gap[5] == np.inf
    np.testing.assert_allclose(result.value, -special.logsumexp(-C), atol=1e-9)


@pytest.mark.parametrize("size", [1e-6, 1, 1e9])
def test_an_unbounded_set_needs_no_radius(size):
    def fun(x, centre):
        return jnp.sum(jnp.arange(1, 4) * (x - centre) ** 2)

    centre = size * np.array([2.0, -1, 5])
    result = sgm.solve(sgm.Problem(fun, sets.Box(0, None), np.ones(3), args=centre), steps=300)
    np.testing.assert_allclose(result.x, np.maximum(centre, 0), atol=1e-7 * size)


def test_the_message_says_why_a_gap_is_infinite():
    result = sgm.solve(sgm.Problem(lambda x: jnp.exp(-x), sets.Box(0, None), 1.0), steps=3)
    assert result.status == sgm.Status.FINISHED
    assert result.gap == np.inf
    assert "unbounded set" in result.message
