"""A user adds a set by writing one small class, in whichever style they like."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import quick
from numpy.testing import assert_allclose

import sgm_jax as sgm
from sgm_jax.sets import ConvexSet


class Cube(ConvexSet):
    """``abs(x) <= half``. Subclasses differ in how they come by their attributes."""

    half = 2

    def project(self, y):
        return jnp.clip(y, -self.half, self.half)

    def is_interior(self, x):
        return jnp.all(abs(x) < self.half)

    def linear_min(self, g):
        return -self.half * jnp.sign(g)

    def interior_point(self, like):
        return jnp.zeros(like.shape)


class Plain(Cube):
    def __init__(self, half, shape=(2,), entries=2, name="cube"):
        self.half, self.shape, self.entries, self.name = half, shape, entries, name

    def interior_point(self, like):
        return jnp.zeros(self.entries).reshape(self.shape) if self.name == "cube" else None


@dataclasses.dataclass(frozen=True)
class Frozen(Cube):
    half: float
    shape: tuple = dataclasses.field(default_factory=lambda: (2,))
    entries: int = 2
    name: str = "cube"

    def __post_init__(self):
        object.__setattr__(self, "half", np.asarray(self.half, float))

    interior_point = Plain.interior_point


@dataclasses.dataclass
class Unfrozen(Cube):
    half: float = 1.0


class Sampled(Cube):
    interior_point = ConvexSet.interior_point

    def sample(self, key, like):
        return jax.random.uniform(key, like.shape, minval=-self.half, maxval=self.half)


def barrier(x):
    """Its slope is infinite on the face ``x[0] = -2``, and its minimum is on ``x[1] = 2``."""
    return (x[0] + 2) * jnp.log(x[0] + 2) - x[1]


@pytest.mark.parametrize(
    "domain", [Plain(2), Plain(np.full(2, 2.0), entries=np.int64(2)), Frozen(2), Unfrozen(2.0)]
)
def test_every_style_of_class_is_a_pytree_that_keeps_float32(domain):
    def use(s, x):
        return s.project(x), s.interior_point(x), s.diameter(x), s.contains(x)

    p, middle, diameter, contains = quick.jit(use)(domain, np.float32([3, 1]))
    assert (p.tolist(), middle.tolist(), bool(contains)) == ([2, 1], [0, 0], False)
    assert_allclose(diameter, 32**0.5, rtol=1e-6)
    assert p.dtype == middle.dtype == diameter.dtype == np.float32
    with pytest.raises(AttributeError):
        domain.half = 3


def test_solve_certifies_its_answer_on_a_users_set():
    result = sgm.solve(sgm.Problem(barrier, Frozen(2), [-2, 0]), tol=1e-7)
    assert 0 <= result.value - (-1 / np.e - 2) <= result.gap <= 1e-7


def test_sample_serves_success_rate_and_stands_in_for_interior_point():
    assert quick.jit(lambda: Sampled().is_interior(Sampled().interior_point([0, 0])))()
    problem = sgm.Problem(barrier, Sampled(), [0, 0], f_star=-1 / np.e - 2)
    estimate = sgm.success_rate(
        problem, sgm.methods.normalized(), key=jax.random.key(0), trials=64, steps=300, tol=1e-2
    )
    assert estimate.success.count == 64


def test_a_users_methods_take_lists_and_keywords():
    assert Cube().project(y=[3, 1]).tolist() == [2, 1]


def test_the_default_diameter_spans_complex_and_real_leaves():
    class Discs(Cube):
        def linear_min(self, g):
            return jax.tree.map(lambda v: -jnp.sign(v), g)

    like = {"complex": np.zeros(2, complex), "real": np.zeros(())}
    assert_allclose(quick.jit(Discs().diameter)(like), 2 * 5**0.5)


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ({"linear_min": ConvexSet.linear_min}, "abstract method '?linear_min"),
        ({"interior_point": ConvexSet.interior_point}, r"Give it a method interior_point\(self"),
        ({"diameter": lambda self: 1.0}, r"Slip.diameter must take \(self, like\)"),
        ({"diameter": lambda self, like: like}, "Slip.diameter must return one number"),
        ({"is_interior": lambda self, x: abs(x) < 2}, "Slip.is_interior .* jnp.all"),
        ({"is_interior": lambda self, x: x.sum()}, "Slip.is_interior must return one boolean"),
        ({"linear_min": lambda self, g: -abs(g).sum()}, r"Slip.linear_min .* shape \(2,\)"),
        ({"project": lambda self, y: None}, "Slip.project must return a point"),
        ({"project": lambda self, y: y if y.max() < 2 else 0 * y}, "trace Slip.project.* `if`"),
        ({"project": lambda self, y: np.asarray(y)}, "trace Slip.project.* jax.numpy"),
    ],
)
def test_a_slip_gets_an_error_that_leads_to_the_fix(methods, message):
    with pytest.raises((TypeError, ValueError, NotImplementedError), match=message):
        sgm.solve(sgm.Problem(barrier, type("Slip", (Cube,), methods)(), [0, 0]))


def test_success_rate_says_how_to_do_without_sample():
    problem = sgm.Problem(barrier, Cube(), [0, 0])
    with pytest.raises(NotImplementedError, match="pass sampler="):
        sgm.success_rate(
            problem, sgm.methods.normalized(), key=jax.random.key(0), trials=8, steps=1, tol=1
        )
