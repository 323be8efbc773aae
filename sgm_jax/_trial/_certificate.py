"""A certified lower bound on the optimal value, from the cuts that the oracle gave.

Each call gives a cut ``f(x) + g . (z - x) <= f(z)``. The least of any mean of cuts over the set is
at most ``f*`` (Nemirovski, Onn and Rothblum, 2010). Two means are tried at each step: the newest
cut alone, which is tight where ``f`` is smooth, and a running one, in which the slopes from both
sides of a kink cancel.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sgm_jax._objective._problem import Evaluation
from sgm_jax._util import _tree
from sgm_jax._util._tree import PyTree
from sgm_jax.sets import ConvexSet

# How far, as a share of its size, a user's objective may be off. It may use float32 within.
_NOISE = 1e-6


class Cut(NamedTuple):
    """An affine function that is nowhere above ``f``, by its value at the last point seen."""

    value: Array
    slope: PyTree


class Certificate(NamedTuple):
    lower: Array  # The best bound so far.
    x: PyTree
    newest: Cut
    mean: Cut
    excess: Array  # The most by which a cut was above a value, beyond the noise of both.
    largest: Array  # The largest size of a value.


def init(x: PyTree) -> Certificate:
    zero = jnp.zeros((), _tree.scalar_dtype(x))
    none = Cut(zero - jnp.inf, jax.tree.map(jnp.zeros_like, x))
    return Certificate(zero - jnp.inf, x, none, none, zero, zero)


def update(
    old: Certificate, domain: ConvexSet, x: PyTree, seen: Evaluation, best: Array, count: Array
) -> Certificate:
    """Take in the cut at ``x``. ``best`` is the lowest value so far, this one included."""
    step, newest = _tree.sub(x, old.x), Cut(seen.value, seen.grad)
    rise = _tree.dot(old.mean.slope, step)
    mean = Cut(old.mean.value + rise - _tree.eps(x) * abs(rise), old.mean.slope)
    (alone, _), (together, way) = _least(newest, domain, x), _least(mean, domain, x)
    lower = jnp.fmax(old.lower, jnp.fmax(alone, together))
    # Old cuts are loose, so the mean starts afresh when count is 2**k or 3 * 2**k.
    lowest_bit = count & -count
    lasts = (together > -jnp.inf) & (count != lowest_bit) & (count != 3 * lowest_bit)
    mean = _tree.where(lasts, _mix(mean, newest, way, best - together), newest)

    noise = max(_NOISE, _tree.eps(x) ** 0.5)
    before, after = _tree.dot(old.newest.slope, step), _tree.dot(newest.slope, step)
    change = newest.value - old.newest.value
    slack = noise * (abs(old.newest.value) + abs(newest.value) + abs(before) + abs(after))
    excess = jnp.fmax(before - change, change - after) - slack
    excess = jnp.fmax(old.excess, jnp.fmax(excess, lower - best - noise * abs(best)))
    return Certificate(lower, x, newest, mean, excess, jnp.maximum(old.largest, abs(seen.value)))


def _least(cut: Cut, domain: ConvexSet, x: PyTree) -> tuple[Array, PyTree]:
    """The least of ``cut`` over the set, less rounding, and the way there from ``x``."""
    z = domain.linear_min(cut.slope)
    way = _tree.sub(z, x)
    # One sum for both the drop and its rounding error.
    lowered = jax.tree.map(
        lambda g, w, a, b: (jnp.conj(g) * w).real - 4 * _tree.eps(x) * abs(g) * (abs(a) + abs(b)),
        *(cut.slope, way, x, z),
    )
    return cut.value - 4 * _tree.eps(x) * abs(cut.value) + _tree.total(lowered), way


def _mix(mean: Cut, newest: Cut, way: PyTree, gap: Array) -> Cut:
    """A mean with a higher bound, as a rule. The bound is concave in the newest cut's share."""
    change = _tree.sub(newest.slope, mean.slope)
    ascent = newest.value - mean.value + _tree.dot(change, way)
    # The share that flattens the slope most, or Polyak's step up the bound if that is longer.
    share = jnp.fmax(-_tree.dot(mean.slope, change), gap * ascent / _tree.dot(way, way))
    share = jnp.where(ascent > 0, jnp.fmin(jnp.fmax(share / _tree.dot(change, change), 0), 1), 0)
    value = mean.value + share * (newest.value - mean.value)
    value -= 2 * _tree.eps(way) * (abs(mean.value) + abs(value))
    return Cut(value, _tree.add_scaled(mean.slope, share, change))


def is_contradicted(certificate: Certificate) -> Array:
    """Whether a cut was above a value. One near 0 may carry the rounding of far larger terms."""
    return certificate.excess > 64 * _tree.eps(certificate.x) * certificate.largest


def gap(certificate: Certificate, best: Array) -> Array:
    """An upper bound on ``best - f*``."""
    claimed = jnp.maximum(best - certificate.lower, 0)
    return jnp.where(is_contradicted(certificate), jnp.inf, claimed)
