"""One contract for every set, in both dtypes and at tiny, unit and huge scales."""

import functools

import geometry
import jax
import numpy as np
import pytest
import quick
from numpy.linalg import norm
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import ks_2samp
from set_cases import CASES, ROWS, Subject

# The squares of these scales overflow or vanish.
EXPONENTS = {np.float32: 70, np.float64: 520}
SETTINGS = [
    (name, dtype, sign * exponent)
    for name, case in CASES.items()
    for dtype, exponent in EXPONENTS.items()
    for sign in ((0, -1, 1) if case.scales else (0,))
]


def _subjects(settings):
    @pytest.fixture(params=settings, ids=lambda p: f"{p[0]}-{p[1].__name__}-2^{p[2]}")
    def subject(request):
        name, dtype, exponent = request.param
        return Subject(CASES[name], dtype, 2.0**exponent)

    return subject


s = _subjects(SETTINGS)
bounded = _subjects([setting for setting in SETTINGS if CASES[setting[0]].model.diameter < np.inf])
cone = _subjects([setting for setting in SETTINGS if setting[0] == "psd cone"])
unscaled = _subjects([setting for setting in SETTINGS if setting[2] == 0])


@functools.cache
def uniform(model):
    return model.uniform(np.random.default_rng(0), 16 * ROWS)


@functools.cache
def scattered(model):
    """Points from a hair's breadth to a billion diameters away from those of the set."""
    noise = np.random.default_rng(1).normal(size=(ROWS, model.size))
    distance = np.append(np.geomspace(0.01, 3, ROWS // 2), np.geomspace(1e-9, 1e9, ROWS // 2))
    return (uniform(model)[:ROWS] + distance[:, None] * noise).astype(np.float32).astype(float)


@functools.cache
def slopes(model):
    """Directions of many sizes. Half have zeros and ties, and the first is zero."""
    g = np.random.default_rng(2).normal(size=(ROWS, model.size)).astype(np.float32)
    g[::2], g[0] = g[::2].round(), 0
    return g * 2.0 ** np.resize([0, 0, -30, 30, 5], (ROWS, 1))


@functools.cache
def by_cvxpy(model):
    chosen = slice(ROWS // 4, ROWS // 2, 8)
    return chosen, *geometry.cvxpy_answers(model, scattered(model)[chosen])


def assert_feasible(s, x):
    assert s.model.depth(x).min() >= -s.tol
    assert s.model.drift(x).max() <= s.tol
    assert s.contains(x).all()


def assert_interior(s, x):
    assert s.model.depth(x).min() > 0
    assert s.is_interior(x).all()
    assert_feasible(s, x)


def is_outside(s, x):
    return (s.model.depth(x) < -4 * s.tol) | (s.model.drift(x) > 4 * s.tol)


def test_membership(s):
    y = scattered(s.model)
    outside = is_outside(s, y)
    assert outside.sum() > ROWS / 4
    assert not (s.contains(y) | s.is_interior(y))[outside].any()
    x = s.stored(uniform(s.model)[:ROWS])
    deep = s.model.depth(x) > s.tol
    assert deep.sum() > ROWS / 2
    assert (s.contains(x) & s.is_interior(x))[deep].all()


def test_projection_is_feasible_and_idempotent(s):
    p = s.call("project", scattered(s.model))
    assert_feasible(s, p)
    assert_allclose(s.call("project", p), p, rtol=0, atol=s.tol / 4)


def test_projection_keeps_interior_points(s):
    x = s.stored(uniform(s.model)[:ROWS])
    assert_allclose(s.call("project", x), x, rtol=4 * s.eps, atol=0)


def test_projection_is_nearest(bounded):
    """No point of the set makes an acute angle with the way back to ``y``."""
    s = bounded
    y = scattered(s.model)
    p = s.call("project", y)
    slack = ((p - y) * p).sum(1) - s.model.lowest(p - y)
    assert np.all(slack <= s.tol * s.model.diameter * (1 + norm(p - y, axis=1)))


def test_projection_from_outside_is_not_interior(s):
    y = scattered(s.model)
    p = s.call("project", y)
    # From off its plane, a flat set can also be reached in its relative interior.
    solid = s.model.drift(y).max() == 0
    landed = is_outside(s, y) if solid else s.model.depth(p) < s.tol
    assert landed.sum() > ROWS / 4
    assert not s.is_interior(p)[landed].any()


def test_agrees_with_cvxpy(s):
    chosen, nearest, lowest = by_cvxpy(s.model)
    y = scattered(s.model)
    # Clarabel gets values to 1e-8, and so points to about the root of that.
    assert_allclose(s.call("project", y)[chosen], nearest, rtol=0, atol=3e-4 + s.tol)
    value = (y * s.call("linear_min", y)).sum(1)
    assert_allclose(value[chosen], lowest, rtol=1e-6 + s.tol, atol=1e-6 + s.tol)


def test_linear_min(bounded):
    s = bounded
    g = slopes(s.model)
    for given in (g, g / s.scale):  # Slopes that grow with the set, and slopes that do not.
        z = s.call("linear_min", given)
        assert_feasible(s, z)
        error = abs((g * z).sum(1) - s.model.lowest(g))
        assert np.all(error <= s.tol * norm(g, axis=1))


def test_diameter_and_interior_point(bounded):
    s = bounded
    diameter, middle = s.measure()
    assert 1 - s.tol <= diameter / s.model.diameter <= s.case.loose + s.tol
    assert_interior(s, middle)
    assert s.model.depth(middle)[0] > np.median(s.model.depth(uniform(s.model)))


def test_sample(bounded):
    s = bounded
    if s.case.law is None:
        with pytest.raises(NotImplementedError, match="sample"):
            s.sample(0)
        return
    x = np.vstack([s.sample(seed) for seed in range(16)])
    assert_array_equal(s.sample(0), x[:ROWS])
    assert_interior(s, x[:ROWS])
    directions = np.random.default_rng(3).normal(size=(6, s.model.size))
    directions = np.vstack([directions, np.eye(s.model.size)[:3]])
    reference = uniform(s.model)
    if s.case.law == "uniform":
        # The shell that rounding calls for holds no sample, so depths are compared beyond it.
        ours, theirs = (
            np.column_stack([v @ directions.T, np.maximum(s.model.depth(v), s.tol)])
            for v in (x, reference)
        )
        assert ks_2samp(ours, theirs, method="asymp").pvalue.min() > 1e-5
    else:
        low, high = np.quantile(reference @ directions.T, [0.02, 0.98], axis=0)
        assert np.all((x @ directions.T).min(0) < low)
        assert np.all((x @ directions.T).max(0) > high)


def test_nudge_moves_the_boundary_just_inside(bounded):
    s = bounded
    faces, corners = s.call("project", scattered(s.model)), s.call("linear_min", slopes(s.model))
    jitter = 1 + s.eps * np.random.default_rng(4).integers(-2, 3, faces.shape)
    for x in (faces, corners, faces * jitter, corners * jitter):
        moved = s.call("nudge", x)
        assert_interior(s, moved)
        assert abs(moved - x).max() <= 4 * s.tol * s.model.diameter


def test_a_cone_splits_a_point_into_orthogonal_parts_and_nudges_by_its_size(cone):
    s, y = cone, scattered(cone.model)
    p, size = s.call("project", y), norm(y, axis=1)
    assert np.all(geometry.Density(3).depth(p - y) >= -s.tol * size)
    assert np.all(abs((p * (p - y)).sum(1)) <= s.tol * size**2)
    moved = s.call("nudge", p * (1 + s.eps * np.random.default_rng(4).integers(-2, 3, p.shape)))
    assert_interior(s, moved)
    assert np.all(norm(moved - p, axis=1) <= 4 * s.tol * size)
    diameter, middle = s.measure()
    assert diameter == np.inf
    assert_interior(s, middle)


def test_nudge_changes_nothing_well_inside(s):
    x = s.stored(uniform(s.model)[:ROWS])
    deep = (s.model.depth(x) > 4 * s.tol) & (s.model.drift(x) < s.eps / 2)
    assert deep.sum() > ROWS / 16
    assert_array_equal(s.call("nudge", x)[deep], x[deep])


def test_gliding_at_the_boundary_stays_interior(unscaled):
    s = unscaled
    x, target = s.measure()[1], s.call("project", scattered(s.model))
    for _ in range(120):  # Enough to underflow float64.
        x = s.call("nudge", x + 0.999 * (target - x))
        assert s.is_interior(x).all()
    assert_interior(s, x)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_a_broken_row_is_outside_and_harms_no_other(unscaled, bad):
    s = unscaled
    clean = s.call("project", scattered(s.model))
    broken = clean.copy()
    broken[0, 0], broken[1] = bad, bad
    assert not (s.contains(broken) | s.is_interior(broken))[:2].any()
    for method in ("project", "nudge", "linear_min"):
        assert_array_equal(s.call(method, broken)[2:], s.call(method, clean)[2:])


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case.scales])
def test_a_set_can_be_built_from_traced_numbers(name):
    s = Subject(CASES[name], np.float64, 1.0)
    y = scattered(s.model)
    scales = 2.0 ** np.resize([0, 3, -5], ROWS)
    project = quick.jit(jax.vmap(lambda scale, y: s.case.build(scale).project(y)))
    p = s.rows(project(scales, s.points(y * scales[:, None]))) / scales[:, None]
    error = abs(p - s.call("project", y)).max(1)
    assert np.all(error <= s.tol * (1 + norm(y, axis=1)))
