"""A first call compiles nothing but its trial, and traces each part of that once."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

import sgm_jax as sgm
from sgm_jax import methods, sets
from sgm_jax._objective import _autodiff, _problem
from sgm_jax._solve._solve import make_trial
from sgm_jax._tracing._jaxprs import equations
from sgm_jax._trial._snapshot import snapshot

N = 23  # A size that no other test compiles for.
RAMP = np.arange(1.0, N + 1)
DIAMETERS = {
    "box": (sets.Box(0, RAMP), np.linalg.norm(RAMP)),
    "huge box": (sets.Box(0, 1e30), 1e30 * N**0.5),
    "tiny box": (sets.Box(0, 1e-30), 1e-30 * N**0.5),
    "orthant": (sets.Box(0, None), np.inf),
    "one point": (sets.Box(1, 1), 1),
    "ball": (sets.Ball(3, RAMP), 6),
    "balls": (sets.Ball(3, axis=0), 6),
    "l1 ball": (sets.L1Ball(2), 4),
    "simplex": (sets.Simplex(3), 3 * 2**0.5),
    "ellipsoid": (sets.Ellipsoid(RAMP, 4), 4),
    "product": (sets.Product(sets.Simplex()), 2**0.5),
}


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", DIAMETERS)
def test_a_problem_is_built_with_no_compilation(name, dtype, compilations):
    domain, diameter = DIAMETERS[name]
    problem = sgm.Problem(jnp.sum, domain, np.ones(N, dtype))
    snapshot(make_trial(problem, None, 10, None), None)
    assert not compilations
    assert_allclose(problem.radius, diameter, rtol=4 * np.finfo(dtype).eps)


def test_the_gallery_and_the_checks_compile_nothing(compilations):
    whole = jax.device_put(np.arange(N))
    x0 = sgm.Problem(jnp.sum, sets.Box(0, N), whole).x0
    assert_array_equal(x0, RAMP - 1, strict=True)
    assert sgm.problems.ellipse(4, 16, 64).radius == 4
    assert_array_equal(sgm.problems.entropy(N, 4).x0, np.full(N, 3.0), strict=True)
    assert sgm.problems.renegar(dtype=np.float32).x0.dtype == np.float32
    assert not compilations


def test_reading_a_batch_compiles_nothing(compilations):
    rows, codes = np.outer(RAMP, RAMP), np.arange(N, dtype=np.int32) % 2
    batch = sgm.Result(
        *jax.device_put([rows, RAMP, rows, rows, codes > 0, codes, codes, RAMP, RAMP])
    )
    converged = batch[batch.converged]
    assert isinstance(converged.x, jax.Array)
    assert_array_equal(converged.x, rows[1::2])
    assert (float(batch[-1].value), len(batch[2:5])) == (N, 3)
    assert not compilations


def test_a_study_of_drawn_problems_is_run_and_saved_with_no_program_of_xla(xla_compilations):
    def draw(key):
        target = jax.random.uniform(key, (N,), maxval=0.5)
        fun = lambda x: jnp.sum((x - target) ** 2)  # noqa: E731
        return sgm.Problem(fun, sets.Box(0, 1), np.zeros(N), f_star=0)

    key = jax.random.key(0)
    xla_compilations.clear()
    method = methods.strongly_convex(2, beta=lambda count: 0.5 + jnp.exp(-count) / 4)
    estimate = sgm.success_rate(draw, method, key=key, trials=10, steps=50, tol=1e-3)
    assert pickle.loads(pickle.dumps(estimate)).success.count == 10
    assert not xla_compilations


def trace_trial(problem, method=None):
    def run(trial):
        state = trial.init(trial.problem.x0, None)
        return trial.finish(trial.step(state, jnp.int32(0))[0])

    return jax.make_jaxpr(run)(snapshot(make_trial(problem, method, 10, 1e-6), None)).jaxpr


def test_auto_differentiates_the_objective_once_and_analyses_it_twice(monkeypatch):
    calls = []

    def counted(module, name):
        fn = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *a: calls.append(name) or fn(*a))

    counted(_autodiff, "value_and_grad")
    counted(_problem, "analyse")
    trace_trial(sgm.Problem(lambda x: jnp.max(abs(x - RAMP)), sets.Box(0, 1), RAMP / 50))
    assert sorted(calls) == ["analyse", "analyse", "value_and_grad"]


def halved(x):
    return lax.scan(lambda v, _: (jnp.cos(v) / 2, None), x, length=500)[0]


class Looped(sets.Box):
    def project(self, y):
        return super().project(y + 0 * halved(y))


@jax.custom_jvp
def looped_rule(x):
    return x


looped_rule.defjvps(lambda tangent, out, x: tangent * halved(x))


@pytest.mark.parametrize(
    ("fun", "domain"),
    [
        (lambda x: jnp.sum(abs(halved(x))), sets.Box(0, 1)),
        (lambda x: jnp.sum(looped_rule(x)), sets.Box(0, 1)),
        (lambda x: jnp.sum(abs(x)), Looped(0, 1)),
    ],
)
def test_no_loop_of_the_users_is_unrolled(fun, domain):
    jaxpr = trace_trial(sgm.Problem(fun, domain, np.full(2, 0.5)), methods.bundle())
    assert 0 < sum(eqn.primitive.name == "cos" for eqn in equations(jaxpr)) < 100
