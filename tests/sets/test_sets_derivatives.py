"""The derivatives of projections, against finite differences and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import quick
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose, assert_array_equal

from sgm_jax import sets

INF = np.inf
TILTED = np.array([[3, 1, 0], [1, 2, -1], [0, -1, 4.0]])


def _hermitian(build):
    """A set of complex matrices, seen through their real and imaginary parts."""

    def project(numbers, y):
        x = build(*numbers).project(y[0] + 1j * y[1])
        return jnp.stack([x.real, x.imag])

    return project


def _real(build, method="project"):
    return lambda numbers, y: getattr(build(*numbers), method)(y)


# The function, the set's numbers, and the shape of a point.
FAMILIES = {
    "box": (_real(sets.Box), ([-1, 0, -0.5], [1, 0.3, 2]), (3,)),
    "fixed box": (_real(lambda v: sets.Box(v, v + np.array([0, 1]))), ([0.3, 0],), (2,)),
    "ball": (_real(sets.Ball), (1.5, [0, 0.1, 0]), (3,)),
    "l1 ball": (_real(lambda radius: sets.L1Ball(radius, axis=0)), ([1.5, 1],), (3, 2)),
    "diagonal": (_real(sets.Ellipsoid), ([1, 4, 30], 2, [0, 0.1, 0]), (3,)),
    "tilted": (_real(sets.Ellipsoid), (TILTED, 2, [0, 0.1, 0]), (3,)),
    "round": (_real(sets.Ellipsoid), (np.eye(3), 2, 0), (3,)),
    "round, linear_min": (_real(sets.Ellipsoid, "linear_min"), (np.diag([1, 1, 3]), 2, 0), (3,)),
    "simplex": (_real(lambda total: sets.Simplex(total, axis=0)), ([2, 0.5],), (3, 2)),
    "section": (
        _real(lambda lo, hi, w, total: sets.BoxSection(lo, jnp.append(hi, INF), w, total)),
        ([0, -1, 0, -2, 0], [1, 1, 2, 1], [2, -1, 0, 0.25, 3], 0.7),
        (5,),
    ),
    "spectraplex": (_hermitian(sets.Spectraplex), (1.5,), (2, 3, 3)),
    "psd cone": (_real(sets.PSDCone), (), (3, 3)),
}


def _points(shape):
    """Near and far ones. Matrices also get repeated eigenvalues, kept and dropped."""
    y = np.random.default_rng(0).normal(size=(24, np.prod(shape)))
    y = (y * np.geomspace(0.05, 20, 24)[:, None]).reshape(-1, *shape)
    if shape[-2:] == (3, 3):
        for row, values in enumerate([(1, 1, 1), (2, 2, -3), (5, -1, -1), (-1, -1, -1)]):
            y[row] = 0
            y[row].reshape(-1, 3, 3)[0] = np.diag(values)
    return y


@pytest.mark.parametrize("name", FAMILIES)
def test_both_modes_match_finite_differences(name):
    fn, numbers, shape = FAMILIES[name]
    numbers = tuple(np.array(number, float) for number in numbers)
    unravel = ravel_pytree((numbers, np.zeros(shape)))[1]
    inputs = np.array([np.concatenate([*map(np.ravel, numbers), y.flat]) for y in _points(shape)])

    def flat(v):
        return fn(*unravel(v)).ravel()

    @quick.jit
    @jax.vmap
    def everything(v):
        x, push = jax.linearize(flat, v)
        forward = jax.vmap(push, out_axes=1)(jnp.eye(v.size))
        return x, forward, jax.vmap(jax.linear_transpose(push, v))(jnp.eye(x.size))[0]

    _, forward, reverse = everything(inputs)
    assert_allclose(reverse, forward, rtol=0, atol=1e-11, equal_nan=False)
    for i, step in enumerate(1e-6 * np.eye(inputs.shape[1])):
        slope = (np.array(everything(inputs + step)[0]) - everything(inputs - step)[0]) / 2e-6
        assert_allclose(np.array(forward)[..., i], slope, rtol=0, atol=1e-7)


def test_the_center_of_a_ball_and_a_radius_of_zero():
    def jacobians(build, radius, y):
        return jax.jacrev(lambda r, y: build(r).project(y), (0, 1))(radius, y)

    @quick.jit
    def run(radius, y):
        return [jacobians(build, radius, y) for build in (sets.Ball, sets.L1Ball, sets.Simplex)]

    for in_radius, in_point in run(1.0, np.zeros(2))[:2]:
        assert_array_equal(in_radius, 0)
        assert_array_equal(in_point, np.eye(2))
    rates = [[0.6, -0.8], [0, -1], [1, 0]]
    for (in_radius, in_point), rate in zip(run(0.0, np.array([3.0, -4])), rates, strict=True):
        assert_allclose(in_radius, rate, atol=1e-15)
        assert_array_equal(in_point, 0)


def test_a_vertex_of_a_section_stays_put_and_in_its_plane():
    def project(total, y):
        return sets.BoxSection(0, 0.5, total=total).project(y)

    in_total, in_point = quick.jit(jax.jacrev(project, (0, 1)))(1.0, np.array([3.0, 3, 1, 0]))
    assert_array_equal(in_point, 0)
    assert_array_equal(in_total, [0, 0, 1, 0])


def test_second_derivatives_at_repeated_eigenvalues():
    def slope(matrix):
        return jax.grad(lambda a: sets.Ellipsoid(a).project(np.array([2.0, 1]))[0])(matrix)

    way = np.array([[1, 2], [2, -1.0]])
    both = quick.jit(lambda h: jax.jvp(slope, (np.eye(2) + h * way,), (way,)))
    assert_allclose(both(0.0)[1], (both(1e-5)[0] - both(-1e-5)[0]) / 2e-5, atol=1e-8)


@pytest.mark.parametrize("domain", [sets.Box(0, 1), sets.Ball(), sets.Simplex()], ids=repr)
def test_float32_under_strict_promotion_and_a_mapped_numpy_array(domain):
    y = np.ones((2, 3), np.float32)
    with jax.numpy_dtype_promotion("strict"):
        jax.eval_shape(lambda: jax.vmap(domain.project)(y))
        assert jax.eval_shape(jax.jacrev(jax.jit(domain.project)), y).dtype == np.float32
