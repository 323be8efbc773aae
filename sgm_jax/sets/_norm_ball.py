"""What `Ball` and `L1Ball` share: a radius, and an axis along which each slice is a ball."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sgm_jax._inputs import _checks
from sgm_jax._util import _packing, _tree
from sgm_jax._util._struct import AddedField, with_fields
from sgm_jax._util._tree import PyTree
from sgm_jax.sets import _slices
from sgm_jax.sets._base import ConvexSet, with_vectors
from sgm_jax.sets._radial import RadialSet, flatten


class NormBall(RadialSet):
    """One ball over the whole point or, with an ``axis``, a product of balls."""

    radius: PyTree
    axis = AddedField(None)
    _axis: int | None

    def _radius(self, like: PyTree) -> Array:
        return jnp.asarray(self.radius, _tree.scalar_dtype(like))

    def _for_vector(self, like: PyTree) -> ConvexSet | None:
        if self._axis is not None:
            return None
        return with_vectors(self, like, _tree.scalar_dtype(like), *vars(self).keys() & {"center"})

    def _for_each_leaf(self, like: PyTree) -> list[ConvexSet] | None:
        if self._axis is None:
            return None
        radii = _checks.paired("radius", self.radius, like)
        centers = _checks.paired("center", getattr(self, "center", 0.0), like)
        pairs = zip(radii, centers, strict=True)
        return [with_fields(self, radius=r, center=c) for (r, _), (c, _) in pairs]

    def _each(self, method: Callable[..., Any], x: PyTree, key: Array | None = None) -> list[Array]:
        """``method(ball, row)`` for each slice of ``x``, with a key of its own if there is one."""
        assert self._axis is not None
        blocks = _slices.split(x, self._axis)
        radii = _slices.sizes("radius", self.radius, x, self._axis)
        center = _checks.broadcast("center", getattr(self, "center", 0.0), x)

        def one(radius: Array, center: Array, *inputs: Array) -> Array:
            return method(with_fields(self, radius=radius, center=center, _axis=None), *inputs)

        def of_leaf(i: Array, radius: Array, center: Array, block: Array) -> Array:
            rows = block.shape[:-1]
            keys = [] if key is None else [jax.random.split(jax.random.fold_in(key, i), rows)]
            inputs = [jnp.broadcast_to(radius, rows), center, *keys, block]
            flat = jax.vmap(one)(
                *(v.reshape(math.prod(rows), *v.shape[len(rows) :]) for v in inputs)
            )
            return flat.reshape(rows + flat.shape[1:])

        places = list(np.arange(len(blocks), dtype=np.uint32))
        return _packing.map_alike(of_leaf, places, radii, _slices.split(center, self._axis), blocks)

    def _map(self, method: Callable[..., PyTree], x: PyTree, *key: Array) -> PyTree:
        if self._axis is None:
            return method(self, *key, x)
        x = _checks.point("x", x)
        return _slices.join(self._each(method, x, *key), self._axis, x)

    def _holds(self, test: Callable[..., Array], x: PyTree) -> Array:
        if self._axis is None:
            return test(self, x)
        return _tree.every(self._each(test, _checks.point("x", x)))

    def project(self, y: PyTree) -> PyTree:
        return self._map(RadialSet.project, y)

    def contains(self, x: PyTree) -> Array:
        return self._holds(RadialSet.contains, x)

    def is_interior(self, x: PyTree) -> Array:
        return self._holds(RadialSet.is_interior, x)

    def sample(self, key: Array, like: PyTree) -> PyTree:
        """A uniform point."""
        return self._map(RadialSet.sample, like, key)

    def linear_min(self, g: PyTree) -> PyTree:
        return self._map(RadialSet.linear_min, g)

    def nudge(self, x: PyTree) -> PyTree:
        return self._map(RadialSet.nudge, x)

    def diameter(self, like: PyTree) -> Array:
        like = flatten("like", like)[0]
        self._center(like)  # Checks its shape.
        if self._axis is None:
            return 2 * self._radius(like)
        blocks = _slices.split(like, self._axis)
        return 2 * _slices.norm(_slices.sizes("radius", self.radius, like, self._axis), blocks)
