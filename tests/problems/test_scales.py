"""Likelihood problems do not depend on the scale of a row, however the data enter."""

import jax
import numpy as np
import pytest
from scipy import optimize, sparse, special

import sgm_jax as sgm
from sgm_jax import problems
from sgm_jax._inputs import _data
from sgm_jax._solve import _rows

RNG = np.random.default_rng(0)
MATRIX = RNG.uniform(0.1, 1, (4, 3))
COUNTS, X = np.array([3.0, 1, 2, 5]), np.array([0.2, 0.3, 0.5])
SMALL_ROW = [[3e-38, 1e-38], [0.2, 0.8], [0.1, 0.9]]
LARGE_ROWS = [[1e38, 1], [1, 1e38], [1, 1e38]]

value_and_grad = jax.jit(lambda problem, x: jax.value_and_grad(problem.value)(x))


def optimum(matrix):
    def loss(t):
        return -np.mean(np.log(np.array(matrix, float) @ [t, 1 - t]))

    found = optimize.minimize_scalar(loss, bounds=(0, 1), options={"xatol": 1e-10})
    return found.x, found.fun


EXTREME = [np.float32(SMALL_ROW), np.float32(LARGE_ROWS), SMALL_ROW * np.c_[[1e-200, 1e200, 1]]]


def solve_in_float32(likelihoods, weights):
    """Three data sets, raw. The tests share its one program."""
    with jax.enable_x64(False):
        rows = {"likelihoods": likelihoods, "weights": weights}
        return sgm.solve_batch(problems.mixture_weights(np.ones((3, 2))), args=rows)


def test_float32_rows_at_the_ends_of_the_range_and_beyond():
    best, values = np.transpose([optimum(m) for m in EXTREME])
    np.testing.assert_allclose(best, [0.0733, 1 / 3, 0.0733], atol=1e-4)
    batch = solve_in_float32(EXTREME, np.ones((3, 3)))
    np.testing.assert_allclose(batch.x[:, 0], best, atol=2e-3)
    np.testing.assert_allclose(batch.value, values, rtol=1e-6)
    for matrix, t, least in zip(EXTREME, best, values, strict=True):
        with jax.enable_x64(False):
            value, grad = value_and_grad(problems.mixture_weights(matrix), np.array([t, 1 - t]))
        np.testing.assert_allclose([value, *grad], [least, -1, -1], rtol=1e-5)


def test_counts_beyond_int32_in_a_batch():
    weights = np.int64([[6e9, 5e9, 0], [2e9, 1.5e9, 0], [6e18, 5e18, 0]])
    result = solve_in_float32([[[1, 0], [0, 1], [1e30, 1]]] * 3, weights)
    np.testing.assert_allclose(result.x[:, 0], [6 / 11, 4 / 7, 6 / 11], atol=1e-3)


def test_log_densities_far_below_the_range_of_exp():
    logs = np.log([[0.9, 0.1], [0.1, 0.9]]) - 1000
    problem = problems.mixture_weights(logs, [7, 3], log=True)
    _, grad = value_and_grad(problem, np.array([0.75, 0.25]))
    np.testing.assert_allclose(grad, [-1, -1])  # So that is the optimum.
    others = np.array([logs - 1e5, [[0, -np.inf], [-np.inf, 900]]])
    _, rows, _ = _rows.check(problem, None, {"likelihoods": others})
    values = jax.jit(jax.vmap(lambda own: problem.fun(X[:2], problem.args | own)))(rows)
    expected = -special.logsumexp(others, -1, b=X[:2]) @ [0.7, 0.3]
    np.testing.assert_allclose(values, expected, rtol=1e-13)


@pytest.mark.parametrize(
    ("logs", "message"),
    [
        ([[0, np.inf]], r"likelihoods\[0, 1\] is inf"),
        ([[0, np.nan]], r"likelihoods\[0, 1\] is nan"),
        ([[-np.inf, -np.inf]], "Row 0 of likelihoods is all -inf"),
        (sparse.eye(2), "must be dense"),
    ],
)
def test_bad_logs_are_refused(logs, message):
    with pytest.raises(ValueError, match=message):
        problems.mixture_weights(logs, log=True)


@pytest.mark.parametrize("traced", [False, True])
@pytest.mark.parametrize(
    "name", ["mixture_weights", "log_optimal_portfolio", "poisson_deconvolution"]
)
def test_value_and_gradient_with_subnormal_and_huge_rows_and_weights(name, traced):
    factory, poisson = getattr(problems, name), name == "poisson_deconvolution"
    scales = [[3e-38], [1e-41], [1], [1 if poisson else 3e38]]
    matrix, counts = np.float32(MATRIX * scales), np.float32(COUNTS * 6e37)
    value, grad = value_and_grad(
        (jax.jit(factory) if traced else factory)(matrix, counts), np.float32(X)
    )
    exact = matrix.astype(float) / (matrix.sum(0) if poisson else 1)
    shares = COUNTS / COUNTS.sum()
    np.testing.assert_allclose(value, -shares @ np.log(exact @ X), rtol=1e-6)
    np.testing.assert_allclose(grad, -(shares / (exact @ X)) @ exact, rtol=1e-5)


def test_the_columns_of_a_kernel_may_have_any_scale():
    with jax.enable_x64(False):
        scaled = problems.poisson_deconvolution(MATRIX * [1e-200, 1, 1e200], COUNTS)
        value, _ = value_and_grad(scaled, X)
    expected = -COUNTS @ np.log(MATRIX / MATRIX.sum(0) @ X) / COUNTS.sum()
    np.testing.assert_allclose(value, expected, rtol=1e-6)


@pytest.mark.parametrize("operators", [False, True])
def test_measurements_may_have_any_scale(operators):
    kets = (MATRIX[:, :2] + 1j * MATRIX[:, 1:]) * [[1e-30], [1e30], [1], [1e-8]]
    state = np.array([[0.7, 0.1 - 0.2j], [0.1 + 0.2j, 0.3]])
    measured = np.einsum("ki,kj->kij", kets, kets.conj()) if operators else kets
    with jax.enable_x64(False):
        value, _ = value_and_grad(problems.state_tomography(measured, COUNTS), state)
    p = np.einsum("ki,ij,kj->k", kets.conj(), state, kets).real
    np.testing.assert_allclose(value, -COUNTS @ np.log(p) / COUNTS.sum(), rtol=1e-5)


def test_a_rescaled_matrix_has_the_digest_that_stored_estimates_hold():
    matrix = np.float32(MATRIX * [[1e-15], [1], [1e12], [1]])
    problem = problems.mixture_weights(matrix, COUNTS)
    assert problem.args["likelihoods"].log_scale[0] < 0
    np.testing.assert_array_equal(_data.as_given(problem.args)["likelihoods"], matrix)


def test_the_derivative_in_traced_data_is_that_of_the_plain_objective():
    matrix = MATRIX * [[1e-100], [1], [1e100], [1]]
    grad = jax.jit(jax.grad(lambda m: problems.mixture_weights(m, COUNTS).value(X)))(matrix)
    np.testing.assert_allclose(grad, -np.outer(COUNTS / COUNTS.sum() / (matrix @ X), X))
