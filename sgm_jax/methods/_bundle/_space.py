"""Points as real vectors, and the set's projection on them."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sgm_jax._util import _tree
from sgm_jax._util._inlining import map_in_turn
from sgm_jax._util._tree import PyTree
from sgm_jax.sets import ConvexSet
from sgm_jax.sets._base import coordinates
from sgm_jax.sets._product import is_built_in


class Space(NamedTuple):
    """A set with a diagonal metric, for points such as ``like``."""

    domain: ConvexSet
    metric: PyTree
    like: PyTree

    def point(self, vector: Array) -> PyTree:
        return coordinates(self.like)[1](vector)

    def diagonal(self) -> Array:
        """The metric as a vector. Both parts of a complex entry have the same scale."""
        return vector(
            jax.tree.map(
                lambda d, v: jnp.stack([d, d]) if jnp.iscomplexobj(v) else d, self.metric, self.like
            )
        )

    def project(self, y: Array) -> Array:
        return vector(self.domain.retract_in_metric(self.point(y), self.metric, True))

    def linearize(self, y: Array) -> tuple[Array, Callable[[Array], Array]]:
        """The projection of ``y``, and its derivative there as a function of a stack of rows.

        A user's projection may have no derivative, or a wrong one, as a bisection has. So it is
        only ever evaluated, and one point at a time.
        """
        if is_built_in(self.domain):
            z, tangent = jax.linearize(self.project, y)
            return z, jax.vmap(tangent)
        z = self.project(y)

        def differences(rows: Array) -> Array:
            reach = _tree.eps(self.like) ** 0.4 * jnp.max(abs(y))

            def along(direction: Array) -> Array:
                h = reach / jnp.max(abs(direction))
                return jnp.where(h < jnp.inf, (self.project(y + h * direction) - z) / h, 0)

            return map_in_turn(along, rows)

        return z, differences

    def derivative_error(self) -> float:
        """About the relative error of products with that derivative."""
        epsilon = _tree.eps(self.like)
        return epsilon**0.82 if is_built_in(self.domain) else epsilon**0.6


def vector(tree: PyTree) -> Array:
    return coordinates(tree)[0]
