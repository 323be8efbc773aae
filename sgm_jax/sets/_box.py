"""Boxes."""

import contextlib
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sgm_jax._evaluate import evaluate
from sgm_jax._inputs import _checks
from sgm_jax._util import _packing, _tree
from sgm_jax._util._tree import PyTree
from sgm_jax.sets._base import ConvexSet, clearance, with_vectors
from sgm_jax.sets._derivative import between, clip


class Box(ConvexSet):
    """The set ``lower <= x <= upper``, entry by entry.

    Args:
        lower: A scalar, an array or a pytree that broadcasts over the point. ``None`` or
            ``-inf``, alone or as an entry, means no bound.
        upper: Likewise, nowhere below ``lower``. Where the two are equal, the entry is fixed.

    Examples:
        >>> print(Box(0, 1).project([-1, 0.25, 3]))
        [0.   0.25 1.  ]
        >>> print(Box([0, 2], [None, 2]).project([3, 3]))
        [3. 2.]
    """

    def __init__(self, lower: PyTree, upper: PyTree) -> None:
        self.lower = _checks.parameter("lower", _fill_none(lower, -np.inf))
        self.upper = _checks.parameter("upper", _fill_none(upper, np.inf))
        if not (
            _checks.is_traced((self.lower, self.upper))
            or _always(_has_room, self.lower, self.upper)
        ):
            raise ValueError(
                "lower must be below upper everywhere, or equal to it and finite. Otherwise the "
                f"box is empty. Got lower={self.lower}, upper={self.upper}."
            )

    def _map(self, fn: Callable[[Array, Array, Array], Array], x: PyTree) -> PyTree:
        """Apply ``fn(leaf, lower, upper)`` to each leaf, with bounds of its shape and dtype."""
        x = _checks.point("x", x)
        return jax.tree.map(fn, x, *_sides(self.lower, self.upper, x))

    def _for_vector(self, like: PyTree) -> ConvexSet:
        return with_vectors(self, like, jax.tree.leaves(like)[0].dtype, "lower", "upper")

    def project(self, y: PyTree) -> PyTree:
        return self._map(clip, y)

    def contains(self, x: PyTree) -> Array:
        return _tree.every(self._map(lambda v, lo, hi: (lo <= v) & (v <= hi), x))

    def is_interior(self, x: PyTree) -> Array:
        return _tree.every(self._map(strictly_between, x))

    def sample(self, key: Array, like: PyTree) -> PyTree:
        """A uniform point. The box must be bounded."""
        bounds = jax.tree.leaves((self.lower, self.upper))
        if not _checks.is_traced(bounds) and not all(np.isfinite(b).all() for b in bounds):
            raise ValueError("An unbounded Box has no uniform law. Give it finite bounds.")
        like = _checks.point("like", like)
        leaves, structure = _tree.flatten(like)
        sides = [_checks.paired(name, getattr(self, name), like) for name in ("lower", "upper")]
        columns = [*([bound for bound, _ in side] for side in sides), leaves]

        def draw(key: Array, lower: Any, upper: Any, leaf: Array) -> Array:
            lo, hi = _sides(lower, upper, leaf)
            u = jax.random.uniform(key, lo.shape, _tree.scalar_dtype(lo))
            v = ((1 - u) * _tree.widen(lo) + u * _tree.widen(hi)).astype(lo.dtype)
            return _inside(v, lo, hi) if type(self) is Box else v

        if len(leaves) == 1:
            drawn = list(map(draw, [key], *columns))
        else:
            drawn = _packing.map_with_keys(draw, jax.random.split(key, len(leaves)), *columns)
        x = structure.unflatten(drawn)
        return x if type(self) is Box else self.nudge(x)  # A subclass may have its own.

    def diameter(self, like: PyTree) -> Array:
        return _tree.norm(self._map(lambda _, lo, hi: _tree.widen(hi) - _tree.widen(lo), like))

    def linear_min(self, g: PyTree) -> PyTree:
        def corner(v: Array, lo: Array, hi: Array) -> Array:
            return jnp.where(v > 0, lo, jnp.where(v < 0, hi, jnp.clip(0, lo, hi)))

        return self._map(corner, g)

    def interior_point(self, like: PyTree) -> PyTree:
        def middle(_: Array, lo: Array, hi: Array) -> Array:
            one_sided = jnp.clip(0, _inward(lo, 1 + abs(lo)), _inward(hi, -1 - abs(hi)))
            return jnp.where(jnp.isinf(lo) | jnp.isinf(hi), one_sided, lo / 2 + hi / 2)

        return self._map(middle, like)

    def nudge(self, x: PyTree) -> PyTree:
        return self._map(_inside, x)

    def entrywise_bounds(self, like: PyTree) -> tuple[PyTree, PyTree]:
        return _sides(self.lower, self.upper, _checks.point("like", like))

    def fixed_entries(self, like: PyTree) -> PyTree | None:
        return equal_bounds(self.lower, self.upper, like)


def _sides(lower: PyTree, upper: PyTree, x: PyTree) -> tuple[PyTree, PyTree]:
    """The bounds in the structure, shapes and dtypes of ``x``."""
    if any(map(jnp.iscomplexobj, jax.tree.leaves(x))):
        raise TypeError("Box holds real points, but got a complex array.")
    lower, upper = _checks.broadcast("lower", lower, x), _checks.broadcast("upper", upper, x)
    return _tree.cast_like(lower, x), _tree.cast_like(upper, x)


def strictly_between(v: Array, lower: Array, upper: Array) -> Array:
    """Whether each entry is in the relative interior of its interval, which may be one point."""
    return ((lower < v) & (v < upper)) | ((lower == v) & (v == upper))


def equal_bounds(lower: PyTree, upper: PyTree, like: PyTree) -> PyTree | None:
    """`ConvexSet.fixed_entries` for a set with these bounds. Traced ones may be equal anywhere."""
    if not _checks.is_traced((lower, upper)) and _always(operator.lt, lower, upper):
        return None
    return evaluate(_are_equal, lower, upper, _checks.point("like", like))


def _are_equal(lower: PyTree, upper: PyTree, like: PyTree) -> PyTree:
    sides = (_checks.broadcast(*side, like) for side in (("lower", lower), ("upper", upper)))
    return jax.tree.map(jnp.equal, *(_tree.cast_like(side, like) for side in sides))


def inner_bounds(lower: Array, upper: Array, width: Array) -> tuple[Array, Array]:
    """Bounds a float or two inside the given ones, for a coordinate that ranges over ``width``."""
    lo, hi = _tree.widen(lower), _tree.widen(upper)
    floor = clearance(lower.dtype, _tree.widen(width))

    def gap(bound: Array) -> Array:
        # A box only a few floats wide has just its middle to offer.
        return jnp.minimum(jnp.maximum(_tree.eps(lower) * abs(bound), floor), (hi - lo) / 2)

    return _inward(lo, gap(lo)).astype(lower.dtype), _inward(hi, -gap(hi)).astype(lower.dtype)


def _inside(v: Array, lo: Array, hi: Array) -> Array:
    return between(v, *inner_bounds(lo, hi, _tree.widen(hi) - _tree.widen(lo)))


def _fill_none(bound: PyTree, infinity: float) -> PyTree:
    def fill(leaf: object) -> object:
        if isinstance(leaf, np.ndarray) and leaf.dtype == object:
            return _fill_none(leaf.tolist(), infinity)
        return infinity if leaf is None else leaf

    return jax.tree.map(fill, bound, is_leaf=lambda node: node is None)


def _inward(bound: Array, shift: Array) -> Array:
    return jnp.where(jnp.isinf(bound), bound, bound + shift)


def _has_room(lower: Any, upper: Any) -> Any:
    return np.less_equal(lower, upper) & np.less(lower, np.inf) & np.greater(upper, -np.inf)


def _always(test: Callable[[Any, Any], Any], lower: PyTree, upper: PyTree) -> bool:
    """Whether ``test`` holds for all pairs of concrete bounds."""
    if type(lower) is type(upper) is float:
        return bool(test(lower, upper))

    def holds(lo: PyTree, hi: PyTree) -> bool:
        pairs = ((a, b) for a in jax.tree.leaves(lo) for b in jax.tree.leaves(hi))
        return all(np.all(test(np.asarray(a), np.asarray(b))) for a, b in pairs)

    # Either bound may be a prefix of the other.
    with contextlib.suppress(ValueError):
        return jax.tree.all(jax.tree.map(holds, lower, upper))
    with contextlib.suppress(ValueError):
        return jax.tree.all(jax.tree.map(lambda hi, lo: holds(lo, hi), upper, lower))
    raise ValueError(
        f"lower and upper must have matching shapes, or be scalars; got "
        f"{jax.tree.map(np.shape, lower)} and {jax.tree.map(np.shape, upper)}."
    )
