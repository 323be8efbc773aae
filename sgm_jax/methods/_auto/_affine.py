"""Affine scaling: a diagonal metric that shrinks near the bounds, on the sets that report them.

An entropy or a likelihood curves more the closer a coordinate is to its bound. A step in proportion
to that distance undoes this, as EM's does. See Dikin (1967), and Coleman and Li (1996).
"""

import jax
import jax.numpy as jnp
from jax import Array

from sgm_jax._util import _tree
from sgm_jax._util._tree import PyTree
from sgm_jax.methods._auto._secant import Origin
from sgm_jax.methods._base import Setting

# A coordinate that is pulled away from its bound counts as at least this far from it, in radii, or
# it would take an age to leave. That waits, since it would unsettle an entropy's tiny entries.
_RELEASE, _RELEASE_AFTER = 1e-7, 200


def metric_and_slope(
    x: PyTree, g: PyTree, scales: PyTree, affine: Array, age: Array, setting: Setting
) -> tuple[PyTree, PyTree]:
    """The metric at ``x``, and the part of ``g`` along the set.

    Unless ``affine``, the metric is just the square of the ``scales``.
    """
    domain, radius, floor = setting.domain, setting.radius, _tree.eps(x) ** 2
    release = jnp.where(age >= _RELEASE_AFTER, _RELEASE, jnp.zeros_like(radius))

    def entry(scale: Array, below: Array, above: Array, more: Array | float = 0.0) -> Array:
        room = jnp.minimum(below, above).astype(scale.dtype) / (scale * radius)
        square = scale * scale * jnp.where(affine, jnp.minimum(room + more + floor, 1), 1)
        return jnp.maximum(square, jnp.finfo(below.dtype).tiny).astype(below.dtype)

    def released(scale: Array, below: Array, above: Array, slope: Array) -> Array:
        leaves = jnp.where(below < above, slope.real < 0, slope.real > 0)
        return entry(scale, below, above, jnp.where(leaves, release, 0))

    sides = domain.room_to_bounds(x)
    g = domain.tangent_part(g, jax.tree.map(entry, scales, *sides))
    return jax.tree.map(released, scales, *sides, g), g


def curvature(start: Origin, end: Origin, s: PyTree) -> PyTree:
    """Coleman and Li's extra diagonal term in the Hessian, times the radius, over the step ``s``.

    The metric shrinks as a coordinate nears its bound, so a slope towards it acts as a curvature.
    """

    def entry(g0: Array, g1: Array, d0: Array, d1: Array, move: Array) -> Array:
        return jnp.maximum((g0 + g1) / 2 * jnp.sign(d1 - d0) * jnp.sign(move), 0)

    return jax.tree.map(entry, start.grad, end.grad, start.metric, end.metric, s)
