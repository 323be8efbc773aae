"""Every entry point works under JAX's strict modes, which still hold for the user's objective."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import sparse

import sgm_jax as sgm
from sgm_jax import methods, problems, sets
from sgm_jax._engine import _cores

KEY, TARGET = jax.random.key(0), np.array([0.5, 0.3, 0.4])
NEAREST = TARGET - 0.2 / 3
MATRIX = np.array([[0.5, 0.5], [0.2, 0.8], [1, 0]])


@contextlib.contextmanager
def strict():
    with (
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
        jax.transfer_guard("disallow"),
    ):
        yield


def distance(x, a):
    return jnp.sum((x - a) ** 2)


def nearest(fun=distance, **options):
    return sgm.Problem(fun, sets.Simplex(), [1, 0, 0], args=TARGET, **options)


def test_solve_and_solve_batch():
    with strict():
        rule = methods.strongly_convex(2, beta=lambda count: 0.5)
        single = sgm.solve(nearest(), rule)
        assert single.message == sgm.Status.FINISHED.message
        batch = sgm.solve_batch(nearest(), rule, args=[TARGET, TARGET[::-1]])
    np.testing.assert_allclose(single.x, NEAREST, atol=1e-4)
    np.testing.assert_allclose(batch.x, [NEAREST, NEAREST[::-1]], atol=1e-4)


def test_success_rate_with_the_modes_set_for_every_thread(monkeypatch):
    monkeypatch.setattr(_cores, "THREADED_WORK", 0)
    options = {"key": KEY, "trials": 5001, "steps": 100, "tol": 3.7e-3}
    expected = sgm.success_rate(problems.renegar(), methods.normalized(0.1), **options)
    try:
        jax.config.update("jax_numpy_dtype_promotion", "strict")
        jax.config.update("jax_transfer_guard", "disallow")
        estimate = sgm.success_rate(problems.renegar(), methods.normalized(0.1), **options)
    finally:
        jax.config.update("jax_numpy_dtype_promotion", "standard")
        jax.config.update("jax_transfer_guard", "allow")
    assert 0 < estimate.success.count == expected.success.count < 5001


def test_the_users_objective_is_still_checked():
    mixed = nearest(lambda x, a: jnp.sum(x * jnp.arange(3)))
    with strict(), pytest.raises(ValueError, match="no available implicit dtype promotion"):
        sgm.solve(mixed)
    assert jax.numpy_dtype_promotion.value == "standard"


@pytest.mark.parametrize(
    "make",
    [
        lambda: problems.mixture_weights(MATRIX, [1, 2, 3]),
        lambda: problems.mixture_weights(MATRIX, log=True),
        lambda: problems.poisson_deconvolution(sparse.csr_array(MATRIX), [1, 2, 3]),
        lambda: problems.log_optimal_portfolio(MATRIX),
        lambda: problems.d_optimal_design(MATRIX),
        lambda: problems.channel_capacity(MATRIX),
        lambda: problems.state_tomography(MATRIX * 1j, [1, 2, 3]),
        problems.ellipse,
        problems.entropy,
    ],
)
def test_the_gallery_is_built_and_traced(make):
    with strict():
        problem = make()
        value = jax.eval_shape(problem.value, problem.x0)
    assert (value.shape, value.dtype) == ((), np.float64)


def test_every_method_of_every_set_is_an_entry_point():
    kinds = [kind for name in sets.__all__ if isinstance(kind := getattr(sets, name), type)]
    for kind in kinds:
        for name in ("project", "contains", "sample", "diameter", "linear_min", "nudge"):
            assert getattr(kind, name).__code__ is sgm.solve.__code__, (kind, name)
    with strict():
        projected = sets.Box(0, [1, 2]).project([-1, 3])
    np.testing.assert_array_equal(projected, [0, 2])


@pytest.mark.parametrize(
    "make",
    [
        lambda domain: sgm.glide(domain, optax.constant_schedule(0.5)),
        lambda domain: sgm.optimizer(domain, average=True),
        lambda domain: sgm.constrain(optax.sgd(0.1), domain),
    ],
)
def test_the_optax_wrappers(make):
    params, grads = jnp.array([0.5, 0.5]), jnp.array([0.25, -0.25])

    def first_update():
        opt = make(sets.Box(0, 1))
        return opt.update(grads, opt.init(params), params)[0]

    with strict():
        update = first_update()
    np.testing.assert_array_equal(update, first_update())
    assert np.all(update != 0)
