"""With beta < 1 every iterate is strictly interior as stored, however long the run."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sgm_jax as sgm
from sgm_jax import Status, methods, sets
from sgm_jax._step import gliding_step

STEPS = 100_000
both_dtypes = pytest.mark.parametrize("dtype", [np.float32, np.float64])


def on_unit_interval(x, which):
    """Objectives that pull x to within rounding of a bound, where their slope is not finite."""
    return jax.lax.switch(
        which,
        [
            lambda: x * jnp.sqrt(x) + x,
            lambda: x * jnp.log(x) + 800 * x,
            lambda: (1 - x) * jnp.log(1 - x) - 50 * x,
        ],
    )


@both_dtypes
def test_objectives_that_kill_the_textbook_update_survive(dtype):
    problem = sgm.Problem(on_unit_interval, sets.Box(0, 1), dtype(0.5), args=0)

    def run(beta):
        return sgm.solve_batch(problem, methods.normalized(beta), args=np.arange(3), steps=STEPS)

    # The last rounds to 1 in float32, and must not be taken for the projected method.
    for beta in (0.5, 0.999, 1 - 1e-12):
        result = jax.device_get(run(beta))
        assert result.steps.tolist() == [STEPS] * 3
        assert result.alive.all()
        for x in (result.x, result.x_last, result.x_avg):
            assert x.dtype == dtype
            assert np.all((x > 0) & (x < 1))
        np.testing.assert_allclose(result.value, [0, 0, -50], atol=200 * np.finfo(dtype).eps)
    assert run(1.0).status.tolist() == [Status.NO_SUBGRADIENT] * 3


ELLIPSE = np.array([[2.0, 0.6], [0.6, 1.0]])
SLOPE = np.array([3.0, -4.0])
HERMITIAN = np.array([[1, 1j], [-1j, 1]])
# A set, a start, the slope of a linear objective, and its minimizer in closed form.
PARTS = {
    "box": (sets.Box(-3, 1000), [1.0, 999.0], SLOPE, [-3, 1000]),
    "ball": (sets.Ball(2, center=10), [10.0, 10.0], SLOPE, 10 - 2 * SLOPE / 5),
    "l1 ball": (sets.L1Ball(2), [0.1, 0.1], SLOPE, [0, 2]),
    "diagonal": (sets.Ellipsoid([1.0, 4.0]), [0.1, 0.1], SLOPE, np.array([-3, 1]) / 13**0.5),
    "ellipsoid": (
        sets.Ellipsoid(ELLIPSE),
        [0.1, 0.1],
        ELLIPSE @ SLOPE,
        -SLOPE / np.sqrt(SLOPE @ ELLIPSE @ SLOPE),
    ),
    "simplex": (sets.Simplex(), [0.2, 0.3, 0.5], [1.0, -1.0, 2.0], [0, 1, 0]),
    "section": (sets.BoxSection(0, 0.6), [0.2, 0.3, 0.5], [1.0, -1.0, 2.0], [0.4, 0.6, 0]),
    "spectraplex": (sets.Spectraplex(), np.eye(2) / 2 + 0j, HERMITIAN, HERMITIAN.conj() / 2),
}


def linear(x, slope):
    terms = jax.tree.map(lambda u, v: jnp.sum(jnp.real(u.conj() * v)), slope, x)
    return sum(jax.tree.leaves(terms))


def cast(values, dtype):
    return np.asarray(values, np.result_type(dtype, 1j) if np.iscomplexobj(values) else dtype)


@both_dtypes
@pytest.mark.parametrize("name", PARTS)
def test_every_set_survives_with_the_optimum_on_its_boundary(name, dtype):
    """On the bare update, which every solver calls, and which compiles several times faster."""
    domain, x0, slope, minimizer = PARTS[name]
    g = cast(slope, dtype)

    @jax.jit
    def run(domain, x, g):
        def step(s, carry):
            alpha = 1 / jnp.sqrt(s.astype(dtype))
            x = gliding_step(domain, carry[0], g, alpha, jnp.asarray(0.5, dtype))
            return x, carry[1] & domain.is_interior(x)

        return jax.lax.fori_loop(jnp.int32(1), jnp.int32(STEPS + 1), step, (x, True))

    x, always_interior = jax.device_get(run(domain, cast(x0, dtype), g))
    eps = np.finfo(dtype).eps
    assert always_interior
    np.testing.assert_allclose(x, minimizer, 1000 * eps, 1000 * eps)
    if name in ("simplex", "section"):
        assert x.min() > 0
        assert abs(x.sum(dtype=np.float64) - 1) <= 4 * eps


def towards_the_boundary(names, dtype):
    """A linear problem on a product, on which one iterate that is not interior is fatal."""
    domain = sets.Product({name: PARTS[name][0] for name in names})
    x0, slope = ({name: cast(PARTS[name][i], dtype) for name in names} for i in (1, 2))
    f_star = sum(np.dot(*PARTS[name][2:]) for name in names)
    options = {"args": slope, "f_star": f_star, "has_subgradient": domain.is_interior}
    return sgm.Problem(linear, domain, x0, **options)


def test_solve_survives_on_a_product_and_its_average_is_interior_too():
    problem = towards_the_boundary(["box", "simplex"], np.float32)
    result = jax.device_get(sgm.solve(problem, methods.normalized(0.999), steps=STEPS))
    assert (result.status, result.steps) == (Status.FINISHED, STEPS)
    assert result.value == pytest.approx(problem.f_star, rel=1e-6)
    box, simplex = result.x_avg["box"], result.x_avg["simplex"]
    assert np.all((box > -3) & (box < 1000))
    assert simplex.min() > 0
    assert abs(simplex.sum(dtype=np.float64) - 1) <= 4 * np.finfo(np.float32).eps


@pytest.mark.parametrize(("name", "dtype"), [("ball", np.float64), ("simplex", np.float32)])
def test_the_monte_carlo_path_survives_too(name, dtype):
    """It rewrites the step for small points, which may round differently."""
    problem = towards_the_boundary([name], dtype)
    options = {"trials": 128, "steps": 5000, "tol": 1e4 * np.finfo(dtype).eps}
    estimate = sgm.success_rate(problem, methods.normalized(), key=jax.random.key(0), **options)
    assert estimate.success.count == 128


def pull(x, args):
    return args["scale"] * jnp.sum((x - args["target"]) ** 2)


def pull_run(scale, target, method):
    args = {"scale": np.float32(scale), "target": np.float32(target)}
    problem = sgm.Problem(pull, sets.Box(0, 1), np.float32([0.5, 0.5]), args=args)
    return jax.device_get(sgm.solve(problem, method, steps=400, history=True))


def test_a_coordinate_at_its_floor_does_not_stop_the_others():
    result = pull_run(1, [-1000, 0.9], methods.normalized(0.5))
    x = result.history.x
    assert 0 < x[-1, 0] == x[200, 0] < 1e-15
    alpha, gap = result.history.alpha[200:-1], 0.9 - x[200:-1, 1]
    np.testing.assert_allclose(np.diff(x[200:, 1]), 0.5 * alpha * 2 * gap, rtol=1e-2)


@pytest.mark.parametrize("scale", [2.0**100, 2.0**-100])
def test_a_gradient_whose_square_leaves_the_dtype_takes_the_same_steps(scale):
    plain, scaled = (pull_run(s, [2, 0.25], methods.normalized(0.5)) for s in (1, scale))
    assert scaled.status == Status.FINISHED
    np.testing.assert_allclose(scaled.history.x, plain.history.x, atol=1e-5)
    np.testing.assert_allclose(scaled.x_avg, plain.x_avg, atol=1e-5)
    np.testing.assert_allclose(scaled.bound, plain.bound * scale, rtol=1e-4)


@pytest.mark.parametrize("method", [methods.normalized(0.5), methods.lipschitz_free()])
def test_a_zero_gradient_stays_at_the_optimum(method):
    result = pull_run(1, [0.5, 0.5], method)
    assert result.status == Status.FINISHED
    assert np.all(result.history.x == 0.5)
    assert np.all(result.x_avg == 0.5)
    assert 0 <= result.bound < np.inf
