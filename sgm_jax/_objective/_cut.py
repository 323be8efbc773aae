"""A cut: an affine function that is nowhere above a convex objective."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sgm_jax._util import _tree
from sgm_jax._util._tree import PyTree

# How far, as a share of its size, an objective may be off for reasons that its code does not show.
_NOISE = 1e-6


class Cut(NamedTuple):
    """``f(z) >= value - error + slope . (z - point)`` for every feasible ``z``.

    A mean of cuts is a cut. One whose ``error`` is infinite says nothing, and may hold NaN.
    """

    point: PyTree
    value: Array
    slope: PyTree
    error: Array  # How far rounding may have moved `value`, either way.


class Plane(NamedTuple):
    """A cut less its error, by its value at some point."""

    value: Array
    slope: PyTree


def least(plane: Plane, x: PyTree, z: PyTree, sizes: PyTree = None) -> tuple[Array, PyTree]:
    """The least over the set of a ``plane`` at ``x``, less rounding, and the way there.

    ``z`` is the set's `linear_min` for its slope. If that slope is a sum, ``sizes`` are those of
    the terms, which its rounding error follows.
    """
    way = _tree.sub(z, x)

    # One sum for both the drop and its rounding error.
    def lowered(g: Array, size: Array, w: Array, a: Array, b: Array) -> Array:
        return (jnp.conj(g) * w).real - 4 * _tree.eps(x) * abs(size) * (abs(a) + abs(b))

    sizes = plane.slope if sizes is None else sizes
    return plane.value + _tree.total(jax.tree.map(lowered, plane.slope, sizes, way, x, z)), way


def empty(x: PyTree) -> Cut:
    zero = jnp.zeros((), _tree.scalar_dtype(x))
    return Cut(x, zero, jax.tree.map(jnp.zeros_like, x), zero + jnp.inf)


def noise(x: PyTree) -> float:
    """The share of a value by which it must contradict another, to count against convexity."""
    return max(_NOISE, _tree.eps(x) ** 0.5)


def conflict(a: Cut, b: Cut) -> Array:
    """The most by which either cut is above the other's value, beyond the errors of both."""
    step, change = _tree.sub(b.point, a.point), b.value - a.value
    before, after = _tree.dot(a.slope, step), _tree.dot(b.slope, step)
    sizes = abs(a.value) + abs(b.value) + abs(before) + abs(after)
    return jnp.fmax(before - change, change - after) - noise(step) * sizes - a.error - b.error
