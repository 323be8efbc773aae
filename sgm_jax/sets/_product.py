"""Products of sets, one for each part of a pytree."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from sgm_jax._util import _checks, _tree
from sgm_jax._util._tree import PyTree
from sgm_jax.sets._base import ConvexSet, as_set


class Product(ConvexSet):
    """A set for each part of a pytree.

    Args:
        sets: A pytree of sets that is a prefix of the point: each set holds the whole subtree
            at its place. ``None`` leaves a subtree free, which makes the product unbounded.

    Example:
        >>> from sgm_jax.sets import Simplex
        >>> x = Product({"mix": Simplex(), "bias": None}).project({"mix": [1, 1], "bias": 7})
        >>> print(x["mix"], x["bias"])
        [0.5 0.5] 7.0
    """

    def __init__(self, sets: PyTree) -> None:
        for path, factor in jax.tree.leaves_with_path(sets, is_leaf=_is_factor):
            if factor is not None:
                as_set(factor, f"sets{jax.tree_util.keystr(path)}")
        # A copy, so that the caller's containers may change afterwards.
        self.sets = jax.tree.map(lambda factor: factor, sets, is_leaf=_is_factor)

    def _map(self, fn: Callable[..., Any], x: PyTree, *others: PyTree) -> PyTree:
        """Apply ``fn(set, *subtrees)`` at the place of each set. Empty subtrees are kept."""
        factors, structure = _tree.flatten(self.sets, is_leaf=_is_factor)
        try:
            parts = structure.flatten_up_to(x)
        except ValueError:
            raise ValueError(
                f"sets has structure {structure}, but the point has {jax.tree.structure(x)}. "
                "Give each part of the point a set, or None to leave it free."
            ) from None
        rows = zip(factors, parts, *map(structure.flatten_up_to, others), strict=True)
        return structure.unflatten(
            fn(Free() if factor is None else factor, _checks.point("x", part), *rest)
            if jax.tree.leaves(part)
            else part
            for factor, part, *rest in rows
        )

    def project(self, y: PyTree) -> PyTree:
        return self._map(lambda s, part: s.project(part), y)

    def contains(self, x: PyTree) -> Array:
        return _tree.every(self._map(lambda s, part: s.contains(part), x))

    def is_interior(self, x: PyTree) -> Array:
        return _tree.every(self._map(lambda s, part: s.is_interior(part), x))

    def sample(self, key: Array, like: PyTree) -> PyTree:
        """An independent sample of each set. No part may be free."""
        keys = iter(jax.random.split(key, len(jax.tree.leaves(self.sets, is_leaf=_is_factor))))
        return self._map(lambda s, part: s.sample(next(keys), part), like)

    def diameter(self, like: PyTree) -> Array:
        return _tree.norm(self._map(lambda s, part: jnp.asarray(s.diameter(part)) * 1.0, like))

    def linear_min(self, g: PyTree) -> PyTree:
        return self._map(lambda s, part: s.linear_min(part), g)

    def interior_point(self, like: PyTree) -> PyTree:
        return self._map(lambda s, part: s.interior_point(part), like)

    def nudge(self, x: PyTree) -> PyTree:
        return self._map(lambda s, part: s.nudge(part), x)

    def _check(self, like: PyTree) -> None:
        self._map(lambda s, part: s._check(part), like)


def _is_factor(node: object) -> bool:
    return node is None or isinstance(node, ConvexSet)


class Free(ConvexSet):
    """The whole space, real or complex."""

    def project(self, y: PyTree) -> PyTree:
        return y

    def contains(self, x: PyTree) -> Array:
        return _tree.every(jax.tree.map(jnp.isfinite, x))

    def is_interior(self, x: PyTree) -> Array:
        return self.contains(x)

    def sample(self, key: Array, like: PyTree) -> PyTree:
        raise ValueError(
            "A Product with a free part has no uniform law. Replace None with a bounded set."
        )

    def diameter(self, like: PyTree) -> Array:
        return jnp.asarray(jnp.inf, _tree.scalar_dtype(like))

    def linear_min(self, g: PyTree) -> PyTree:
        def downhill(v: Array) -> Array:
            if jnp.iscomplexobj(v):
                return lax.complex(downhill(v.real), downhill(v.imag))
            return jnp.where(v > 0, -jnp.inf, jnp.where(v < 0, jnp.inf, jnp.zeros_like(v)))

        return jax.tree.map(downhill, g)

    def interior_point(self, like: PyTree) -> PyTree:
        return jax.tree.map(jnp.zeros_like, like)

    def nudge(self, x: PyTree) -> PyTree:
        return x
