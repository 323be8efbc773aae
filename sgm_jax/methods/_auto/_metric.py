"""Steps in a diagonal metric that shrinks near the bounds, on the sets that have one.

An entropy or a likelihood curves more the closer a coordinate is to its bound. A step in proportion
to that distance undoes this, as EM's does. Any other set, or a subclass, keeps Euclid's metric.
"""

import jax
import jax.numpy as jnp
from jax import Array

from sgm_jax._util import _tree
from sgm_jax._util._tree import PyTree
from sgm_jax.sets import Box, BoxSection, ConvexSet, Product, Simplex
from sgm_jax.sets._product import Free


def is_flat(domain: ConvexSet, x: PyTree) -> bool:
    """Whether the set is known to be flat, but for the bounds that the metric sees."""
    if type(domain) is Product:
        return jax.tree.all(domain._map(is_flat, x))
    real = not any(map(jnp.iscomplexobj, jax.tree.leaves(x)))
    return real and type(domain) in (Box, BoxSection, Simplex, Free)


def room(domain: ConvexSet, x: PyTree, side: int) -> PyTree:
    """Each coordinate's distance to its lower (``side=-1``) or upper bound, or infinity."""
    if type(domain) is Product:
        return domain._map(lambda factor, part: room(factor, part, side), x)
    if type(domain) is Box or type(domain) is BoxSection:
        box = Box(domain.lower, domain.upper)
        return box._map(lambda v, lower, upper: v - lower if side < 0 else upper - v, x)
    if type(domain) is Simplex and side < 0:
        return x
    return jax.tree.map(lambda v: jnp.full_like(v.real, jnp.inf), x)


def scale(
    domain: ConvexSet, x: PyTree, g: PyTree, radius: Array, scaled: Array, lift: Array
) -> tuple[PyTree, PyTree]:
    """The metric at ``x``, all ones unless ``scaled``, and the part of ``g`` along the set.

    A coordinate that would leave its bound gets ``lift`` more, or it would take an age to.
    """
    floor = _tree.eps(x) ** 2

    def entry(distance: Array, more: Array | float = 0.0) -> Array:
        d = jnp.minimum(distance / radius + more + floor, 1)
        return jnp.where(scaled, d, 1).astype(distance.dtype)

    def lifted(below: Array, above: Array, slope: Array) -> Array:
        leaves = jnp.where(below < above, slope.real < 0, slope.real > 0)
        return entry(jnp.minimum(below, above), leaves * lift)

    sides = room(domain, x, -1), room(domain, x, 1)
    g = _tangent(domain, jax.tree.map(lambda a, b: entry(jnp.minimum(a, b)), *sides), g)
    return jax.tree.map(lifted, *sides, g), g


def _tangent(domain: ConvexSet, metric: PyTree, g: PyTree) -> PyTree:
    """``g`` less the multiple of the set's normal that keeps ``metric * g`` in the set's plane."""

    def level(d: Array, v: Array, normal: Array | float) -> Array:
        weights = d * normal
        size = jnp.sum(weights * normal, -1, keepdims=True)
        return v - normal * (jnp.sum(weights * v, -1, keepdims=True) / size)

    if type(domain) is Product:
        return domain._map(_tangent, metric, g)
    if type(domain) is Simplex:
        (ds, _), (vs, restore) = domain._vectors(metric), domain._vectors(g)
        return restore([level(d, v, 1.0) for d, v in zip(ds, vs, strict=True)])
    if type(domain) is BoxSection:
        v, flat, unravel = domain._flat("g", g)
        return unravel(level(_tree.ravel(metric)[0], v, flat.weights))
    return g


def project(domain: ConvexSet, metric: PyTree, y: PyTree, scaled: Array) -> PyTree:
    """The point of the set nearest to ``y``, in ``metric``, which is all ones unless ``scaled``."""
    if type(domain) is Product:
        return domain._map(lambda factor, d, part: project(factor, d, part, scaled), metric, y)
    if type(domain) is Simplex:
        # Where the metric is the point itself, this is the projection of a slightly shorter step.
        rescaled = domain._map(_rescale, y)
        return _tree.where_needed(~scaled, lambda: domain.project(y), rescaled)
    if type(domain) is BoxSection:
        v, flat, unravel = domain._flat("y", y)
        root = jnp.sqrt(_tree.ravel(metric)[0])
        root = root / root.max()
        stretched = flat._replace(
            lower=flat.lower / root, upper=flat.upper / root, weights=flat.weights * root
        )
        return unravel(flat.clip(root * stretched.project(v / root, _tree.eps(y))))
    return domain.project(y)


def _rescale(y: Array, total: Array) -> Array:
    z = jnp.maximum(y, 0)
    return z * (total / jnp.sum(z))
