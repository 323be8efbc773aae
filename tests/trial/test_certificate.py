"""`Result.gap` over random convex problems on every set, with CVXPY as the judge."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from kinked import dem

import sgm_jax as sgm
from sgm_jax import methods, sets
from sgm_jax._objective import _autodiff

N, TRIALS = 6, 16
TILT = np.eye(N) + 0.3
SPREAD = np.linspace(1, 2, N)
SETS = {
    "box": (sets.Box(-1, SPREAD), np.zeros(N), lambda x: [x >= -1, x <= SPREAD]),
    "ball": (sets.Ball(2, 0.5), np.zeros(N), lambda x: [cp.norm(x - 0.5) <= 2]),
    "l1": (sets.L1Ball(2), np.zeros(N), lambda x: [cp.norm1(x) <= 2]),
    "ellipsoid": (sets.Ellipsoid(TILT, 3), np.zeros(N), lambda x: [cp.quad_form(x, TILT) <= 3]),
    "simplex": (sets.Simplex(2), np.full(N, 2 / N), lambda x: [x >= 0, cp.sum(x) == 2]),
    "section": (
        sets.BoxSection(0, 0.5, SPREAD, 2.25),
        np.full(N, 0.25),
        lambda x: [x >= 0, x <= 0.5, SPREAD @ x == 2.25],
    ),
    "product": (
        sets.Product((sets.Simplex(axis=-1), sets.Spectraplex())),
        (np.full((1, 2), 0.5), np.eye(2) / 2),
        lambda x: [
            *(x[:2] >= 0, cp.sum(x[:2]) == 1, x[3] == x[4], x[2] + x[5] == 1),
            cp.norm(cp.hstack([x[2] - x[5], 2 * x[3]])) <= 1,
        ],
    ),
}


def mixed(x, args):
    """A quadratic plus a maximum of planes, either of which may have no weight."""
    v = jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(x)])
    r = args["a"] @ v - args["b"]
    return args["w"][0] * jnp.sum(r**2) + args["w"][1] * jnp.max(r)


def random_args(seed):
    rng = np.random.default_rng(seed)
    w = np.array([[1, 0], [0, 1], [1, 5], [1e-2, 1]])[np.arange(TRIALS) % 4]
    return {"a": rng.normal(size=(TRIALS, 9, N)), "b": rng.normal(size=(TRIALS, 9)), "w": w}


def optimum(a, b, w, constraints):
    x = cp.Variable(N)
    objective = w[0] * cp.sum_squares(a @ x - b) + w[1] * cp.max(a @ x - b)
    return cp.Problem(cp.Minimize(objective), constraints(x)).solve(cp.CLARABEL)


def one_by_one(problem, method, args, **options):
    """As `solve_batch`, with a program that compiles in a third of the time."""
    rows = ({name: column[i] for name, column in args.items()} for i in range(TRIALS))
    results = [sgm.solve(problem.replace(args=row), method, **options) for row in rows]
    return jax.tree.map(lambda *parts: np.stack(parts), *results)


@pytest.mark.parametrize(
    ("name", "method"),
    [*((name, None) for name in SETS), ("box", methods.normalized()), ("l1", methods.normalized())],
)
@pytest.mark.slow
def test_gap_is_never_below_the_error(name, method):
    (domain, x0, constraints), args = SETS[name], random_args(list(SETS).index(name))
    f_star = np.array([optimum(*row, constraints) for row in zip(*args.values(), strict=True)])
    problem = sgm.Problem(mixed, domain, x0, args={k: v[0] for k, v in args.items()})
    solve = sgm.solve_batch if name == "box" else one_by_one
    result = solve(problem, method, args=args, steps=10_000, history=5)
    error = result.history.best - f_star[:, None]
    assert np.all(result.status == sgm.Status.FINISHED)
    assert np.all(result.history.gap >= error - 1e-7 * (1 + abs(f_star[:, None])))
    assert np.all(result.gap <= 0.1 * (1 + abs(f_star)))  # At a kink, a single cut gives over 1.
    if method is None:
        assert np.all(error[:, -1] <= 2e-4 * (1 + abs(f_star)))
        assert np.all(result.gap[::4] <= 1e-7)


def test_tol_stops_each_trial_at_its_first_certified_step():
    args = random_args(0)
    problem = sgm.Problem(mixed, *SETS["box"][:2], args={k: v[0] for k, v in args.items()})
    options = {"steps": 10_000, "tol": 0.3, "history": True}
    result = sgm.solve_batch(problem, methods.normalized(), args=args, **options)
    assert np.all(result.status == sgm.Status.CONVERGED)
    np.testing.assert_array_equal(result.steps, np.argmax(result.history.gap <= 0.3, axis=1))
    assert len(set(result.steps.tolist())) > 4


def slope(x, args):
    return args["factor"] * 2 * (x - 0.3) + args["bias"]


def test_a_wrong_subgradient_or_a_nonconvex_objective_gets_no_gap():
    def fun(x, args):
        return jnp.sum((x - 0.3) ** 2 + args["ripple"] * jnp.cos(9 * x))

    def subgradient(x, args):
        return slope(x, args) - 9 * args["ripple"] * jnp.sin(9 * x)

    args = {"factor": [1, -1, 0.3, 3, 1, 1], "bias": [0, 0, 0, 0, 0.5, 0], "ripple": [0] * 5 + [1]}
    args = {name: np.array(column, float) for name, column in args.items()}
    first = {name: column[0] for name, column in args.items()}
    problem = sgm.Problem(fun, sets.Box(-1, 1), [0.9, -0.7], args=first, subgradient=subgradient)
    result = sgm.solve_batch(problem, args=args, steps=200)
    assert result.status.tolist() == [sgm.Status.FINISHED] + [sgm.Status.NOT_CONVEX] * 5
    assert np.isinf(result.gap).tolist() == [False] + [True] * 5
    assert result.alive.all()
    assert "subgradient" in result.message


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_rounding_in_the_objective_is_no_contradiction(dtype):
    """The terms cancel to 0 at the minimum, where all that is left is their rounding."""
    b = np.linspace(-3, 5, 6, dtype=dtype)
    problem = sgm.Problem(lambda x: x @ x - 2 * b @ x + b @ b, sets.Box(-9, 9), 0 * b)
    result = sgm.solve(problem)
    assert result.status == sgm.Status.FINISHED
    assert result.gap <= 1000 * np.finfo(dtype).eps


def test_the_slope_of_a_maximum_is_that_of_a_piece_however_xla_rounds():
    """With JAX's own rule, most of these trials meet a gradient of zero."""
    problem = sgm.Problem(dem, sets.Box(-6, 6), [1, 1])
    x0 = np.random.default_rng(0).normal(size=(64, 2))
    history = sgm.solve_batch(problem, methods.normalized(), x0=x0, history=True).history
    assert np.all(history.grad_norm > 0)
    assert np.all(history.best - history.gap <= -3)


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: jnp.max(x**2),
        lambda x: jnp.sum(jnp.min(jnp.sin(x), axis=0) * jnp.max(x, axis=(0, 2)).sum()),
        lambda x: jnp.sum(jnp.clip(x, -0.5, x[0, 0, 0] ** 2) + jax.nn.relu(x) * jnp.maximum(1, x)),
        lambda x: jax.nn.logsumexp(x) + jnp.linalg.norm(x.ravel(), np.inf),
        lambda x: jnp.maximum(x[0, 0, 0], x[0, 0, 0]) * jnp.max(jnp.arange(3)),
    ],
)
def test_slopes_are_jaxs_where_those_are_sound(fun):
    x = np.random.default_rng(1).normal(size=(3, 2, 4))
    ours = jax.jit(lambda x: _autodiff.value_and_grad(fun, x))(x)
    for got, wanted in zip(ours, jax.value_and_grad(fun)(jnp.asarray(x)), strict=True):
        np.testing.assert_allclose(got, wanted, rtol=1e-13, atol=1e-15)


def test_a_problem_that_is_a_constant_of_the_callers_jit():
    problem = sgm.Problem(lambda x: jnp.sum((x - 1) ** 2), sets.Box(-3, 3), np.zeros(20))
    result = jax.jit(lambda: sgm.solve(problem, methods.normalized(), tol=0.1))()
    assert result.status == sgm.Status.CONVERGED
