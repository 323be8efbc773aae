"""Products of sets, one for each part of a pytree."""

import functools
from collections.abc import Callable
from typing import Any, TypeGuard

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from sgm_jax._inputs import _checks
from sgm_jax._util import _packing, _tree
from sgm_jax._util._tree import PyTree
from sgm_jax.sets import _paths
from sgm_jax.sets._base import ConvexSet, as_set, is_factor
from sgm_jax.sets._entry import is_ours
from sgm_jax.sets._geometry import redefines_set


class Product(ConvexSet):
    """A set for each part of a pytree.

    Args:
        sets: A pytree of sets that is a prefix of the point: each set holds the whole subtree
            at its place. ``None`` leaves a subtree free, which makes the product unbounded.
            Only the paths must agree, so a plain dict serves for a ``FrozenDict``.

    Examples:
        >>> from sgm_jax.sets import Simplex
        >>> x = Product({"mix": Simplex(), "bias": None}).project({"mix": [1, 1], "bias": 7})
        >>> print(x["mix"], x["bias"])
        [0.5 0.5] 7.0
    """

    def __init__(self, sets: PyTree) -> None:
        for path, factor in jax.tree.leaves_with_path(sets, is_leaf=is_factor):
            if factor is not None:
                as_set(factor, f"sets{jax.tree_util.keystr(path)}")
        # A copy, so that the caller's containers may change afterwards.
        self.sets = jax.tree.map(lambda factor: factor, sets, is_leaf=is_factor)

    def _align(self, x: PyTree) -> tuple[list[ConvexSet | None], Any]:
        """The sets, and a structure that is a prefix of ``x`` with a place for each."""
        factors, structure = _tree.flatten(self.sets, is_leaf=is_factor)
        try:
            structure.flatten_up_to(x)
        except ValueError:
            return _tree.flatten(_match_paths(self.sets, x), is_leaf=is_factor)
        return factors, structure

    def _map_parts(self, fn: Callable[..., Any], x: PyTree, *others: PyTree) -> PyTree:
        """Apply ``fn(set or None, *subtrees)`` at each place. Empty subtrees are kept."""
        factors, structure = self._align(x)
        rows = zip(factors, *map(structure.flatten_up_to, (x, *others)), strict=True)
        return structure.unflatten(
            fn(factor, part, *rest) if jax.tree.leaves(part) else part
            for factor, part, *rest in rows
        )

    def _map(self, fn: Callable[..., Any], x: PyTree, *others: PyTree) -> PyTree:
        """As `_map_parts`, with a set for a free part too, and with arrays for numbers."""

        def apply(factor: ConvexSet | None, part: PyTree, *rest: PyTree) -> Any:
            return fn(Free() if factor is None else factor, _checks.point("x", part), *rest)

        return self._map_parts(apply, x, *others)

    def _each(self, fn: Callable[..., Any], x: PyTree, *others: PyTree) -> list[Any]:
        """As `_map`, for results that are not points."""
        results: list[Any] = []
        self._map(lambda *inputs: results.append(fn(*inputs)), x, *others)
        return results

    def project(self, y: PyTree) -> PyTree:
        return self._map(lambda s, part: s.project(part), y)

    def contains(self, x: PyTree) -> Array:
        return _tree.every(self._each(lambda s, part: s.contains(part), x))

    def is_interior(self, x: PyTree) -> Array:
        return _tree.every(self._each(lambda s, part: s.is_interior(part), x))

    def sample(self, key: Array, like: PyTree) -> PyTree:
        """An independent sample of each set. No part may be free."""
        keys = jax.random.split(key, len(self._align(like)[0]))
        pairs = self._each(lambda *pair: pair, like)
        drawn = iter(
            _packing.map_with_keys(lambda k, pair: pair[0].sample(k, pair[1]), keys, pairs)
        )
        return self._map(lambda s, part: next(drawn), like)

    def diameter(self, like: PyTree) -> Array:
        return _tree.norm(self._each(lambda s, part: jnp.asarray(s.diameter(part)) * 1.0, like))

    def linear_min(self, g: PyTree) -> PyTree:
        return self._map(lambda s, part: s.linear_min(part), g)

    def interior_point(self, like: PyTree) -> PyTree:
        return self._map(lambda s, part: s.interior_point(part), like)

    def nudge(self, x: PyTree) -> PyTree:
        return self._map(lambda s, part: s.nudge(part), x)

    def pull_inside(self, x: PyTree) -> PyTree:
        if not _is_product(self):
            return super().pull_inside(x)
        # Not a factor's own method, since a user's set may mean something else by that name.
        return map_factors(lambda s, v: v if s is None else ConvexSet.pull_inside(s, v), self, x)

    def validate_for(self, like: PyTree) -> None:
        self._each(lambda s, part: s.validate_for(part), like)

    def fixed_entries(self, like: PyTree) -> PyTree | None:
        def marks(factor: ConvexSet, part: PyTree) -> PyTree:
            if (fixed := factor.fixed_entries(part)) is not None:
                return fixed
            return jax.tree.map(lambda v: jnp.zeros(v.shape, bool), part)

        if not jax.tree.leaves(self._each(lambda s, part: s.fixed_entries(part), like)):
            return None
        return self._map(marks, like)

    def has_flat_faces(self, like: PyTree) -> bool:
        return all(self._each(lambda s, part: s.has_flat_faces(part), like))

    def room_to_bounds(self, x: PyTree) -> tuple[PyTree, PyTree]:
        def side(index: int) -> PyTree:
            return self._map(lambda s, part: s.room_to_bounds(part)[index], x)

        return side(0), side(1)

    def tangent_part(self, g: PyTree, metric: PyTree) -> PyTree:
        return self._map(lambda s, part, d: s.tangent_part(part, d), g, metric)

    def usable_metric(self, metric: PyTree) -> PyTree:
        return self._map(lambda s, part: s.usable_metric(part), metric)

    def retract_in_metric(self, y: PyTree, metric: PyTree, exact: ArrayLike = False) -> PyTree:
        return self._map(lambda s, part, d: s.retract_in_metric(part, d, exact), y, metric)

    def barrier_squares(self, x: PyTree, step: PyTree, g: PyTree) -> tuple[Array, Array] | None:
        has_barrier = []

        def measure(
            factor: ConvexSet, part: PyTree, step: PyTree, g: PyTree
        ) -> tuple[Array, Array]:
            squares = factor.barrier_squares(part, step, g)
            has_barrier.append(squares is not None)
            return (_tree.dot(step, step), _tree.dot(g, g)) if squares is None else squares

        steps, slopes = zip(*self._each(measure, x, step, g), strict=True)
        return (_tree.total(steps), _tree.total(slopes)) if any(has_barrier) else None

    def barrier_step(self, x: PyTree, g: PyTree) -> PyTree:
        return self._map(lambda s, part, v: s.barrier_step(part, v), x, g)


def map_factors(
    fn: Callable[..., PyTree], domain: ConvexSet | None, x: PyTree, *others: PyTree
) -> PyTree:
    """Apply ``fn(set, *subtrees)`` to each factor of nested products. A free one is ``None``."""
    if not jax.tree.leaves(x):
        return x
    if _is_product(domain):
        return domain._map_parts(functools.partial(map_factors, fn), x, *others)
    return fn(domain, x, *others)


def is_built_in(domain: ConvexSet) -> bool:
    """Whether no part of ``domain`` runs code of the user's."""
    if isinstance(domain, Product) and is_ours(type(domain)):
        factors = jax.tree.leaves(domain.sets, is_factor)
        return all(factor is None or is_built_in(factor) for factor in factors)
    return is_ours(type(domain))


def _is_product(domain: ConvexSet | None) -> TypeGuard[Product]:
    return isinstance(domain, Product) and not redefines_set(type(domain), "_map_parts")


def _match_paths(sets: PyTree, x: PyTree) -> PyTree:
    """``sets`` in the containers of ``x``, which may be other than its own."""
    named = _paths.by_path(sets, lambda _, node: is_factor(node))

    def stop(path: str, part: PyTree) -> bool:
        return path in named or not jax.tree.leaves(part)

    parts = _paths.by_path(x, stop)
    empty = tuple(f"{path}/" for path, part in parts.items() if not jax.tree.leaves(part))
    for path, factor in named.items():
        if factor is not None and path not in parts and not path.startswith(empty):
            raise ValueError(
                f"sets has a set for {path!r}, but the point has no such part. Its nearest paths "
                f"are {_paths.nearest(path, parts)}. Match the point's structure, or use "
                "sgm.sets.by_name(params, {...})."
            )
    missing = [path for path, part in parts.items() if path not in named and jax.tree.leaves(part)]
    if missing:
        raise ValueError(
            f"sets does not match the point's structure: it has nothing for "
            f"{_paths.listing(missing)}. Give each part of the point a set, or None to leave it "
            "free. To name only some leaves, use sgm.sets.by_name(params, {...})."
        )
    return _paths.map_paths(lambda path, _: named.get(path), x, stop)


class Free(ConvexSet):
    """The whole space, real or complex."""

    def _for_vector(self, like: PyTree) -> ConvexSet:
        return self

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

    def usable_metric(self, metric: PyTree) -> PyTree:
        return metric

    def has_flat_faces(self, like: PyTree) -> bool:
        return not any(map(jnp.iscomplexobj, jax.tree.leaves(like)))
