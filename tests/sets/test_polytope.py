"""Awkward polytopes against HiGHS, their derivatives, and their errors.

The manual's page solves a maximum entropy, a portfolio and a transport plan, and is run as a test.
"""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import quick
from generated import polytopes
from numpy.testing import assert_allclose, assert_array_equal

import sgm_jax as sgm
from sgm_jax.sets import Polytope
from sgm_jax.sets._polytope import _dual_simplex

SIZE = 24
LIKE = np.zeros(SIZE)
every_kind = pytest.mark.parametrize("kind", polytopes.KINDS)


@functools.cache
def drawn(kind):
    numbers = polytopes.draw(kind, np.random.default_rng(0))
    return numbers, Polytope(**numbers)


def slopes(count):
    """Every other one has zeros and ties."""
    g = np.random.default_rng(1).normal(size=(count, SIZE))
    g[::2] = g[::2].round()
    return g


@every_kind
def test_a_projection_in_any_metric_is_feasible_and_nearest(kind):
    numbers, domain = drawn(kind)
    metrics = np.random.default_rng(2).uniform(1e-3, 1, (3, SIZE))
    for y, metric in zip(slopes(3) * [[1e6], [1], [0.01]], metrics, strict=True):
        x = np.array(domain.retract_in_metric(y, metric))
        size, normal = 1 + abs(x).max(), (x - y) / metric
        assert polytopes.violation(numbers, x) < 1e-13 * size
        # A box makes the linear program bounded, and keeps x optimal if it was.
        near = {"lower": np.fmax(numbers["lower"], x - size)}
        near["upper"] = np.fmin(numbers["upper"], x + size)
        least = polytopes.lowest(numbers | near, normal)
        assert normal @ x - least < 1e-10 * size * abs(normal).sum()


@quick.jit
def cut_short(domain, g, pivots):
    _, flat, _ = domain._flat(g)
    rows = flat.rows._replace(lower=flat.survey.low, upper=flat.survey.high)
    return g @ _dual_simplex.linear_min(rows, flat.survey.center, g, pivots)


@every_kind
def test_the_linear_bound_is_tight_and_holds_however_early_the_solver_stops(kind):
    numbers, domain = drawn(kind)
    for g in (*slopes(2), abs(slopes(2)[1]) * (numbers["lower"] == 0)):
        least = polytopes.lowest(numbers, g)
        bounds = [cut_short(domain, g, pivots) for pivots in (0, 1, 4, 10, 1000)]
        assert np.max(bounds) <= least + 1e-10
        assert_allclose(bounds[-1], least, rtol=1e-10, atol=1e-10)


@every_kind
def test_the_center_is_interior_and_the_diameter_is_finite_if_it_can_be(kind):
    numbers, domain = drawn(kind)
    center = np.array(domain.interior_point(LIKE))
    assert domain.is_interior(center)
    assert polytopes.violation(numbers, center) < 1e-14 * (1 + abs(center).max())
    assert np.isinf(domain.diameter(LIKE)) == (kind in polytopes.UNBOUNDED)
    ends = [domain.retract_in_metric(sign * 1e6 * slopes(2)[1], LIKE + 1) for sign in (1, -1)]
    assert np.linalg.norm(np.subtract(*ends)) <= domain.diameter(LIKE)


def test_implicit_equalities_are_found():
    numbers, domain = drawn("implicit")
    center = np.array(domain.interior_point(LIKE))
    assert_array_equal(domain.fixed_entries(LIKE), np.arange(SIZE) < 5)
    assert np.all((center[:3] > 0) & (center[:3] < 1e-100))
    assert_array_equal(center[3:5], 1)
    tangent = domain.tangent_part(slopes(2)[1], center)
    planes = np.vstack([numbers["A_eq"], numbers["A_ub"][:3]])
    assert_allclose(planes @ (center * tangent), 0, atol=1e-14)
    assert abs(tangent).max() > 0.1


@pytest.mark.parametrize("seed", [61, 94, 103])
def test_the_error_of_the_host_solver_is_not_taken_for_room(seed):
    low, high = Polytope(**polytopes.draw("empty marginal", np.random.default_rng(seed)))._survey[
        2:4
    ]
    assert np.sum(low == high) == 9  # One row and one column of a 4 by 6 plan.


def test_a_nudge_removes_drift_and_keeps_the_digits_of_tiny_entries():
    numbers, domain = drawn("tiny marginal")
    center = np.array(domain.interior_point(LIKE))
    moved = np.array(domain.nudge(center * (1 + 1e-11 * slopes(2)[1])))
    assert polytopes.violation(numbers, moved) < 1e-15
    assert center.min() < 1e-20
    assert_allclose(moved, center, rtol=1e-9)


@quick.jit
def linearized(inputs, tangents, weights):
    x, push = jax.linearize(lambda numbers, y: Polytope(**numbers).project(y), *inputs)
    return x, push(*tangents), jax.linear_transpose(push, *inputs)(weights)


@every_kind
def test_derivatives_match_finite_differences(kind):
    numbers = drawn(kind)[0]
    y, dy, shift, stretch, weights = np.random.default_rng(3).normal(size=(5, SIZE))

    def inputs(h):
        """The set in other coordinates, where what was redundant or degenerate still is."""
        moved = {f"A_{k}": numbers[f"A_{k}"] * (1 + h * stretch) for k in ("eq", "ub")}
        moved |= {f"b_{k}": numbers[f"b_{k}"] + h * numbers[f"A_{k}"] @ shift for k in ("eq", "ub")}
        for side in ("lower", "upper"):
            finite = np.isfinite(numbers[side])
            bound = (np.where(finite, numbers[side], 0) + h * shift) / (1 + h * stretch)
            moved[side] = np.where(finite, bound, numbers[side])
        return moved, y + h * dy

    tangents = jax.tree.map(lambda v: v.imag * 1e30, inputs(1e-30j))
    _, forward, reverse = linearized(inputs(0), tangents, weights)
    ahead, behind = (np.array(linearized(inputs(h), tangents, weights)[0]) for h in (1e-7, -1e-7))
    assert_allclose(forward, (ahead - behind) / 2e-7, rtol=1e-5, atol=1e-6, equal_nan=False)
    assert np.isfinite(reverse[1]).all()
    if kind not in ("degenerate", "implicit", *polytopes.TRANSPORTS[1:]):
        total = sum(map(np.vdot, jax.tree.leaves(reverse), jax.tree.leaves(tangents)))
        assert_allclose(total, weights @ forward, rtol=1e-9)


def test_a_kink_has_no_derivative_and_an_empty_traced_set_has_no_point():
    numbers = drawn("empty marginal")[0]
    y, still = slopes(2)[1], jax.tree.map(np.zeros_like, numbers)
    opened = still | {"b_eq": np.eye(10)[0] - np.eye(10)[1]}
    _, forward, (reverse, _) = linearized((numbers, y), (opened, 0 * y), y)
    assert np.isnan(forward).all()
    assert np.isnan(reverse["b_eq"][0])
    empty = numbers | {"b_eq": numbers["b_eq"] + 1e-9 * np.eye(10)[1]}
    assert np.isnan(linearized((empty, y), (still, y), y)[0]).all()


def test_traced_sets_are_surveyed_one_by_one():
    centers = jax.vmap(lambda b: Polytope([1, 1], b, upper=1).interior_point(np.zeros(2)))
    assert_allclose(jax.jit(centers)(jnp.array([1.0, 3, 2])), [[0.5] * 2, [np.nan] * 2, [1, 1]])


def test_a_set_whose_leaves_were_changed_certifies_nothing():
    domain = pickle.loads(pickle.dumps(drawn("dense")[1]))
    assert np.isfinite(cut_short(domain, LIKE + 1, 1000))
    stale = domain._replace(upper=domain.upper + 1)
    assert cut_short(stale, LIKE + 1, 1000) == -np.inf
    with pytest.raises(ValueError, match="changed after it was built"):
        stale.validate_for(LIKE)


def test_with_no_rows_it_is_a_box():
    assert_array_equal(Polytope(upper=[1, None]).project([3.0, -1]), [1, 0])
    assert Polytope().entrywise_bounds(LIKE) is not None


def test_an_infinite_limit_is_no_row():
    domain = Polytope([1, 1], 1, [[1, 0], [0, 1]], [np.inf, 2])
    domain.validate_for(np.zeros(2))
    assert_allclose(domain._survey.diameter, 2**0.5, rtol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"A_eq": [[1, 1]], "b_eq": [-1]}, r"empty.*A_eq\[0\] and the bounds.*0 by default"),
        ({"A_eq": [[1, 1], [2, 2]], "b_eq": [1, 2 + 1e-9]}, r"empty.*A_eq\[0\] and A_eq\[1\]"),
        ({"A_ub": [[1, 1], [0, 1], [-1, -1]], "b_ub": [1, 9, -2]}, r"A_ub\[0\] and A_ub\[2\]"),
        ({"A_ub": [[0, 0]], "b_ub": [-1]}, "empty"),
        ({"A_eq": [[0, 0]], "b_eq": [1]}, "empty"),
        ({"A_eq": [1, 1], "b_eq": 1, "upper": [1, -1]}, "at entry 1, lower is 0"),
        ({"A_eq": [[1, 1]]}, "A_eq is given without b_eq"),
        ({"A_eq": [[1, 1]], "b_eq": [1, 2]}, "b_eq must have one entry for each of the 1 rows"),
        ({"A_eq": [[1, np.nan]], "b_eq": [1]}, "A_eq must be finite"),
        ({"A_eq": [1, 1], "b_eq": 1, "A_ub": [1], "b_ub": 1}, "2 columns, but A_ub has 1"),
        ({"A_eq": [1, 1], "b_eq": 1, "lower": [0, 0, 0]}, "lower must be a scalar or"),
        ({"A_eq": np.ones(1025), "b_eq": 1}, "1024 unknowns"),
        ({"A_ub": np.ones((129, 2)), "b_ub": np.ones(129)}, "128 rows"),
    ],
)
def test_bad_numbers_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        Polytope(**arguments)


def test_what_does_not_fit_the_point_is_refused():
    with pytest.raises(ValueError, match="24 columns, but the point has 3"):
        sgm.Problem(jnp.sum, drawn("dense")[1], np.zeros(3))
    with pytest.raises(ValueError, match=r"upper has shape \(3, 2\)"):
        Polytope(np.ones(6), 1, upper=np.ones((3, 2))).project(np.zeros((2, 3)))
    with pytest.raises(ValueError, match="unbounded"):
        drawn("cone")[1].sample(jax.random.key(0), LIKE)
    with pytest.raises(ValueError, match="too thin for the dtype"):
        Polytope(A_ub=[[1, 1], [-1, -1]], b_ub=[1, 1e-8 - 1]).validate_for(np.zeros(2, "f"))
    with pytest.raises(ValueError, match="only to the rounding of float32"):
        Polytope([[1, 1], [3, 3]], np.float32([0.1, 0.3])).validate_for(np.zeros(2))
