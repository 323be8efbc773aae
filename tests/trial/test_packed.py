"""A point with many small leaves runs as one vector, and gives what its leaves would."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sgm_jax as sgm
from sgm_jax import methods, oracles, sets
from sgm_jax._solve._solve import make_trial
from sgm_jax._tracing._jaxprs import equations
from sgm_jax._trial._snapshot import snapshot
from sgm_jax._util import _packing, _tree
from sgm_jax._util._inlining import inlined
from sgm_jax.sets import _packed

SHAPES = {"a": (2, 2), "b": (3, 3), "c": (2, 2), "d": (2, 2), "e": (3, 3), "f": (2, 2)}
RANDOM = np.random.default_rng(0)
LIKE = {name: np.eye(shape[0]) / shape[0] for name, shape in SHAPES.items()}
SIZE = _tree.size(LIKE)


def drawn(low=0.0):
    return {name: low + RANDOM.random(shape) for name, shape in SHAPES.items()}


def each(*values):
    return dict(zip(SHAPES, values, strict=True))


class Scaled(sets.ConvexSet):
    """A cube whose size is hidden in a function."""

    def __init__(self, size):
        self.size = size

    def project(self, y):
        return jax.tree.map(lambda v: jnp.clip(v, -self.size(), self.size()), y)

    def is_interior(self, x):
        return _tree.every(jax.tree.map(lambda v: abs(v) < self.size(), x))

    def linear_min(self, g):
        return jax.tree.map(lambda v: -self.size() * jnp.sign(v), g)

    def sample(self, key, like):
        return sets.Box(-self.size(), self.size()).sample(key, like)


BALLS = [sets.Ball(radius, center) for radius, center in [(1, 0.1), (2, 0.2), (3, 0.3)]]
DOMAINS = {
    "box": sets.Box(-1, drawn(1)),
    "ball": sets.Ball(2, drawn()),
    "l1 ball": sets.L1Ball(2),
    "balls": sets.Ball(each(1, 2, 3, 4, 5, 6), 0.1, axis=0),
    "simplex": sets.Simplex(3),
    "simplices": sets.Simplex(each(1, 2, 3, 4, 5, 6), axis=-1),
    "ellipsoid": sets.Ellipsoid(drawn(1), 2, drawn()),
    "section": sets.BoxSection(0, drawn(1), drawn(1), 5),
    "spectraplex": sets.Spectraplex(2),
    "product": sets.Product(
        each(BALLS[0], sets.Box(0, 1), BALLS[1], sets.Box(-2, np.ones(2)), sets.Simplex(), BALLS[2])
    ),
    "own set": Scaled(lambda: 2.0),
    "own sets": sets.Product(each(*(Scaled(lambda i=i: i + 1.0) for i in range(6)))),
}
FREE = sets.Product(each(None, sets.Box(0.5, 0.5), BALLS[0], None, sets.Box(0, None), BALLS[1]))
POLYTOPE = sets.Polytope(A_ub=RANDOM.random((2, SIZE)), b_ub=[3, 4], lower=0, upper=1)
TARGET = drawn()


def distance(x):
    return sum(jnp.sum((x[name] - 3 * TARGET[name]) ** 2) for name in x)


def both_ways(fn, monkeypatch):
    packed = fn()
    monkeypatch.setattr(_packing, "_MANY", 100)
    jax.clear_caches()
    return packed, fn()


def assert_alike(got, wanted, **tolerance):
    assert jax.tree.structure(got) == jax.tree.structure(wanted)
    for a, b in zip(*map(jax.tree.leaves, (got, wanted)), strict=True):
        assert_allclose(a, b, strict=True, **tolerance)


@pytest.mark.parametrize("name", [*DOMAINS, "free", "polytope"])
def test_a_packed_set_is_the_same_set(name):
    domain = (DOMAINS | {"free": FREE, "polytope": POLYTOPE})[name]
    y = jax.tree.map(lambda v: 4 * (v + v.T) - 3, drawn())

    def facts(domain, y):
        z = domain.project(y)
        points = z, domain.nudge(z), domain.linear_min(y)
        return points, (domain.is_interior(points[1]), domain.contains(y), domain.diameter(y))

    def of_vector(domain, y):
        flat, layout = _packed.pack(domain, y)
        points, numbers = facts(flat, layout.pack(y))
        return tuple(map(layout.unpack, points)), numbers

    got, wanted = jax.jit(lambda *a: (inlined(of_vector)(*a), facts(*a)))(domain, y)
    assert_alike(got, wanted, rtol=1e-11, atol=1e-11)


@pytest.mark.parametrize(
    "name", ["box", "balls", "simplices", "spectraplex", "product", "own sets"]
)
def test_a_trial_draws_the_start_that_the_set_does(name):
    def sample(domain, key):
        return domain.sample(key, LIKE)

    both = jax.jit(lambda *a: (inlined(sample)(*a), sample(*a)))
    assert_alike(*both(DOMAINS[name], jax.random.key(1)), rtol=1e-13, atol=1e-15)


@pytest.mark.parametrize("oracle", [None, oracles.additive_noise(0.5)])
def test_a_rule_keeps_its_iterates_and_its_noise(oracle, monkeypatch):
    x0 = FREE.project(LIKE)
    problem = sgm.Problem(distance, FREE, x0, radius=2, oracle=oracle)

    def run():
        method, key = methods.normalized(methods.search([0.3, 0.6]) if oracle is None else 0.5), 2
        return sgm.solve(problem, method, steps=5, history=True, key=jax.random.key(key))

    packed, plain = both_ways(run, monkeypatch)
    assert_alike(packed, plain, rtol=1e-11, atol=1e-14)
    assert_array_equal(packed.x["b"], 0.5)


@pytest.mark.parametrize("name", ["product", "spectraplex"])
def test_auto_certifies_the_projection(name):
    domain = DOMAINS[name]
    result = sgm.solve(sgm.Problem(distance, domain, domain.interior_point(LIKE)), tol=1e-9)
    nearest = jax.jit(domain.project)(jax.tree.map(lambda v: 3 * v, TARGET))
    assert result.converged
    assert_alike(result.x, nearest, atol=1e-4)


def test_a_solution_has_its_derivative():
    def total(upper):
        fun = lambda x: sum(jnp.sum(abs(v - 5)) for v in x)  # noqa: E731
        return sgm.solve(sgm.Problem(fun, sets.Box(0, upper), [np.ones(2)] * 5), tol=1e-9).value

    assert_allclose(jax.value_and_grad(total)(2.0), (30, -10), rtol=1e-7)


@pytest.mark.parametrize("dtypes", [["float32"] * 4, ["bfloat16"] * 4, ["float32", "float64"] * 2])
def test_leaves_keep_their_dtypes(dtypes):
    x0 = [jnp.full(i, 0.5, dtype) for i, dtype in enumerate(dtypes)]
    problem = sgm.Problem(lambda x: sum(map(jnp.sum, x)), sets.Box(0, 1), x0)
    result = sgm.solve(problem, methods.normalized(), steps=20)
    assert jax.tree.map(jax.typeof, result.x) == jax.tree.map(jax.typeof, x0)
    assert result.value < 1e-2


@pytest.mark.parametrize(("method", "most"), [(methods.normalized(), 40), (methods.auto(), 80)])
@pytest.mark.parametrize("factors", [None, [sets.Box(0, 1), sets.Simplex(), sets.Ball()]])
def test_another_leaf_adds_few_equations(factors, method, most):
    def count(leaves):
        domain = sets.Ball(9) if factors is None else sets.Product(factors * (leaves // 3))
        problem = sgm.Problem(lambda x: sum(v[0] for v in x), domain, [np.full(2, 0.5)] * leaves)

        def run(trial):
            return trial.step(trial.init(trial.problem.x0, None), jnp.int32(0))

        traced = jax.make_jaxpr(run)(snapshot(make_trial(problem, method, 10, None), None))
        return len(list(equations(traced.jaxpr)))

    assert count(24) - count(12) <= 12 * most
