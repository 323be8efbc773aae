"""The applied problems against NumPy, closed forms and the statistics they stand for."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import entr, rel_entr
from sklearn.datasets import load_wine

import sgm_jax as sgm
from sgm_jax import problems

RNG = np.random.default_rng(0)
# Zero entries, a row of zeros that has no count, and a zero count on an ordinary row.
MATRIX = RNG.uniform(size=(6, 4)) * (RNG.uniform(size=(6, 4)) > 0.3)
MATRIX[0] = 0
COUNTS = np.array([0, 3, 0, 5, 1, 2])
SEEN = COUNTS > 0
FEATURES = RNG.normal(size=(4, 3)) * [1e-3, 1, 1e4]
CHANNEL = np.array([[0.5, 0.5, 0, 0], [0, 0.2, 0.8, 0], [1, 0, 0, 0], [0.1, 0.3, 0.6, 0]])
KETS = RNG.normal(size=(6, 2)) + 1j * RNG.normal(size=(6, 2))
OPERATORS = np.einsum("ki,kj->kij", KETS, KETS.conj())
STATE = np.array([[0.7, 0.1 - 0.2j], [0.1 + 0.2j, 0.3]])
X = np.array([0.1, 0.2, 0.3, 0.4])


def log_loss(p):
    return -COUNTS[SEEN] @ np.log(p[SEEN]) / COUNTS.sum()


ON_SIMPLEX = {
    "mixture_weights": ((MATRIX, COUNTS), lambda x: log_loss(MATRIX @ x)),
    "log_optimal_portfolio": ((MATRIX, COUNTS), lambda x: log_loss(MATRIX @ x)),
    "poisson_deconvolution": ((MATRIX, COUNTS), lambda x: log_loss(MATRIX / MATRIX.sum(0) @ x)),
    "d_optimal_design": ((FEATURES,), lambda x: -np.linalg.slogdet(FEATURES.T * x @ FEATURES)[1]),
    "channel_capacity": (
        (CHANNEL,),
        lambda x: -x @ rel_entr(CHANNEL, x @ CHANNEL).sum(1) / np.log(2),
    ),
}
ARRAYS = {name: case[0] for name, case in ON_SIMPLEX.items()} | {"state_tomography": (KETS, COUNTS)}


@jax.jit
def value_and_grad(problem, x):
    return jax.value_and_grad(problem.value)(x)


@pytest.mark.parametrize("name", ON_SIMPLEX)
def test_value_and_gradient_match_numpy_with_zeros_in_the_data(name):
    arrays, reference = ON_SIMPLEX[name]
    value, grad = value_and_grad(getattr(problems, name)(*arrays), X)
    np.testing.assert_allclose(value, reference(X), rtol=1e-12)
    slopes = [(reference(X + h) - reference(X - h)) / 2e-6 for h in 1e-6 * np.eye(4)]
    np.testing.assert_allclose(grad, slopes, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("name", ARRAYS)
def test_float32_stays_float32_and_traced_arrays_pass(name):
    factory, (first, *rest) = getattr(problems, name), ARRAYS[name]
    single = first.astype(np.complex64 if np.iscomplexobj(first) else np.float32)
    problem = factory(single, *rest)
    assert problem.x0.dtype == single.dtype
    assert all(jnp.finfo(a.dtype).bits == 32 for a in problem.args.values())
    traced = jax.jit(lambda *arrays: factory(*arrays).value(problem.x0))(single, *rest)
    assert traced.dtype == np.float32
    exact, _ = value_and_grad(factory(first, *rest), problem.x0.astype(first.dtype))
    np.testing.assert_allclose(traced, exact, rtol=1e-5)


@pytest.mark.parametrize("name", ARRAYS)
def test_raw_arrays_may_replace_args_and_new_data_does_not_recompile(name):
    factory, arrays = getattr(problems, name), ARRAYS[name]
    problem, others = factory(*arrays), [a[::-1] for a in arrays]
    names = factory.__code__.co_varnames[: len(arrays)]
    assert set(problem.args) == set(names)
    assert jax.tree.structure(factory(*others)) == jax.tree.structure(problem)
    x = X if name in ON_SIMPLEX else STATE
    replaced = jax.jit(problem.fun)(x, dict(zip(names, others, strict=True)))
    np.testing.assert_allclose(replaced, value_and_grad(factory(*others), x)[0], rtol=1e-12)


def test_poisson_recovers_the_source_when_columns_have_any_sum():
    kernel = np.array([[5, 0.1, 0], [1, 0.2, 0], [0, 0.05, 0]])
    counts = kernel @ [30, 200, 0]
    x = sgm.solve(problems.poisson_deconvolution(kernel, counts)).x
    np.testing.assert_allclose(counts.sum() * x[:2] / kernel.sum(0)[:2], [30, 200], rtol=1e-4)
    assert x[2] < 1e-8


@pytest.mark.parametrize("measured", [KETS, OPERATORS], ids=["kets", "operators"])
def test_tomography_is_the_plain_log_likelihood(measured):
    value, _ = value_and_grad(problems.state_tomography(measured, COUNTS), STATE)
    p = np.einsum("ki,ij,kj->k", KETS.conj(), STATE, KETS).real
    np.testing.assert_allclose(value, log_loss(p), rtol=1e-12)


def test_tomography_recovers_a_complex_state_from_three_bases():
    kets = np.array([[2**0.5, 0], [0, 2**0.5], [1, 1], [1, -1], [1, 1j], [1, -1j]]) / 2**0.5
    counts = 1000 * np.einsum("ki,ij,kj->k", kets.conj(), STATE, kets).real
    result = sgm.solve(problems.state_tomography(kets, counts), tol=1e-7)
    np.testing.assert_allclose(result.x, STATE, atol=1e-4)


def test_a_bootstrap_takes_integer_weights_with_zeros():
    """With disjoint components the answer is the counts' shares, and so on the boundary."""
    counts = np.random.default_rng(0).multinomial(6, [0.5, 0.3, 0.1, 0.1], size=12)
    assert (counts == 0).any(1).sum() >= 6
    unchecked = np.vstack([counts, [0, 0, 0, 0], [3, -1, 1, 1]])
    result = sgm.solve_batch(problems.mixture_weights(np.eye(4)), args={"weights": unchecked})
    assert result.alive.tolist() == [True] * 12 + [False] * 2
    np.testing.assert_allclose(result.x[:12], counts / 6, atol=1e-6)
    error = np.asarray(result.value[:12]) - entr(counts / 6).sum(1)
    assert np.all((error <= result.gap[:12]) & (result.gap[:12] < 1e-6))


def test_design_keeps_its_digits_in_float32_on_unscaled_features():
    wine = load_wine().data
    problem = problems.d_optimal_design(wine.astype(np.float32))
    value, grad = value_and_grad(problem, problem.x0)
    information = wine.T @ wine / len(wine)
    np.testing.assert_allclose(value, -np.linalg.slogdet(information)[1], atol=1e-5)
    leverage = np.sum(wine * np.linalg.solve(information, wine.T).T, 1)
    np.testing.assert_allclose(-grad, leverage, rtol=1e-5)


def test_a_singular_design_is_infinite():
    problem = problems.d_optimal_design([[1, 0], [0, 1]])
    assert problem.value([1, 0]) == np.inf


def test_an_output_that_underflows_leaves_the_gradient_finite():
    problem = problems.channel_capacity(np.array([[1, 0, 1e-30], [0, 1, 0]], np.float32))
    assert np.isfinite(value_and_grad(problem, np.array([1e-16, 1], np.float32))[1]).all()


@pytest.mark.parametrize(
    ("name", "arrays", "message"),
    [
        ("mixture_weights", ([1, 2],), r"likelihoods must be a matrix.*shape \(2,\)"),
        ("mixture_weights", (np.ones((0, 2)),), "likelihoods must be a matrix"),
        ("mixture_weights", ([[1, 2], [1]],), "likelihoods is a ragged list"),
        ("mixture_weights", ([[1, np.nan]],), r"likelihoods\[0, 1\] is nan"),
        ("mixture_weights", ([[-1, -2]],), "not their logs"),
        ("mixture_weights", ([[1j, 2]],), "likelihoods must be real"),
        ("mixture_weights", ("data.csv",), "likelihoods must hold numbers"),
        ("mixture_weights", (MATRIX,), "Row 0 of likelihoods is all zero"),
        ("mixture_weights", ([[1e-320, 0]],), "underflowed"),
        ("mixture_weights", (MATRIX, [1, 2]), "weights must be .* 6 rows.* has 2 entries"),
        ("mixture_weights", (MATRIX, 0 * COUNTS), "weights is all zero"),
        ("poisson_deconvolution", (MATRIX, -COUNTS), r"counts\[1\] is -3"),
        ("poisson_deconvolution", (MATRIX, COUNTS + 1), r"counts\[0\] is positive"),
        ("poisson_deconvolution", (MATRIX, None), "counts must hold numbers"),
        ("log_optimal_portfolio", ([[0.01, -0.02]],), "Add 1 to net returns"),
        ("d_optimal_design", ([[1, 2], [2, 4], [3, 6]],), "2 columns but rank 1"),
        ("d_optimal_design", (FEATURES.T,), "4 columns but rank 3"),
        ("channel_capacity", (CHANNEL.T,), "row 3 sums to 0.*transpose"),
        ("state_tomography", (np.ones((2, 2, 3)), [1, 1]), r"shape \(2, 2, 3\)"),
        ("state_tomography", ([np.eye(2), np.diag([1, -1])], [1, 1]), r"ments\[1\] is not"),
        ("state_tomography", ([[[1, 1], [0, 1]]], [1]), "not Hermitian"),
        ("state_tomography", ([[1, 0], [0, 0]], [1, 1]), "Row 1 of measurements is all zero"),
    ],
)
def test_bad_input_names_the_argument(name, arrays, message):
    with pytest.raises((TypeError, ValueError), match=message):
        getattr(problems, name)(*arrays)
