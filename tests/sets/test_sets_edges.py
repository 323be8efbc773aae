"""Inputs that projections commonly get wrong, long vectors, open sets and bad input."""

import chex
import geometry
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import quick
from numpy.testing import assert_allclose, assert_array_equal

import sgm_jax as sgm
from sgm_jax.sets import (
    Ball,
    Box,
    BoxSection,
    Ellipsoid,
    L1Ball,
    Product,
    PSDCone,
    Simplex,
    Spectraplex,
)

INF = np.inf
project = jax.jit(lambda domain, y: domain.project(y))
linear_min = quick.jit(lambda domain, g: domain.linear_min(g))


@pytest.mark.parametrize(
    ("domain", "y", "expected"),
    [
        (Simplex(), [1e7, 1e7 + 1], [0, 1]),
        (Simplex(), [-3e38, 3e38], [0, 1]),
        (Simplex(), [-INF, 0.25], [0, 1]),
        (Simplex(), [10000.125, 10000.25, 10000.375], [5 / 24, 8 / 24, 11 / 24]),
        (Simplex(3), [-7], [3]),
        (BoxSection(0, INF), [1e7, 1e7 + 1, 0], [0, 1, 0]),
        (BoxSection(0, INF), [0.5, 0.2, 0.1], [17 / 30, 8 / 30, 5 / 30]),
        (BoxSection(-INF, INF), [1, 2, 4], [-1, 0, 2]),
        (BoxSection(0, 1, 1e-30, 1e-30), [0.5, 0.2, 0.1], [17 / 30, 8 / 30, 5 / 30]),
        (BoxSection(-1, 1, total=0), [5, 5, 5], [0, 0, 0]),
        (Ball(), [3e19, 4e19], [0.6, 0.8]),
        (Ball(), [2.4e38, 3.2e38], [0.6, 0.8]),
        (Ball(1e20), [3, 4], [3, 4]),
        (Ball(1e-30), [3e-25, 4e-25], [6e-31, 8e-31]),
        (L1Ball(), [1e7, -1e7 - 1], [0, -1]),
        (Ellipsoid([1, 1]), [3e19, 4e19], [0.6, 0.8]),
        (Ellipsoid([1, 4], 1e38), [3, 4], [3, 4]),
        (Ellipsoid([1, 1e8]), [3, 0], [1, 0]),
        (Spectraplex(), [[1e7, 0], [0, 1e7 + 1]], [[0, 0], [0, 1]]),
    ],
    ids=lambda value: "".join(repr(value).split())[:40],
)
def test_hard_projections_in_float32(domain, y, expected):
    with jax.enable_x64(False):
        p = project(domain, jnp.array(y, jnp.float32))
    assert p.dtype == np.float32
    assert_allclose(p, expected, rtol=0, atol=2e-6 * np.abs(expected).max())


@pytest.mark.parametrize("size", [1e-25, 1e25])
@pytest.mark.parametrize(
    "build", [lambda r: Box(-r, r), Ball, L1Ball, lambda r: Ellipsoid(1 / r, r)]
)
def test_a_set_that_is_a_constant_of_the_program_keeps_its_scale(build, size):
    """XLA regroups products of constants, which can undo a guard against overflow."""
    domain = build(size)
    p, diameter = jax.jit(lambda y: (domain.project(y), domain.diameter(y)))(np.float32([3 * size]))
    assert_allclose([p[0], diameter], [size, 2 * size], rtol=1e-5)


def test_simplex_keeps_its_sum_beside_large_entries():
    assert_array_equal(project(Simplex(), np.array([5e15, 5e15 + 1])), [0, 1])
    p = project(Simplex(), np.float32([10000.1, 10000.2, 10000.3]))
    assert abs(np.sum(p, dtype=float) - 1) < 2e-7


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("n", [2, 30])
def test_far_points_land_truly_inside_the_ball(n, dtype):
    y = 1e3 * np.random.default_rng(0).normal(size=(1000, n)).astype(dtype)
    p = np.asarray(jax.jit(jax.vmap(Ball().project))(y))
    assert np.linalg.norm(p, axis=1).max() <= 1
    assert np.square(p.astype(np.longdouble)).sum(1).max() <= 1


@pytest.mark.parametrize("domain", [Ball(), L1Ball(), Ellipsoid([1, 4]), Box(-1, 1)], ids=repr)
def test_the_jacobian_at_the_center_is_the_identity(domain):
    both = quick.jit(lambda y: [mode(domain.project)(y) for mode in (jax.jacfwd, jax.jacrev)])
    assert_array_equal(both(np.zeros(2)), [np.eye(2)] * 2)


def test_dicts_lists_and_integers_are_ordinary_input():
    clipped = Box(0, 1).project({"a": np.array([-1, 2]), "b": {"c": 0.5, "d": None}})
    assert jax.tree.map(lambda v: v.tolist(), clipped) == {"a": [0, 1], "b": {"c": 0.5, "d": None}}
    assert_allclose(quick.jit(lambda: L1Ball(1).project([1, 1, 0]))(), [0.5, 0.5, 0])
    assert_allclose(project(L1Ball(1), np.array([1, 1, 0])), [0.5, 0.5, 0])


@pytest.mark.parametrize("domain", [Box(0, 1), Ball(), Simplex(), BoxSection(0, 1)], ids=repr)
def test_each_leaf_keeps_its_dtype(domain):
    y = {"half": np.ones(2, jnp.bfloat16), "single": np.float32(3), "double": -np.ones((1, 2))}
    x, inside = quick.jit(lambda y: (x := domain.nudge(domain.project(y)), domain.is_interior(x)))(
        y
    )
    chex.assert_trees_all_equal_shapes_and_dtypes(x, jax.tree.map(np.asarray, y))
    assert inside


N = 20_000
_LONG = {
    "ball": (Ball(), (N,), lambda x: np.linalg.norm(x, axis=1)),
    "l1 ball": (L1Ball(), (N,), lambda x: abs(x).sum(1)),
    "ellipsoid": (
        Ellipsoid(np.geomspace(1, 1e8, N)),
        (N,),
        lambda x: x**2 @ np.geomspace(1, 1e8, N),
    ),
    "simplex": (Simplex(), (N,), lambda x: x.sum(1)),
    "section": (BoxSection(0, 3 / N), (N,), lambda x: x.sum(1)),
    "spectraplex": (Spectraplex(), (48, 48), lambda x: abs(np.linalg.eigvalsh(x)).sum(1)),
}


@pytest.mark.parametrize("name", _LONG)
def test_rounding_in_long_sums(name):
    domain, shape, measure = _LONG[name]
    noise = np.random.default_rng(0).normal(size=(4, *shape))
    y = [*(1 + noise), *(0.02 + 1e-5 * noise), *(3 + 1e3 * noise), np.full(shape, 0.3)]

    def land(y):
        p = domain.project(y)
        return p, domain.contains(p) & domain.is_interior(domain.nudge(p))

    p, inside = jax.jit(jax.vmap(land))(np.float32(y))
    assert inside.all()
    assert_allclose(measure(np.asarray(p, float)), 1, rtol=2e-5)


def test_random_box_sections_match_their_vertices():
    """Weights of any sign and size, some zero, with ties, fixed entries and extreme totals."""
    rng, count, n = np.random.default_rng(0), 60, 4
    lower = rng.integers(-2, 2, (count, n)) * 1.0
    upper = lower + rng.choice([0.01, 1, 1, 30], (count, n))
    upper[::3, -1] = lower[::3, -1]
    weights = rng.choice([-3, -1, 0, 0.01, 1, 1, 50], (count, n))
    weights[:, 0] = 1
    least, most = np.sort([weights * lower, weights * upper], axis=0).sum(2)
    total = least + rng.choice([1e-6, 0.1, 0.5, 0.9, 1 - 1e-6], count) * (most - least)
    y = rng.integers(-3, 4, (count, n)) * rng.choice([0.1, 1, 1e4], (count, 1))

    def answers(lower, upper, weights, total, y):
        s = BoxSection(lower, upper, weights, total)
        p = s.project(y)
        inside = s.contains(p) & s.is_interior(s.nudge(p)) & s.is_interior(s.interior_point(y))
        return p, s.linear_min(y), s.diameter(y), inside

    p, z, diameter, inside = map(
        np.asarray, quick.jit(jax.vmap(answers))(lower, upper, weights, total, y)
    )
    assert inside.all()
    for i in range(count):
        model = geometry.box(lower[i], upper[i], [weights[i]], [total[i]])
        points, tol = np.array([p[i], z[i]]), 1e-9 * (1 + abs(y[i]).max())
        assert model.depth(points).min() >= 0
        assert model.drift(points).max() < 1e-11
        assert (p[i] - y[i]) @ p[i] <= model.lowest(p[[i]] - y[i])[0] + tol
        assert y[i] @ z[i] <= model.lowest(y[[i]])[0] + tol
        assert diameter[i] >= model.diameter - 1e-9


@pytest.mark.parametrize(
    ("domain", "g", "value"),
    [
        (Box(0, INF), [1, 0, 2], 0),
        (Box(0, INF), [1, -1, 2], -INF),
        (BoxSection(-INF, INF), [2, 2, 2], 2),
        (BoxSection(-INF, INF), [1, 2, 2], -INF),
        (BoxSection([-INF, 0, 0], INF), [1, 2, 3], 1),
        (BoxSection([-INF, 0, 0], INF), [2, 1, 3], -INF),
        (Product(None), [0, 0, 0], 0),
        (Product(None), [0, -1, 0], -INF),
    ],
)
def test_linear_min_over_an_unbounded_set(domain, g, value):
    z = linear_min(domain, np.array(g, float))
    assert (-INF if np.isinf(z).any() else np.dot(g, z)) == value


@pytest.mark.parametrize(
    "domain", [Box(0, INF), Box(-INF, 1e30), BoxSection(-INF, 1, [1, -1, 0]), Product(None)]
)
def test_an_unbounded_set_has_an_inside_but_no_diameter_or_law(domain):
    def measure(x):
        return domain.diameter(x), domain.is_interior(domain.interior_point(x))

    assert quick.jit(measure)(np.zeros(3)) == (INF, True)
    with pytest.raises(ValueError, match="bound"):
        jax.eval_shape(domain.sample, jax.random.key(0), np.zeros(3))


def test_sets_are_immutable_and_new_numbers_do_not_recompile():
    bound = np.ones(2)
    box = Box(0, bound)
    bound[:] = 9
    with pytest.raises(AttributeError, match="immutable"):
        box.upper = 2
    chex.clear_trace_counter()
    once = jax.jit(chex.assert_max_traces(lambda s, y: s.project(y), n=1))
    assert once(box, bound).tolist() == [1, 1]
    assert once(Box(-1.5, [2, 3]), bound).tolist() == [2, 3]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Box(1, 0), "lower must be below upper"),
        (lambda: Box([0, INF], [1, INF]), "equal to it and finite"),
        (lambda: Box(0, np.nan), "lower must be below upper"),
        (lambda: Box([0, 0], [1, 1, 1]), "matching shapes"),
        (lambda: Ball(center=None), "center must be a number"),
        (lambda: Box("0", 1), "lower must hold numbers"),
        (lambda: Box([[0, 0], [0]], 1), "lower is a ragged list"),
        (lambda: Ball(0), "radius must be a positive"),
        (lambda: Ball(-1), "radius must be a positive"),
        (lambda: Ball([1, 2]), "radius must be .* one real number"),
        (lambda: Ball(1, [0, INF]), "center must be finite"),
        (lambda: L1Ball(np.nan), "radius must be a positive"),
        (lambda: Ellipsoid([1, 0]), "matrix must be positive"),
        (lambda: Ellipsoid([[1, 2], [2, 1]]), "matrix must be positive definite"),
        (lambda: Ellipsoid([[1, 1], [0, 1]]), "matrix must be symmetric"),
        (lambda: Ellipsoid(np.ones((2, 3))), "matrix must be square"),
        (lambda: Ellipsoid([1, 1], 0), "level must be a positive"),
        (lambda: Simplex(0), "total must be a positive"),
        (lambda: Simplex([1, 2]), "total must be .* with axis=, one for each slice"),
        (lambda: Simplex([1, 0], axis=0), "total must be a positive"),
        (lambda: L1Ball([1, INF], axis=0), "radius must be a positive"),
        (lambda: Ball(axis=(0, 1)), "axis must be an integer"),
        (lambda: Spectraplex(0), "trace must be a positive"),
        (lambda: Simplex(axis=1.5), "axis must be an integer"),
        (lambda: BoxSection(1, 0), "lower must be below upper"),
        (lambda: BoxSection(0, 1, [0, 0]), "weights are all zero"),
        (lambda: BoxSection(0, 1, [1, INF]), "weights must be finite"),
        (lambda: BoxSection(0, 1, total=INF), "total must be a finite"),
        (lambda: Product({"a": Simplex}), r"sets\['a'\] must be a set, not its class"),
        (lambda: Product([Ball(), (0, 1)]), r"sets\[1\].* must be a set"),
    ],
)
def test_bad_parameters_are_named(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()


@pytest.mark.parametrize(
    ("domain", "x", "message"),
    [
        (Box([0, 0], 1), [0, 0, 0], r"lower has shape \(2,\), but the point has shape \(3,\)"),
        (Box({"a": 0}, 1), {"b": 0}, "lower has structure"),
        (Box(0, 1), [1j], "real points"),
        (Ball(1, [0, 0]), [0, 0, 0], "center has shape"),
        (Ball(), [1j], "real points"),
        (Ellipsoid([1, 2]), [0, 0, 0], "matrix has shape"),
        (Ellipsoid(np.eye(2)), [0, 0, 0], r"Pass a matrix of shape \(3, 3\)"),
        (Simplex(axis=1), [0.5, 0.5], "axis=1 is out of range"),
        (BoxSection(0, 1, [1, 2]), [0, 0, 0], "weights has shape"),
        (BoxSection(0, 0.25), [0, 0, 0], "total must lie strictly between 0 and 0.75"),
        (BoxSection(0, 0.1), [0.1] * 10, "empty or has no interior"),
        (Product({"a": BoxSection(0, 1, total=-1)}), {"a": [0, 0]}, "total must lie"),
        (Spectraplex(), [0.5, 0.5], "square matrices"),
        (PSDCone(), [[1, 0]], "PSDCone holds square matrices"),
        (Ball(axis=-2), [0, 0], "axis=-2 is out of range"),
        (Simplex([1, 2], axis=0), np.ones((2, 3)), r"total has shape \(2,\).* shape \(3,\)"),
        (Product({"a": Ball()}), {"a": 0, "b": 0}, "Give each part of the point a set"),
    ],
)
def test_a_set_that_does_not_fit_the_point_says_why(domain, x, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jax.eval_shape(lambda: domain.project(x))
    with pytest.raises((ValueError, TypeError), match=message):
        sgm.Problem(jnp.sum, domain, x)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("kind", [L1Ball, Simplex, Ball])
def test_a_set_whose_traced_size_is_zero_projects_to_zeros(kind, dtype):
    points = np.array([[3, -1, 0.5], [0, 0, 0], [-1, -1, -1]], dtype)
    project = jax.jit(lambda size: jax.vmap(kind(size).project)(points))
    assert np.all(np.asarray(project(dtype(0))) == 0)
