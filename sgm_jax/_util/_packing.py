"""Many small arrays as a few larger ones, so that code for them is traced and compiled once."""

import collections
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sgm_jax._util import _tree
from sgm_jax._util._inlining import is_inlining
from sgm_jax._util._tree import PyTree

_MANY = 4  # Leaves.
_SMALL = 4096  # Entries in a leaf, on average. Copying larger ones costs more than it saves.


def is_worthwhile(tree: PyTree) -> bool:
    """Whether ``tree`` has many small leaves, none of which is sharded."""
    leaves = jax.tree.leaves(tree)
    if len(leaves) < _MANY:
        return False
    avals = list(map(jax.typeof, leaves))
    return _tree.size(avals) <= _SMALL * len(avals) and not any(any(a.sharding.spec) for a in avals)


class Layout(NamedTuple):
    """Where the leaves of a pytree lie in one vector."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    order: tuple[int, ...]  # The leaves, from the start of the vector to its end.

    @classmethod
    def of(cls, like: PyTree, order: Sequence[int] | None = None) -> "Layout":
        leaves, structure = jax.tree.flatten(like)
        shapes = tuple(leaf.shape for leaf in leaves)
        return cls(structure, shapes, tuple(range(len(leaves)) if order is None else order))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def pack(self, tree: PyTree) -> Array:
        leaves = self.structure.flatten_up_to(tree)
        return join([lax.reshape(leaves[i], (math.prod(self.shapes[i]),)) for i in self.order])

    def unpack(self, vector: Array) -> PyTree:
        pieces = split(vector, [math.prod(self.shapes[i]) for i in self.order])
        placed = dict(zip(self.order, pieces, strict=True))
        return self.structure.unflatten(
            lax.reshape(placed[i], shape) for i, shape in enumerate(self.shapes)
        )


def join(vectors: Sequence[Array]) -> Array:
    if len({v.dtype for v in vectors}) > 1:
        return jnp.concatenate(vectors)
    return lax.concatenate(vectors, 0)


def split(vector: Array, sizes: Sequence[int]) -> Sequence[Array]:
    return lax.split(vector, sizes) if len(sizes) > 1 else [vector]


def alike(trees: Sequence[PyTree]) -> list[list[int]]:
    """The indices of ``trees``, in groups that can be stacked."""
    groups = collections.defaultdict(list)
    for i, tree in enumerate(trees):
        leaves, structure = jax.tree.flatten(tree, is_leaf=callable)
        # Equal structures need not hold equal functions.
        types = [i if callable(v) else (jnp.shape(v), jax.typeof(v).dtype) for v in leaves]
        groups[structure, *types].append(i)
    return list(groups.values())


def stack(trees: Sequence[PyTree]) -> PyTree:
    def stacked(*leaves: Any) -> Any:
        if all(leaf is leaves[0] for leaf in leaves):
            return lax.broadcast(jnp.asarray(leaves[0]), (len(leaves),))
        known = all(isinstance(leaf, np.generic) for leaf in leaves)
        return np.stack(leaves) if known else jnp.stack(leaves)

    return jax.tree.map(stacked, *trees)


def map_alike(fn: Callable[..., PyTree], *columns: Sequence[PyTree]) -> list[PyTree]:
    """``list(map(fn, *columns))``. In a trial, many small rows of one type share one ``vmap``."""
    rows = list(zip(*columns, strict=True))
    numbers = [v for v in jax.tree.leaves(rows, is_leaf=callable) if not callable(v)]
    if len(rows) < _MANY or not is_inlining() or not is_worthwhile(numbers):
        return [fn(*row) for row in rows]
    results = {}
    for group in alike(rows):
        if len(group) == 1:
            results[group[0]] = fn(*rows[group[0]])
            continue
        leaves, structure = _tree.flatten(jax.vmap(fn)(*stack([rows[i] for i in group])))
        parts = zip(*map(jnp.unstack, leaves), strict=True)
        results.update(zip(group, map(structure.unflatten, parts), strict=True))
    return [results[i] for i in range(len(rows))]


def map_with_keys(
    fn: Callable[..., PyTree], keys: Array, *columns: Sequence[PyTree]
) -> list[PyTree]:
    """As `map_alike`, with one of the ``keys`` in front of each row."""
    places = list(np.arange(len(columns[0]), dtype=np.uint32))
    return map_alike(lambda i, *row: fn(keys[i], *row), places, *columns)
