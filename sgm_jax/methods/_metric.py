"""Steps in a diagonal metric that shrinks near the bounds, on the sets that have one."""

import jax
import jax.numpy as jnp
from jax import Array

from sgm_jax import _tree
from sgm_jax._tree import PyTree
from sgm_jax.sets import Box, ConvexSet, Simplex

_FLOOR = 1e-12


def metric(domain: ConvexSet, x: PyTree, radius: Array) -> PyTree:
    if type(domain) is Box:
        return domain._map(
            lambda v, lo, hi: jnp.minimum(jnp.minimum(v - lo, hi - v) / radius, 1) + _FLOOR, x
        )
    if type(domain) is Simplex:
        return domain._map(lambda v, total: v / total + _FLOOR, x)
    return jax.tree.map(jnp.ones_like, x)


def tangent(domain: ConvexSet, d: PyTree, g: PyTree) -> PyTree:
    if type(domain) is not Simplex:
        return g
    (ds, _), (gs, restore) = domain._vectors(d), domain._vectors(g)
    return restore(
        [
            v - (w * v).sum(-1, keepdims=True) / w.sum(-1, keepdims=True)
            for w, v in zip(ds, gs, strict=True)
        ]
    )


def land(domain: ConvexSet, x: PyTree, y: PyTree, scaled: Array) -> PyTree:
    z = domain.project(y)
    if type(domain) is not Simplex:
        return z
    rescaled = domain._map(lambda v, t: jnp.maximum(v, 0) * (t / jnp.maximum(v, 0).sum()), y)
    return _tree.where(scaled & (_tree.norm(rescaled) < jnp.inf), rescaled, z)
