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

from sgm_jax import _tree
from sgm_jax._problem import Evaluation
from sgm_jax._tree import PyTree
from sgm_jax.methods._base import Setting

# How far, as a share of its size, a user's objective may be off. It may use float32 within.
_NOISE = 1e-6
SHARE = 1.0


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
    old: Certificate, setting: Setting, x: PyTree, seen: Evaluation, best: Array
) -> Certificate:
    """Take in the cut at ``x``. ``best`` is the lowest value so far, this one included."""
    epsilon, step = _tree.eps(x), _tree.sub(x, old.x)
    newest = Cut(seen.value, seen.grad)
    rise = _tree.dot(old.mean.slope, step)
    mean = old.mean._replace(value=old.mean.value + rise)

    def least(cut: Cut) -> tuple[Array, PyTree]:
        z = setting.domain.linear_min(cut.slope)
        sizes = jax.tree.map(lambda a, b: abs(a) + abs(b), x, z)
        terms = abs(cut.value) + _tree.dot(jax.tree.map(abs, cut.slope), sizes)
        way = _tree.sub(z, x)
        return cut.value + _tree.dot(cut.slope, way) - 4 * epsilon * terms, way

    (alone, _), (together, way) = least(newest), least(mean)
    lower = jnp.fmax(old.lower, jnp.fmax(alone, together))

    # The bound is concave in the newest cut's share. This is Polyak's step up it, towards `best`.
    change = _tree.sub(newest.slope, mean.slope)
    ascent = newest.value - mean.value + _tree.dot(change, way)
    spread = _tree.norm(change) * setting.radius
    share = jnp.clip(SHARE * (best - together) / spread * (ascent / spread), 0, 1)
    value = mean.value + share * (newest.value - mean.value)
    value -= 2 * epsilon * (abs(mean.value) + abs(value) + abs(rise))
    mixed = Cut(value, _tree.add_scaled(mean.slope, share, change))
    mean = _tree.where((together > alone) & (share < 1), mixed, newest)

    noise = max(_NOISE, epsilon**0.5)
    before, after = (_tree.dot(cut.slope, step) for cut in (old.newest, newest))
    fall = old.newest.value - newest.value
    slack = noise * (abs(old.newest.value) + abs(newest.value) + abs(before) + abs(after))
    excess = jnp.fmax(jnp.fmax(before + fall, -after - fall) - slack, lower - best - noise * abs(best))
    largest = jnp.maximum(old.largest, abs(newest.value))
    return Certificate(lower, x, newest, mean, jnp.fmax(old.excess, excess), largest)


def is_contradicted(certificate: Certificate) -> Array:
    """Whether a cut was above a value. One near 0 may carry the rounding of far larger terms."""
    return certificate.excess > 64 * _tree.eps(certificate.x) * certificate.largest


def gap(certificate: Certificate, best: Array) -> Array:
    """An upper bound on ``best - f*``."""
    claimed = jnp.maximum(best - certificate.lower, 0)
    return jnp.where(is_contradicted(certificate), jnp.inf, claimed)
