"""What sets tell of their shape, `pull_inside`, `by_name`, and ``None`` as a bound."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import quick
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import brentq

from sgm_jax import sets
from sgm_jax.sets._start import enter

HUGE = np.finfo(float).max
X = np.array([0.5, 0.125, 0.375])


class Orthant(sets.ConvexSet):
    def project(self, y):
        return jnp.maximum(y, 0)

    def is_interior(self, x):
        return jnp.all(x > 0)

    def linear_min(self, g):
        return jnp.where(g < 0, jnp.inf, 0)

    def interior_point(self, like):
        return jnp.ones_like(like)

    def entrywise_bounds(self, like):
        return 0, np.inf


class Rounded(sets.Box):
    """Only the part of the box that is in the unit ball."""

    def project(self, y):
        return sets.Ball().project(super().project(y))


def test_one_method_gives_a_users_box_all_of_its_geometry():
    assert Orthant().has_flat_faces(X)
    assert_array_equal(Orthant().room_to_bounds(X), [X, [np.inf] * 3])
    assert_allclose(Orthant().pull_inside([-1, 0.5]), [0.01, 0.5])
    assert Orthant().fixed_entries(X) is None

    class Pinned(Orthant):
        def entrywise_bounds(self, like):
            return 0, np.array([1, 0, 1])

    assert_array_equal(Pinned().tangent_part(X, X), X * [1, 0, 1])


def test_a_subclass_keeps_its_parents_geometry_unless_it_has_its_own_projection():
    class Unit(sets.Box):
        def __init__(self):
            super().__init__(0, 1)

    assert Unit().has_flat_faces(X)
    assert Rounded(0, None).entrywise_bounds(X) is None
    assert not sets.Product([Rounded(0, None), None]).has_flat_faces([X, X])


def test_a_users_own_pull_inside_is_never_called():
    class Mine(Orthant):
        def pull_inside(self, x, amount):
            raise AssertionError

    domain = sets.Product({"a": Mine()})
    assert_allclose(domain.pull_inside({"a": np.array([-1, 0.5])})["a"], [0.01, 0.5])


def test_a_section_is_projected_in_a_diagonal_metric():
    weights, metric, y = np.array([1.0, 2, 3]), np.array([1, 0.1, 0.5]), np.array([0.9, 0.3, 0.4])
    domain = sets.BoxSection(0, 1, weights, 2)
    normal = metric * weights
    z, tangent = quick.jit(
        lambda v: (domain.retract_in_metric(v, metric), domain.tangent_part(v, metric))
    )(y)
    assert_allclose(z, y - normal * (weights @ y - 2) / (weights @ normal))
    assert_allclose(tangent, y - weights * (normal @ y) / (weights @ normal))


def test_a_diagonal_ellipsoid_is_projected_in_a_diagonal_metric():
    form, metric, y = np.array([1, 4, 30]), np.array([1, 1e-3, 1e-12]), np.array([3, -2, 1.1])
    domain = sets.Ellipsoid(form, 2, center=1)

    def retract(y):
        return domain.retract_in_metric(y, domain.usable_metric(metric), True)

    def nearest(y):
        def shrunk(t):
            return (y - 1) / (1 + t * form * metric)

        return 1 + shrunk(brentq(lambda t: form @ shrunk(t) ** 2 - 2, 0, 1e6, xtol=1e-14))

    z, tangent = quick.jit(lambda y: jax.jvp(retract, (y,), (X,)))(y)
    assert_allclose(z, nearest(y), atol=1e-13)
    assert_allclose(tangent, (nearest(y + 1e-6 * X) - nearest(y - 1e-6 * X)) / 2e-6, atol=1e-7)


@pytest.mark.parametrize("dtype", ["float64", "bfloat16"])
@pytest.mark.parametrize(
    ("domain", "deep", "edge", "room"),
    [
        (sets.Box(0, [1, None, 1e30]), X, [1, 0, 0], lambda x: min(1 - x[0], *x)),
        (sets.Simplex(), X, [1, 0, 0], min),
        (sets.Ball(), X, [1, 0, 0], lambda x: 1 - np.linalg.norm(x)),
    ],
)
def test_pull_inside_moves_only_what_is_near_the_boundary(domain, deep, edge, room, dtype):
    def pulled(x):
        return np.asarray(domain.pull_inside(np.asarray(x, jnp.dtype(dtype))), float)

    assert_array_equal(pulled(deep), deep)
    for start in (edge, [3, -1e-3, -1e-3], np.add(edge, [-2e-9, 1e-9, 1e-9])):
        x = pulled(start)
        assert room(x) > 2e-3
        assert abs(x - edge).max() < 0.03
        assert_array_equal(pulled(x), x)


@pytest.mark.parametrize("domain", [sets.PSDCone(), sets.Spectraplex(2)], ids=repr)
def test_pull_inside_lifts_the_least_eigenvalue(domain):
    deep, edge = np.array([[1, 0.5], [0.5, 1]]), np.ones((2, 2))
    pull = quick.jit(jax.vmap(domain.pull_inside))
    kept, *moved = pull(np.array([deep, edge, 1.5 * edge - np.eye(2)]))
    assert_array_equal(kept, deep)
    assert_allclose(np.linalg.eigvalsh(moved), [[0.01, 1.99]] * 2, atol=0.011)
    assert np.linalg.eigvalsh(moved).min() > 5e-3


def test_a_huge_bound_moves_a_start_no_more_than_an_infinite_one():
    start = quick.jit(lambda upper: enter(sets.Box(0, upper), jnp.array([0.0, 0, 5]))[0])
    for upper in (1e12, HUGE):
        assert_allclose(start(np.array([1, upper, upper])), [5e-7, 1e-6, 5 + 6e-6])
    assert_allclose(start(np.array([1, 1e6, 10])), [5e-7, 0.5, 5])


def test_none_is_no_bound():
    y = np.array([-9.0, 9.0])
    assert_array_equal(sets.Box(0, None).project(y), [0, 9])
    assert_array_equal(sets.Box([None, 0], np.array([1, None])).project(y), y)
    assert_array_equal(sets.Box({"a": None, "b": 0}, 1).project({"a": y, "b": y})["a"], [-9, 1])
    assert sets.BoxSection([0, None], None).lower.tolist() == [0, -np.inf]


PARAMS = {"encoder": [{"kernel": X, "bias": X}, {"deep": {"kernel": X}}], "mix": X, "act": jnp.tanh}


def test_by_name_gives_each_named_leaf_its_own_set():
    box, simplex = sets.Box(0, None), sets.Simplex()
    domain = sets.by_name(PARAMS, {"encoder/*/kernel": box, "[am]*": simplex})
    encoder = [{"kernel": box, "bias": None}, {"deep": {"kernel": box}}]
    assert domain.sets == {"encoder": encoder, "mix": simplex, "act": None}
    pulled = domain.pull_inside(PARAMS)
    assert pulled["act"] is jnp.tanh
    assert pulled["encoder"][0]["bias"] is X


@pytest.mark.parametrize(
    ("patterns", "error", "message"),
    [
        ({"mixx": sets.Ball()}, ValueError, "'mixx' matches no leaf.*nearest paths are 'mix'"),
        ({"kernel": sets.Ball()}, ValueError, "'encoder/0/kernel', 'encoder/1/deep/kernel'"),
        ({"mix": sets.Ball(), "m*": sets.Simplex()}, ValueError, "'mix' matches both"),
        ({"mix": sets.Simplex}, TypeError, r"sets\['mix'\] must be a set"),
        (sets.Simplex(), TypeError, "dict from a pattern"),
    ],
)
def test_by_name_refuses(patterns, error, message):
    with pytest.raises(error, match=message):
        sets.by_name(PARAMS, patterns)


def test_a_product_that_does_not_fit_names_the_paths():
    with pytest.raises(ValueError, match=r"nothing for 'b/0', 'b/1'.*by_name"):
        sets.Product({"a": sets.Ball()}).project({"a": X, "b": [X, X]})
    with pytest.raises(ValueError, match=r"set for 'bb'.*nearest paths are 'b'"):
        sets.Product({"a": None, "bb": sets.Ball()}).project({"a": X, "b": X})
