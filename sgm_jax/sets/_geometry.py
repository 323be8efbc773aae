"""What a set may tell of its shape, so that methods can take better steps in it.

An entropy or a likelihood curves more the closer a coordinate is to its bound, so `auto` scales
each coordinate's step by that distance. The scales form a diagonal ``metric``: a pytree like the
point, in which a step is ``-metric * g`` and a squared length is ``sum(d**2 / metric)``.

The defaults assume nothing, and give Euclidean steps. They are right for every convex set.
"""

import abc

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from sgm_jax._inputs import _checks
from sgm_jax._util import _tree
from sgm_jax._util._tree import PyTree
from sgm_jax.sets._entry import entry_points


@entry_points
class Geometry(abc.ABC):
    """The part of `ConvexSet` that follows from its projection."""

    @abc.abstractmethod
    def project(self, y: PyTree) -> PyTree:
        """The nearest point of the set. From outside, it is contained but not interior."""

    def entrywise_bounds(self, like: PyTree) -> tuple[PyTree, PyTree] | None:
        """The lower and upper bounds, each shaped as ``like``, if the set is just a box."""
        return None

    def fixed_entries(self, like: PyTree) -> PyTree | None:
        """Booleans shaped as ``like`` that mark entries with only one value, or ``None`` for none.

        The slope along a fixed entry is ignored, so it may be infinite.
        """
        bounds = self.entrywise_bounds(like)
        if bounds is None:
            return None
        fixed = jax.tree.map(jnp.equal, *bounds)
        return (
            fixed if _checks.is_traced(fixed) or any(map(np.any, jax.tree.leaves(fixed))) else None
        )

    def has_flat_faces(self, like: PyTree) -> bool:
        """Whether the set has no faces but planes of equality and those of `room_to_bounds`."""
        return self.entrywise_bounds(like) is not None

    def room_to_bounds(self, x: PyTree) -> tuple[PyTree, PyTree]:
        """Each coordinate's distance to its own lower bound and to its upper one, or infinity."""
        bounds = self.entrywise_bounds(x)
        if bounds is None:
            return unlimited(x), unlimited(x)
        return _tree.sub(x, bounds[0]), _tree.sub(bounds[1], x)

    def tangent_part(self, g: PyTree, metric: PyTree) -> PyTree:
        """``g`` less the normal of the set's plane that keeps ``metric * g`` in that plane."""
        return without_fixed(self, g)

    def usable_metric(self, metric: PyTree) -> PyTree:
        """``metric`` if `retract_in_metric` can be exact in it, and else one like it that can.

        A box takes any. For another set, the default is one number for all entries.
        """
        if self.entrywise_bounds(metric) is not None:
            return metric
        mean = _tree.size(metric) / _tree.total(jax.tree.map(jnp.reciprocal, metric))
        return jax.tree.map(lambda d: jnp.full_like(d, mean), metric)

    def retract_in_metric(self, y: PyTree, metric: PyTree, exact: ArrayLike = False) -> PyTree:
        """The point of the set nearest to ``y`` in ``metric``, or a cheaper one close to that.

        It must be the nearest if ``exact``, and ``metric`` then comes from `usable_metric`. The
        default is `project`. A set other than a box that reports finite room should write its own.
        """
        return self.project(y)

    def barrier_squares(self, x: PyTree, step: PyTree, g: PyTree) -> tuple[Array, Array] | None:
        """``step . H step`` and ``g . inv(H) g``, for the Hessian ``H`` of a barrier at ``x``.

        It is for a boundary that no diagonal metric describes. Other sets return ``None``.
        """
        return None

    def barrier_step(self, x: PyTree, g: PyTree) -> PyTree:
        """``inv(H) g`` within the set's plane, cut short so that ``x`` less it stays inside."""
        return g


def without_fixed(domain: Geometry, g: PyTree, like: PyTree = None) -> PyTree:
    """``g`` with zeros at the fixed entries. If the set is known to have none, ``g`` itself."""
    fixed = domain.fixed_entries(g if like is None else like)
    return g if fixed is None else jax.tree.map(lambda f, v: jnp.where(f, 0, v), fixed, g)


def unlimited(x: PyTree) -> PyTree:
    return jax.tree.map(lambda v: jnp.full_like(v.real, jnp.inf), x)


def less_normal(g: jax.Array, metric: jax.Array, normal: jax.Array | float) -> jax.Array:
    """`Geometry.tangent_part` for one plane, along the last axis."""
    weights = metric * normal
    size = jnp.sum(weights * normal, -1, keepdims=True)
    return g - normal * (jnp.sum(weights * g, -1, keepdims=True) / size)


_OPTIONAL = [name for name in vars(Geometry) if not name.startswith("_") and name != "project"]


def redefines_set(cls: type, method: str) -> bool:
    """Whether ``cls`` has changed which points are in the set, since it inherited ``method``."""
    for base in cls.__mro__:
        if method in vars(base):
            return False
        if vars(base).keys() & {"project", "is_interior", "contains", "nudge"}:
            return True
    return False


def forget_stale_geometry(cls: type) -> None:
    """A subclass of a box with its own projection is no box, so it goes back to the defaults."""
    for method in _OPTIONAL:
        default = vars(Geometry)[method]
        if getattr(cls, method) is not default and redefines_set(cls, method):
            setattr(cls, method, default)
