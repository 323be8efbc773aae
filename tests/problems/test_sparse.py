"""Sparse matrices give the answers of dense ones, and are never made dense."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import sparse as jsparse
from scipy import sparse

import sgm_jax as sgm
from sgm_jax import problems
from sgm_jax._solve import _rows
from sgm_jax._tracing import _jaxprs

DENSE = np.array([[0.5, 0.5, 0], [0, 0.2, 0.8], [1, 0, 0], [0.1, 0.3, 0.6]])
COUNTS, X = np.array([3, 1, 0, 5]), np.array([0.2, 0.3, 0.5])
RULE = sgm.methods.normalized()
FORMATS = [
    getattr(sparse, f"{name}_{kind}")
    for name in ("bsr", "coo", "csc", "csr", "dia", "dok", "lil")
    for kind in ("matrix", "array")
]
GALLERY = {
    "mixture_weights": ((COUNTS,), X),
    "log_optimal_portfolio": ((COUNTS,), X),
    "poisson_deconvolution": ((COUNTS,), X),
    "channel_capacity": ((), np.array([0.1, 0.2, 0.3, 0.4])),
    "d_optimal_design": ((), np.array([0.1, 0.2, 0.3, 0.4])),
    "state_tomography": ((COUNTS,), np.diag(X) + 0.05),
}

value_and_grad = jax.jit(lambda problem, x: jax.value_and_grad(problem.value)(x))


def residual(x, args):
    matrix, target = args
    return jnp.mean((matrix @ x - target) ** 2)


def least_squares(matrix, **options):
    args = (matrix, DENSE @ X)
    return sgm.Problem(residual, sgm.sets.Box(0, 1), np.full(3, 0.9), args=args, **options)


def repeated_and_padded(dense):
    """Each entry as two halves, and one more beyond the shape, as JAX pads."""
    indices = np.vstack([np.argwhere(dense), np.argwhere(dense), [dense.shape]])
    values = np.r_[dense[dense != 0] / 2, dense[dense != 0] / 2, 7]
    return jsparse.BCOO((jnp.asarray(values), jnp.asarray(indices)), shape=dense.shape)


def bcsr(dense):
    return jsparse.BCSR.from_scipy_sparse(sparse.csr_array(dense))


@pytest.mark.parametrize("make", [*FORMATS, bcsr, repeated_and_padded])
def test_every_format_enters_as_a_bcoo(make):
    in_gallery = problems.mixture_weights(make(DENSE)).args["likelihoods"]
    assert in_gallery.nse == np.count_nonzero(DENSE)
    for matrix in (least_squares(make(DENSE)).args[0], in_gallery):
        assert isinstance(matrix, jsparse.BCOO)
        np.testing.assert_array_equal(matrix.todense(), DENSE)


@pytest.mark.parametrize("name", GALLERY)
def test_the_gallery_has_the_values_and_gradients_of_dense_data(name):
    factory, (rest, x) = getattr(problems, name), GALLERY[name]
    dense = value_and_grad(factory(DENSE, *rest), x)
    traced = jax.jit(lambda matrix: value_and_grad(factory(matrix, *rest), x))
    for got in (
        value_and_grad(factory(sparse.csc_array(DENSE), *rest), x),
        traced(repeated_and_padded(DENSE)),
    ):
        np.testing.assert_allclose(got[0], dense[0], rtol=1e-12)
        np.testing.assert_allclose(got[1], dense[1], rtol=1e-12)


@pytest.mark.parametrize("name", GALLERY)
def test_no_array_of_the_gallery_outgrows_the_entries(name):
    rows, columns = 5000, 50
    matrix = sparse.csr_array((np.ones(rows), (np.arange(rows), np.arange(rows) % columns)))
    problem = getattr(problems, name)(matrix, *[np.ones(rows)] * len(GALLERY[name][0]))
    traced = jax.make_jaxpr(value_and_grad)(problem, problem.x0)
    sizes = [v.aval.size for eqn in _jaxprs.equations(traced.jaxpr) for v in eqn.outvars]
    assert max(sizes) <= 2 * rows


def test_a_matrix_too_large_to_be_dense_is_solved_singly_and_in_a_batch():
    n = 10**5
    weights = np.random.default_rng(0).uniform(1, 2, (2, n))
    problem = problems.mixture_weights(sparse.eye_array(n), weights[0])
    shares = weights / weights.sum(1, keepdims=True)
    np.testing.assert_allclose(sgm.solve(problem, tol=1e-7).x, shares[0], rtol=1e-3)
    batch = sgm.solve_batch(problem, RULE, x0=shares, args={"weights": weights}, steps=0)
    np.testing.assert_allclose(batch.value, -np.sum(shares * np.log(shares), 1))


def test_sparse_args_in_a_batch_with_a_matrix_for_each_trial():
    matrices = [DENSE, DENSE * (DENSE > 0.25), np.eye(4, 3)]
    args = ([sparse.csr_matrix(m) for m in matrices], None)
    result = sgm.solve_batch(least_squares(sparse.coo_array(DENSE)), RULE, args=args, steps=20)
    dense = sgm.solve_batch(least_squares(DENSE), RULE, args=(np.array(matrices), None), steps=20)
    np.testing.assert_allclose(result.x, dense.x, rtol=1e-9)


@pytest.mark.parametrize(
    "stack",
    [
        lambda ms: [sparse.lil_array(m) for m in ms],
        lambda ms: sparse.coo_array(ms),
        lambda ms: jsparse.BCOO.fromdense(ms, n_batch=1),
    ],
)
def test_raw_sparse_rows_of_any_scale_replace_the_gallerys_matrix(stack):
    matrices = np.array([DENSE * [[1e-200], [1], [1], [1e200]], DENSE * (DENSE > 0.15)])
    problem = problems.mixture_weights(sparse.csr_array(DENSE), COUNTS)
    _, rows, _ = _rows.check(problem, None, {"likelihoods": stack(matrices)})
    values = jax.jit(jax.vmap(lambda own: problem.fun(X, problem.args | own)))(rows)
    np.testing.assert_allclose(values, -np.log(matrices @ X) @ COUNTS / COUNTS.sum())


def test_success_rates_are_those_of_dense_data():
    options = {"key": jax.random.key(0), "trials": 200, "steps": 20, "tol": 3e-4}
    dense, thin = (
        sgm.success_rate(least_squares(m, f_star=0.0), RULE, **options).success.count
        for m in (DENSE, sparse.csr_array(DENSE))
    )
    assert 0 < thin == dense < 200


def test_a_minibatch_draws_rows_and_not_entries():
    oracle, key = sgm.oracles.minibatch(6), jax.random.key(0)
    dense, thin = (
        sgm.solve(least_squares(m, oracle=oracle), key=key, steps=5).x
        for m in (DENSE, repeated_and_padded(DENSE))
    )
    np.testing.assert_allclose(thin, dense, rtol=1e-12)


def test_products_on_either_side_are_those_of_the_dense_matrix():
    def products(m):
        other = jnp.arange(12.0).reshape(3, 4)
        return m @ other, other @ m, m.T @ other[0], other[0] @ m, m.sum(0) @ X, (m * m) @ X

    matrix = least_squares(sparse.csr_array(DENSE)).args[0]
    for got, expected in zip(*map(jax.jit(products), (matrix, DENSE)), strict=True):
        np.testing.assert_allclose(got, expected)


def test_the_star_of_an_older_scipy_matrix_is_not_taken_entry_by_entry():
    matrix = least_squares(sparse.csr_matrix(DENSE)).args[0]
    np.testing.assert_allclose((2 * matrix).todense(), 2 * DENSE)
    with pytest.raises(TypeError, match="Write A @ x"):
        matrix * X


def test_a_bad_entry_is_named_by_its_row_and_column():
    with pytest.raises(ValueError, match=r"kernel\[1, 2\] is -0.8"):
        problems.poisson_deconvolution(sparse.csr_array(DENSE * [1, 1, -1]), COUNTS)
    with pytest.raises(ValueError, match="Row 2 of returns is all zero"):
        problems.log_optimal_portfolio(sparse.csr_array(DENSE * [0, 1, 1]))
