"""Moves from the boundary into a set, to start a run from.

Both go towards the set's `interior_point`. A bound such as ``finfo.max`` puts that absurdly far
away, so the way there is cut to the size of the point, as if the bound were infinite.
"""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import Array

from sgm_jax._util import _tree
from sgm_jax._util._tree import PyTree

if TYPE_CHECKING:
    from sgm_jax.sets._base import ConvexSet

_FAR = 1e6  # In sizes of the point.
# A point within the first share of the way in is pulled to the second.
_TOO_CLOSE, PULL = 1e-3, 1e-2


def start_share(x: PyTree) -> float:
    """A share of the way in that is very small, yet far beyond the rounding of ``x``."""
    return max(_tree.eps(x) ** 0.5, 1e-6)


def step_inside(domain: "ConvexSet", x: PyTree, share: float) -> PyTree:
    """The feasible ``x``, moved by ``share`` of the way in."""
    return domain.nudge(_tree.add_scaled(x, share, _way_in(domain, x, _FAR)))


def pull_inside(domain: "ConvexSet", x: PyTree) -> PyTree:
    """``x`` if it is in a slightly shrunken set, or else its projection on a smaller one still."""
    bounds = domain.entrywise_bounds(x)
    if bounds is not None:
        return domain.nudge(jax.tree.map(pull_between, x, *bounds))
    nearest = domain.project(x)
    center = _tree.add_scaled(nearest, 1, _way_in(domain, nearest, 1))

    def stretch(point: PyTree, share: float) -> PyTree:
        return _tree.add_scaled(point, share / (1 - share), _tree.sub(point, center))

    deep = domain.is_interior(x) & domain.contains(stretch(x, _TOO_CLOSE))
    share = max(PULL, 2 * _tree.eps(x))
    edge = domain.project(stretch(nearest, share))
    return _tree.where(
        deep, x, domain.nudge(_tree.add_scaled(edge, share, _tree.sub(center, edge)))
    )


def pull_between(x: Array, lower: Array, upper: Array) -> Array:
    """`pull_inside` for each entry on its own. It may still need a nudge in half precision."""

    def inset(bound: Array, share: float) -> Array:
        depth = jnp.minimum(upper / 2 - lower / 2, 1 + abs(bound))
        return jnp.where(jnp.isinf(bound), bound, bound + share * depth)

    x = jnp.where(x <= inset(lower, _TOO_CLOSE), inset(lower, PULL), x)
    return jnp.where(x >= inset(upper, -_TOO_CLOSE), inset(upper, -PULL), x)


def _way_in(domain: "ConvexSet", x: PyTree, far: float) -> PyTree:
    """The way to the interior point, cut to the size of ``x`` if it is ``far`` times longer."""
    way = _tree.sub(domain.interior_point(x), x)

    def cut(v: Array, d: Array) -> Array:
        size = 1 + abs(_tree.widen(v))
        return jnp.where(abs(d) > far * size, jnp.sign(d) * size, d).astype(d.dtype)

    if domain.entrywise_bounds(x) is not None:
        return jax.tree.map(cut, x, way)
    size, length = 1 + _tree.norm(x), _tree.norm(way)
    factor = jnp.where(length > far * size, size / length, 1)
    return jax.tree.map(lambda d: (d * factor.astype(_tree.widen(d).dtype)).astype(d.dtype), way)
