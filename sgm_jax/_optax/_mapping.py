"""The gradient mapping: the gradient, less the part that the set would not let a step follow.

With ``P`` the projection, it is ``G = (x - P(x - t g)) / t``. For any ``t > 0`` it is ``g`` well
inside the set, and zero just at a constrained optimum. Since ``-G`` is a feasible direction, no
positive scaling of it projects to nothing. So an optimizer that is given ``G`` in place of ``g``
stops only at an optimum, whatever its metric (Nesterov, 2004, section 2.2.3).

The probe ``t`` is the optimizer's own step size, as its past updates show it. It hardly depends on
the present gradient, whose noise would otherwise bias the mapping.

Where the optimizer keeps second moments, they are its metric, and two things make it faster:

- The multiplier of the set's plane is estimated in that metric. One huge entry of the gradient then
  does not leak into the others, whose steps would stay small for as long as it is remembered.
- The normal vector ``y - P(y)``, at ``y = x - t g``, is added to the update. It holds ``x`` on the
  face that the gradient presses it to, and adds no fixed point.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sgm_jax._util import _tree
from sgm_jax._util._sharding import sharded_as
from sgm_jax._util._tree import PyTree
from sgm_jax.sets import ConvexSet

_RATE = 0.1  # Of the running means.
_REACH = 30  # The longest probe, and the longest normal vector, in lengths of an update.
_EVENNESS = 0.01  # The least scale of an entry, over the mean one.
_FIRST_PASSES = 8


class Lengths(NamedTuple):
    """Norms over one set's part of the parameters."""

    update: Array
    gradient: Array
    mapping: Array


class Probe(NamedTuple):
    mapping: PyTree
    normal: PyTree
    gradient_norm: Array
    mapping_norm: Array


@jax.jit
def probe(
    domain: ConvexSet, x: PyTree, g: PyTree, moments: PyTree, means: Lengths, count: Array
) -> Probe:
    """The gradient mapping at ``x``, in the dtypes of ``g``. ``moments`` may be ``None``."""
    return sharded_as(Probe(x, x, count, count), _probe, domain, x, g, moments, means, count)


def _probe(
    domain: ConvexSet, stored: PyTree, grads: PyTree, moments: PyTree, means: Lengths, count: Array
) -> Probe:
    x = jax.tree.map(_tree.widen, stored)
    if _tree.eps(x) < _tree.eps(stored):
        x = domain.project(x)  # Half precision is off the set's plane by more than a short probe.
    dtype = _tree.scalar_dtype(x)
    means, least = Lengths(*(mean.astype(dtype) for mean in means)), jnp.finfo(dtype).tiny ** 0.5
    g = domain.tangent_part(_tree.cast_like(grads, x), jax.tree.map(_real_ones, x))
    norm = _tree.norm(g)

    typical = jnp.where(count == 0, norm, jnp.maximum(means.gradient, norm / _REACH)) + least
    # The probe must stand out from rounding, however short the updates have become.
    shortest = min(3 * _tree.eps(stored) ** 0.5, 0.1) * _tree.norm(x)
    reach = jnp.maximum(means.update, shortest) + least
    reach *= jnp.clip(means.gradient / (means.mapping + least), 1, _REACH)
    y = _tree.add_scaled(x, -reach, _divided(g, typical))
    normal = _tree.sub(y, domain.project(y))
    mapping = _tree.add_scaled(g, typical, _divided(normal, reach))

    leveled = mapping if moments is None else _level(domain, mapping, moments, count)
    leveled = jax.tree.map(lambda new, old: new.astype(jnp.result_type(old)), leveled, grads)
    return Probe(leveled, normal, norm, _tree.norm(mapping))


def _level(domain: ConvexSet, g: PyTree, moments: PyTree, count: Array) -> PyTree:
    """``g`` less the normal of the set's plane that keeps the optimizer's step in that plane."""

    def in_metric(scales: PyTree) -> PyTree:
        mean = _tree.total(scales) / _tree.size(scales)
        ratios = _divided(scales, jnp.where(mean > 0, mean, 1))
        return domain.tangent_part(g, jax.tree.map(lambda r: 1 / (r + _EVENNESS), ratios))

    def first() -> PyTree:
        # The first moments will be the squares of the answer: Weiszfeld's iteration for a median.
        return lax.fori_loop(0, _FIRST_PASSES, lambda _, v: in_metric(jax.tree.map(abs, v)), g)

    if domain.tangent_part(g, jax.tree.map(_real_ones, g)) is g:  # The set lies in no plane.
        return g
    roots = jax.tree.map(lambda m, v: jnp.sqrt(abs(m)).astype(v.real.dtype), moments, g)
    leveled = lax.cond(count == 0, first, lambda: in_metric(roots))
    return _tree.where(_tree.norm(leveled) < jnp.inf, leveled, g)  # A moment may have overflowed.


@jax.jit
def press(update: PyTree, seen: Probe, means: Lengths, count: Array) -> tuple[PyTree, Lengths]:
    """``update`` plus the probe's normal vector, if it has one, and the new running means."""
    length = _tree.norm(update)
    if seen.normal is not None:
        # An optimizer that rests, as under a warm-up, must not be moved.
        share = jnp.fmin(_REACH * length / _tree.norm(seen.normal), 1)
        update = _tree.add_scaled(_tree.cast_like(update, seen.normal), share, seen.normal)
    rate = jnp.maximum(_RATE, 1 / (count.astype(means.update.dtype) + 1))
    latest = _tree.cast_like(Lengths(length, seen.gradient_norm, seen.mapping_norm), means)
    new = _tree.add_scaled(means, rate, _tree.sub(latest, means))
    return update, _tree.where(_tree.norm(new) < jnp.inf, new, means)


def _real_ones(leaf: Array) -> Array:
    return jnp.ones_like(leaf.real)


def _divided(tree: PyTree, scale: Array) -> PyTree:
    return jax.tree.map(lambda leaf: leaf / scale.astype(leaf.dtype), tree)
