"""Steps in a diagonal metric that shrinks near the bounds, on the sets that have one.

An entropy or a likelihood curves more the closer a coordinate is to its bound. A step in proportion
to that distance undoes this, as EM's does. A set that reports no bounds keeps Euclid's metric.
"""

import jax
import jax.numpy as jnp
from jax import Array

from sgm_jax._util import _tree
from sgm_jax._util._tree import PyTree
from sgm_jax.sets import ConvexSet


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

    sides = domain.room_to_bounds(x)
    g = domain.tangent_part(g, jax.tree.map(lambda a, b: entry(jnp.minimum(a, b)), *sides))
    return jax.tree.map(lifted, *sides, g), g
