"""A set of pytrees as a set of vectors, for a point with many small leaves.

The set is taken apart into *factors*, each of which holds some of the leaves. All boxes merge into
one, and other factors of one kind and shape are stacked and run under ``vmap``. The vector holds
the leaves of one such group after another.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sgm_jax._util import _packing, _tree
from sgm_jax._util._packing import Layout
from sgm_jax._util._struct import with_fields
from sgm_jax._util._tree import PyTree
from sgm_jax.sets._base import ConvexSet
from sgm_jax.sets._box import Box
from sgm_jax.sets._entry import is_ours
from sgm_jax.sets._product import Free, Product


class _Factor(NamedTuple):
    domain: ConvexSet
    part: PyTree
    places: list[int]  # Of the leaves of that part, among those of the point.


def suits(like: PyTree) -> bool:
    """Whether to pack points such as ``like``."""
    return _packing.is_worthwhile(like) and len({v.dtype for v in jax.tree.leaves(like)}) == 1


def pack(domain: ConvexSet, like: PyTree) -> tuple[ConvexSet, Layout]:
    """``domain`` for vectors, and where the leaves of points such as ``like`` lie in those."""
    places = itertools.count()
    factors = [
        _Factor(factor, part, [next(places) for _ in jax.tree.leaves(part)])
        for factor, part in _factors(domain, like)
    ]
    factors = list(map(_on_vector, _merged(factors)))
    groups = [[factors[i] for i in group] for group in _packing.alike([f[:2] for f in factors])]
    layout = Layout.of(like, [i for group in groups for factor in group for i in factor.places])
    if len(factors) == 1 and jax.tree.map(lambda v: v.shape, factors[0].part) == (layout.size,):
        return factors[0].domain, layout
    return Packed(groups), layout


def _factors(domain: ConvexSet, x: PyTree) -> Iterator[tuple[ConvexSet, PyTree]]:
    """The smallest sets of which ``domain`` is the product, in the order of the leaves."""
    leaves = jax.tree.leaves(x)
    if type(domain) is Product:
        factors, structure = domain._align(x)
        for factor, part in zip(factors, structure.flatten_up_to(x), strict=True):
            yield from _factors(Free() if factor is None else factor, part)
    elif len(leaves) > 1 and is_ours(type(domain)) and (each := domain._for_each_leaf(x)):
        yield from zip(each, leaves, strict=True)
    elif leaves:
        yield domain, x


def _merged(factors: list[_Factor]) -> Iterator[_Factor]:
    """``factors`` with all boxes as one, and all free parts as one."""
    for kind in (Box, Free):
        if same := [factor for factor in factors if type(factor.domain) is kind]:
            domains, parts, places = map(list, zip(*same, strict=True))
            domain = domains[0]
            if kind is Box and len(same) > 1:
                lower, upper = [box.lower for box in domains], [box.upper for box in domains]
                domain = with_fields(domain, lower=lower, upper=upper)
            yield _Factor(domain, parts if len(same) > 1 else parts[0], [*itertools.chain(*places)])
    yield from (factor for factor in factors if type(factor.domain) not in (Box, Free))


def _on_vector(factor: _Factor) -> _Factor:
    """``factor`` for one vector in the place of its part, unless its set reads the shapes."""
    domain, part, places = factor
    if len(places) == 1 or not is_ours(type(domain)) or (flat := domain._for_vector(part)) is None:
        return factor
    dtype = jax.tree.leaves(part)[0].dtype
    return _Factor(flat, jnp.empty(_tree.size(part), dtype), places)


class Packed(Product):
    """A product of groups, each of which is one factor or a stack, on a range of the vector."""

    def __init__(self, groups: list[list[_Factor]]) -> None:
        self.sets = [
            _packing.stack([factor.domain for factor in group]) if group[1:] else group[0].domain
            for group in groups
        ]
        self._groups = _Groups((len(group), Layout.of(group[0].part)) for group in groups)
        self._flat_faces = all(group[0].domain.has_flat_faces(group[0].part) for group in groups)

    def _each(self, fn: Callable[..., Any], x: Array, *others: Array) -> list[Any]:
        return self._by_group(lambda _, *inputs: fn(*inputs), x, *others)

    def _map_parts(self, fn: Callable[..., PyTree], x: Array, *others: Array) -> Array:
        pieces = self._by_group(lambda layout, *inputs: layout.pack(fn(*inputs)), x, *others)
        return _packing.join([piece.ravel() for piece in pieces])

    def _by_group(self, fn: Callable[..., Any], *vectors: Array) -> list[Any]:
        """``fn(layout, set, *parts)`` for each group. That of a stack has a leading axis."""

        def apply(domain: ConvexSet, group: tuple[int, Layout], *pieces: Array) -> Any:
            count, layout = group

            def one(domain: ConvexSet, *rows: Array) -> Any:
                return fn(layout, domain, *map(layout.unpack, rows))

            if count == 1:
                return one(domain, *pieces)
            return jax.vmap(one)(domain, *(piece.reshape(count, layout.size) for piece in pieces))

        sizes = [count * layout.size for count, layout in self._groups]
        return list(
            map(apply, self.sets, self._groups, *(_packing.split(v, sizes) for v in vectors))
        )

    def has_flat_faces(self, like: PyTree) -> bool:
        return self._flat_faces


@jax.tree_util.register_static
class _Groups(tuple[tuple[int, Layout], ...]):
    """For each group, the number of its factors and the layout of one."""
