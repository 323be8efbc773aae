"""Simplices."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from sgm_jax._inputs import _checks
from sgm_jax._util import _control, _packing, _tree
from sgm_jax._util._struct import with_fields
from sgm_jax._util._tree import PyTree
from sgm_jax.sets import _slices
from sgm_jax.sets._base import ConvexSet, clearance
from sgm_jax.sets._derivative import between
from sgm_jax.sets._geometry import less_normal, unlimited
from sgm_jax.sets._michelot import project_in_metric, project_vector


class Simplex(ConvexSet):
    """The set ``x >= 0, sum(x) = total``.

    Args:
        total: The positive sum. With an ``axis`` it may be an array, with one for each slice.
        axis: ``None`` for one simplex over all entries of all leaves. An integer makes each
            slice along that axis a simplex: ``axis=-1`` gives row-stochastic matrices.

    Examples:
        >>> print(Simplex().project([1, 1, 0]))
        [0.5 0.5 0. ]
        >>> print(Simplex([1, 4], axis=-1).project([[1, 1], [1, 0]]))
        [[0.5 0.5]
         [2.5 1.5]]
    """

    def __init__(self, total: PyTree = 1.0, axis: int | None = None) -> None:
        axis = _slices.as_axis(axis)
        self.total = _slices.as_size("total", total, axis)
        self.axis = axis

    def _vectors(self, x: PyTree) -> tuple[list[Array], Callable[[list[Array]], PyTree]]:
        """Arrays whose last axis runs over one simplex, and the way back to ``x``."""
        if any(map(jnp.iscomplexobj, jax.tree.leaves(x))):
            raise TypeError("Simplex holds real points, but got a complex array. Use Spectraplex.")
        axis = self.axis
        if axis is None:
            vector, unravel = _tree.ravel(x)
            blocks, restore = [vector], lambda blocks: unravel(blocks[0])
        else:
            blocks = list(map(_tree.widen, _slices.split(x, axis)))
            restore = functools.partial(_slices.join, axis=axis, like=x)
        if any(block.shape[-1] == 0 for block in blocks):
            raise ValueError("A simplex with no entries is empty. Give the point at least one.")
        return blocks, restore

    def _totals(self, x: PyTree) -> list[Array]:
        """For each array of `_vectors`, a scalar or the total of each of its rows."""
        if self.axis is None:
            return [jnp.asarray(self.total, _tree.scalar_dtype(x))]
        return _slices.sizes("total", self.total, x, self.axis)

    def _for_vector(self, like: PyTree) -> ConvexSet | None:
        return self if self.axis is None else None

    def _for_each_leaf(self, like: PyTree) -> list[ConvexSet] | None:
        if self.axis is None:
            return None
        return [with_fields(self, total=v) for v, _ in _checks.paired("total", self.total, like)]

    def _map(self, fn: Callable[[Array, Array], Array], x: PyTree) -> PyTree:
        """Apply ``fn(vector, total)`` to each simplex of ``x``."""
        x = _checks.point("x", x)
        blocks, restore = self._vectors(x)
        each = jnp.vectorize(fn, signature="(n),()->(n)")
        return restore(_packing.map_alike(each, blocks, self._totals(x)))

    def _holds(self, entry_test: Callable[[Array], Array], x: PyTree) -> Array:
        x = _checks.point("x", x)

        def test(block: Array, total: Array) -> Array:
            slack = 2 * _tree.eps(x) + (4 + block.shape[-1] ** 0.5) * _tree.eps(block)
            return jnp.all(entry_test(block), -1) & (abs(block.sum(-1) - total) <= slack * total)

        return _tree.every(list(map(test, self._vectors(x)[0], self._totals(x))))

    def project(self, y: PyTree) -> PyTree:
        y = _checks.point("y", y)
        epsilon = _tree.eps(y)
        return self._map(lambda v, total: project_vector(v, total, epsilon + 3 * _tree.eps(v)), y)

    def contains(self, x: PyTree) -> Array:
        return self._holds(lambda v: v >= 0, x)

    def is_interior(self, x: PyTree) -> Array:
        return self._holds(lambda v: v > 0, x)

    def sample(self, key: Array, like: PyTree) -> PyTree:
        """A uniform point: the flat Dirichlet law."""
        like = _checks.point("like", like)
        blocks, restore = self._vectors(like)

        def draw(key: Array, block: Array, total: Array) -> Array:
            u = jax.random.uniform(key, block.shape, block.dtype, minval=_tree.eps(block) / 4)
            e = jnp.log(u)
            return e / e.sum(-1, keepdims=True) * (total[..., None] if total.ndim else total)

        if len(blocks) == 1:
            return self.nudge(restore([draw(key, *blocks, *self._totals(like))]))
        keys = jax.random.split(key, len(blocks))
        return self.nudge(restore(_packing.map_with_keys(draw, keys, blocks, self._totals(like))))

    def diameter(self, like: PyTree) -> Array:
        like = _checks.point("like", like)
        blocks, totals = self._vectors(like)[0], self._totals(like)
        if not jax.tree_util.all_leaves([self.total]) or np.ndim(self.total):
            return _slices.norm(totals, blocks) * 2**0.5
        simplices = sum(b.size // b.shape[-1] for b in blocks)
        return jnp.asarray(self.total, _tree.scalar_dtype(like)) * (2 * simplices) ** 0.5

    def linear_min(self, g: PyTree) -> PyTree:
        def vertex(v: Array, total: Array) -> Array:
            # Ties share the mass, which spares an argmin: slow on CPU.
            lowest = v == jnp.min(v)
            return jnp.where(lowest, total / jnp.sum(lowest, dtype=v.dtype), 0)

        return self._map(vertex, g)

    def interior_point(self, like: PyTree) -> PyTree:
        return self._map(lambda v, total: jnp.full_like(v, total / v.size), like)

    def has_flat_faces(self, like: PyTree) -> bool:
        return True

    def room_to_bounds(self, x: PyTree) -> tuple[PyTree, PyTree]:
        return x, unlimited(x)

    def tangent_part(self, g: PyTree, metric: PyTree) -> PyTree:
        (blocks, restore), scales = self._vectors(g), self._vectors(metric)[0]
        return restore([less_normal(v, d, 1.0) for v, d in zip(blocks, scales, strict=True)])

    def usable_metric(self, metric: PyTree) -> PyTree:
        return metric

    def retract_in_metric(self, y: PyTree, metric: PyTree, exact: ArrayLike = False) -> PyTree:
        """Unless ``exact``, clip and rescale. In the point's own metric that is nearly as good."""

        def rescale(v: Array, total: Array) -> Array:
            z = jnp.maximum(v, 0)
            return z * (total / jnp.sum(z))

        def nearest() -> PyTree:
            (blocks, restore), scales = self._vectors(y), self._vectors(metric)[0]
            each = jnp.vectorize(project_in_metric, signature="(n),(n),()->(n)")
            return restore(list(map(each, blocks, scales, self._totals(y))))

        if exact is True:
            return nearest()
        return _control.where_needed(jnp.asarray(exact), nearest, self._map(rescale, y))

    def nudge(self, x: PyTree) -> PyTree:
        x = _checks.point("x", x)
        coarsest = max(jax.tree.leaves(x), key=_tree.eps)
        epsilon = _tree.eps(coarsest)

        def repair(v: Array, total: Array) -> Array:
            ratio = total / jnp.sum(v)
            v = v * jnp.where(abs(ratio - 1) > epsilon + _tree.eps(v), ratio, 1)
            ceiling = total * (1 - epsilon) if v.size > 1 else total
            return between(v, clearance(coarsest.dtype, total), ceiling)

        return self._map(repair, x)
