"""A call computes with what the user's functions close over at that call."""

import dataclasses
import gc
import weakref

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

import sgm_jax as sgm
from sgm_jax import methods, oracles, sets

KEY = jax.random.key(0)
TARGET = np.array([0.5, 0.5])
HALF = 1.0
# On sum((x - y)**2), its first step lands on y.
NEWTON = methods.strongly_convex(2.0, beta=1.0)


def land(fun, **fields):
    problem = sgm.Problem(fun, sets.Box(-9, 9), [0.0, 0.0], **fields)
    return sgm.solve(problem, NEWTON, steps=1).x


def test_a_rebound_scalar_is_seen_and_compiles_nothing(compilations):
    def risk(x):
        return gamma * jnp.sum(x * x) - x[0]

    found, compiled = [], []
    for gamma in (1, 5, 25):
        problem = sgm.Problem(risk, sets.Simplex(), [0.9, 0.1])
        newton = methods.strongly_convex(2 * gamma, beta=1.0)
        found.append(np.asarray(sgm.solve(problem, newton, steps=1).x)[0])
        compiled.append(len(compilations))
    assert_allclose(found, [0.75, 0.55, 0.51], atol=1e-6)
    assert compiled[0] == compiled[-1]
    assert problem.fun is risk


@dataclasses.dataclass
class Model:  # It is unhashable, and == raises.
    y: np.ndarray

    def loss(self, x):
        return jnp.sum((x - self.y) ** 2)

    __call__ = loss


class Module(eqx.Module):
    y: jax.Array
    total: object = jnp.sum

    def __call__(self, x):
        return self.total((x - self.y) ** 2)


def to_target(x):
    return jnp.sum((x - TARGET) ** 2)


def spellings(y):
    """Objectives whose minimizer is ``y``. Those that outlive a call are changed in place."""
    MODEL.y, TARGET[:] = np.array(y), y
    yield from (MODEL.loss, MODEL, to_target, Module(jnp.array(y)))
    yield jax.tree_util.Partial(lambda y, x: jnp.sum((x - y) ** 2), np.array(y))
    yield jax.jit(lambda x: jnp.sum((x - np.array(y)) ** 2))


MODEL = Model(TARGET.copy())


def test_every_spelling_of_a_closure_is_current_and_shares_one_program(compilations):
    land(Model(np.zeros(2)))
    jnp.array([0.0, 0.0])
    compilations.clear()
    for y in [(0.8, 0.2), (0.1, 0.9)]:
        assert_allclose([land(fun) for fun in spellings(y)], [y] * 6)
    assert not compilations


def test_140_fresh_lambdas_compile_once_and_are_not_kept(compilations):
    def fresh(c):
        y = np.array([c, -c])
        return lambda x: jnp.sum((x - y) ** 2)

    land(fresh(0.0))
    compilations.clear()
    alive = []
    for c in np.linspace(1, 2, 140):
        fun = fresh(c)
        assert_allclose(land(fun), [c, -c])
        alive.append(weakref.ref(fun))
    del fun
    gc.collect()
    assert not compilations
    assert not any(ref() for ref in alive)


def test_closed_over_tracers_work_under_jit_vmap_and_jvp():
    def answer(y):
        return land(lambda x: jnp.sum((x - y) ** 2))

    @jax.jit
    def transformed(rows):
        return jax.vmap(answer)(rows), jax.jvp(answer, (rows[0],), (rows[1],))[1]

    rows = np.array([[0.1, 0.2], [0.3, 0.4]])
    points, tangent = transformed(rows)
    assert_allclose(points, rows)
    assert_allclose(tangent, rows[1])


def test_a_batch_sees_a_new_subgradient_test_schedule_and_rule():
    now = {}
    problem = sgm.Problem(
        lambda x, a: now["slope"] * jnp.sum(a) * x,
        sets.Box(-9, 9),
        0.0,
        args=np.ones(5),
        subgradient=lambda x, a: now["slope"] * jnp.sum(a),
        has_subgradient=lambda x: x < now["edge"],
    )
    now["beta"] = 1.0
    method = methods.custom(lambda s, norm, radius: now["alpha"], beta=lambda count: now["beta"])
    for slope, alpha, beta, edge in [(1.0, 0.5, 0.5, 5.0), (3.0, 0.2, 0.25, 0.5)]:
        now.update(slope=slope, alpha=alpha, beta=beta, edge=edge)
        # The rows have another shape than the problem's own args.
        result = sgm.solve_batch(problem, method, x0=[0.0, 1.0], args=np.ones((2, 3)), steps=1)
        assert_allclose(result.x[0], -3 * slope * alpha * beta)
        assert_allclose(result.value[0], 3 * slope * result.x[0])
        assert result.alive.tolist() == [True, edge > 1]


def test_success_rate_sees_a_new_sampler_and_oracle():
    now = {}
    problem = sgm.Problem(
        jnp.abs, sets.Box(-1, 1), 0.5, f_star=0, oracle=lambda x, key: now["slope"] + 0 * x
    )

    def sampler(key):
        return now["start"]

    def counts(**values):
        now.update(values)
        options = {"key": KEY, "trials": 4, "steps": 1, "tol": 0.1, "sampler": sampler}
        estimate = sgm.success_rate(problem, methods.normalized(), **options)
        return estimate.survival.count, estimate.success.count

    assert counts(start=0.05, slope=1.0) == (4, 4)
    assert counts(start=0.5) == (4, 0)
    assert counts(start=0.05, slope=np.nan) == (0, 0)


def test_a_minibatch_sees_a_new_objective():
    def loss(x, rows):
        return jnp.mean((x - shift * rows) ** 2)

    problem = sgm.Problem(loss, sets.Box(-9, 9), 0.0, args=np.ones(7), oracle=oracles.minibatch(2))
    for shift in (2.0, 3.0):
        assert_allclose(sgm.solve(problem, NEWTON, steps=1, key=KEY).x_last, shift)


class Cube(sets.ConvexSet):
    def __init__(self, scale):
        self.scale = scale

    def project(self, y):
        return jnp.clip(y, -self.scale(HALF), self.scale(HALF))

    def is_interior(self, x):
        return jnp.all(abs(x) < self.scale(HALF))

    def linear_min(self, g):
        return -self.scale(HALF) * jnp.sign(g)

    def interior_point(self, like):
        return jnp.zeros_like(like)


def test_a_users_set_is_current_and_so_is_its_diameter(compilations, monkeypatch):
    def make():
        domain = sets.Product({"a": Cube(lambda half: factor * half)})
        return sgm.Problem(lambda x: -x["a"], domain, {"a": 0.0})

    def first_step(problem):
        result = sgm.solve(problem, methods.normalized(), steps=1, history=True)
        return float(result.x["a"]), np.asarray(result.history.alpha)[0]

    factor = 1.0
    problem = make()
    assert first_step(problem) == (0.5, 2)
    compilations.clear()
    assert first_step(make()) == (0.5, 2)
    assert not compilations
    factor = 2.0
    monkeypatch.setitem(globals(), "HALF", 3.0)
    assert first_step(problem) == (3, 12)
