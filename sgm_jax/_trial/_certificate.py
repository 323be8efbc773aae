"""A certified lower bound on the optimal value, from the cuts that the oracle gave.

The least of any mean of cuts over the set is at most ``f*`` (Nemirovski, Onn and Rothblum, 2010).
Two means are tried at each step: the newest cut alone, which is tight where ``f`` is smooth, and a
running one, in which the slopes from both sides of a kink cancel. A bundle method adds the bound
from a third, its aggregate cut.

A cut that lies above a value is a conflict. It widens the gap by its own size, as unforeseen noise
would, until `_audit` tells noise from an objective that is not convex.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from sgm_jax._objective import _cut
from sgm_jax._objective._cut import Cut, Plane
from sgm_jax._objective._problem import Evaluation
from sgm_jax._util import _tree
from sgm_jax._util._tree import PyTree
from sgm_jax.sets import ConvexSet


class Certificate(NamedTuple):
    lower: Array  # The best bound so far.
    newest: Cut
    mean: Plane  # At the point of the newest cut.
    conflict: Array  # The largest so far,
    witness: PyTree  # and the point at which it arose.
    first: Array  # The value at the start.


def init(x: PyTree) -> Certificate:
    none = _cut.empty(x)
    return Certificate(-none.error, none, Plane(-none.error, none.slope), none.value, x, none.error)


def update(
    old: Certificate,
    domain: ConvexSet,
    seen: Evaluation,
    given: Array | None,
    best: Array,
    count: Array,
) -> Certificate:
    """Take in a cut whose error is finite, and any bound ``given`` by the method.

    ``best`` is the lowest value so far.
    """
    cut = seen.cut
    assert cut is not None
    x, newest = cut.point, Plane(cut.value - cut.error, cut.slope)
    rise = _tree.dot(old.mean.slope, _tree.sub(x, old.newest.point))
    mean = Plane(old.mean.value + rise - _tree.eps(x) * abs(rise), old.mean.slope)
    alone, _ = _cut.least(newest, x, seen.corner)
    together, way = _cut.least(mean, x, domain.linear_min(mean.slope))
    together -= 4 * _tree.eps(x) * abs(mean.value)
    lower = jnp.fmax(old.lower, jnp.fmax(alone, together))
    lower = lower if given is None else jnp.fmax(lower, given)
    # Old cuts are loose, so the mean starts afresh when count is 2**k or 3 * 2**k.
    lowest_bit = count & -count
    lasts = (together > -jnp.inf) & (count != lowest_bit) & (count != 3 * lowest_bit)
    mean = _tree.where(lasts, _mix(mean, newest, way, best - together), newest)

    above = lower - best - _cut.noise(x) * abs(best) - cut.error
    conflict = jnp.fmax(_cut.conflict(old.newest, cut), above)
    worse = conflict > old.conflict
    conflict, witness = _tree.where(worse, (conflict, x), (old.conflict, old.witness))
    first = jnp.where(old.first < jnp.inf, old.first, best)
    return Certificate(lower, cut, mean, conflict, witness, first)


def _mix(mean: Plane, newest: Plane, way: PyTree, gap: Array) -> Plane:
    """A mean with a higher bound, as a rule. The bound is concave in the newest cut's share."""
    change = _tree.sub(newest.slope, mean.slope)
    ascent = newest.value - mean.value + _tree.dot(change, way)
    # The share that flattens the slope most, or Polyak's step up the bound if that is longer.
    share = jnp.fmax(-_tree.dot(mean.slope, change), gap * ascent / _tree.dot(way, way))
    share = jnp.where(ascent > 0, jnp.fmin(jnp.fmax(share / _tree.dot(change, change), 0), 1), 0)
    value = mean.value + share * (newest.value - mean.value)
    value -= 2 * _tree.eps(way) * (abs(mean.value) + abs(value))
    return Plane(value, _tree.add_scaled(mean.slope, share, change))


def gap(certificate: Certificate, best: Array) -> Array:
    """An upper bound on ``best - f*``."""
    return jnp.maximum(best - certificate.lower, 0) + 2 * certificate.conflict
