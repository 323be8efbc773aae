"""Small arrays held entry by entry, and JAX's primitives on them.

Mapped over trials, a 2-vector becomes a ``(trials, 2)`` array, on which XLA's CPU code is neither
vectorized nor fused. With one ``(trials,)`` array for each entry, it is both.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sgm_jax._util._tree import PyTree

_MOST_ENTRIES = 8


@jax.tree_util.register_pytree_node_class
class Entries:
    """A small array as a ``grid``: a NumPy object array of JAX scalars."""

    def __init__(self, grid: np.ndarray) -> None:
        self.grid = grid

    def tree_flatten(self) -> tuple[list[Any], tuple[int, ...]]:
        return list(self.grid.flat), self.grid.shape

    @classmethod
    def tree_unflatten(cls, shape: tuple[int, ...], scalars: Sequence[Any]) -> "Entries":
        return cls(_grid(scalars, shape))


def _grid(scalars: Sequence[Any], shape: Sequence[int]) -> np.ndarray:
    return np.fromiter(scalars, object).reshape(shape)


def is_entries(value: object) -> bool:
    return isinstance(value, Entries)


def _is_small(aval: Any) -> bool:
    return 0 < aval.size <= _MOST_ENTRIES and not jnp.issubdtype(aval.dtype, jax.dtypes.extended)


def split(tree: PyTree) -> PyTree:
    """``tree`` with each small array replaced by its `Entries`."""

    def entries(leaf: Any) -> Any:
        if is_entries(leaf) or not _is_small(jax.typeof(leaf)):
            return leaf
        shape = jnp.shape(leaf)
        return Entries(_grid([leaf[i] for i in np.ndindex(shape)] if shape else [leaf], shape))

    return jax.tree.map(entries, tree, is_leaf=is_entries)


def join(tree: PyTree) -> PyTree:
    """The inverse of `split`."""

    def array(leaf: Any) -> Any:
        if not is_entries(leaf):
            return leaf
        grid = leaf.grid
        return jnp.stack(list(grid.flat)).reshape(grid.shape) if grid.ndim else grid[()]

    return jax.tree.map(array, tree, is_leaf=is_entries)


def joined_type(leaf: Any) -> jax.ShapeDtypeStruct:
    """The shape and dtype of ``join(leaf)``."""
    aval = jax.typeof(leaf.grid.flat[0] if is_entries(leaf) else leaf)
    shape = leaf.grid.shape if is_entries(leaf) else aval.shape
    return jax.ShapeDtypeStruct(shape, aval.dtype, weak_type=aval.weak_type)


def apply(eqn: Any, bind: Callable[..., Any], inputs: list[Any]) -> list[Entries] | None:
    """A jaxpr equation on `Entries`, or ``None`` if it has no rule here or a large operand."""
    small = all(map(is_entries, inputs)) and all(_is_small(var.aval) for var in eqn.outvars)
    if not (small and eqn.outvars):  # A debug print has no output.
        return None
    name, grids, out = eqn.primitive.name, [v.grid for v in inputs], eqn.outvars[0].aval
    if name in ELEMENTWISE:
        columns = zip(*(np.broadcast_to(grid, out.shape).flat for grid in grids), strict=True)
        return [Entries(_grid([bind(*column) for column in columns], out.shape))]
    if name in _REDUCTIONS:
        axes = eqn.params["axes"]
        rows = np.moveaxis(grids[0], axes, range(-len(axes), 0)).reshape(out.size, -1)
        return [Entries(_grid([functools.reduce(_REDUCTIONS[name], r) for r in rows], out.shape))]
    if name == "dot_general":
        return [Entries(_dot(grids, eqn.params["dimension_numbers"], out))]
    outputs = _REARRANGEMENTS[name](grids, eqn.params) if name in _REARRANGEMENTS else None
    if outputs is None:
        return None
    return [Entries(grid) for grid in (outputs if isinstance(outputs, list) else [outputs])]


def _dot(grids: list[np.ndarray], dimensions: Any, out: Any) -> np.ndarray:
    def stacked_rows(grid: np.ndarray, summed: Sequence[int], batch: Sequence[int]) -> np.ndarray:
        free = [axis for axis in range(grid.ndim) if axis not in (*summed, *batch)]
        groups = (batch, free, summed)
        shape = [math.prod(grid.shape[axis] for axis in group) for group in groups]
        return grid.transpose(*batch, *free, *summed).reshape(shape)

    def inner(u: np.ndarray, v: np.ndarray) -> Any:
        pairs = zip(u, v, strict=True)
        terms = (jnp.asarray(a, out.dtype) * jnp.asarray(b, out.dtype) for a, b in pairs)
        return functools.reduce(jnp.add, terms)

    left, right = map(stacked_rows, grids, *dimensions)
    return _grid(
        [inner(u, v) for a, b in zip(left, right, strict=True) for u in a for v in b], out.shape
    )


def _broadcast(grids: list[np.ndarray], params: dict[str, Any]) -> np.ndarray:
    sizes = dict(zip(params["broadcast_dimensions"], grids[0].shape, strict=True))
    aligned = grids[0].reshape([sizes.get(axis, 1) for axis in range(len(params["shape"]))])
    return np.broadcast_to(aligned, params["shape"])


def _slice(grids: list[np.ndarray], params: dict[str, Any]) -> np.ndarray:
    strides = params["strides"] or [1] * grids[0].ndim
    index: Any = (*map(slice, params["start_indices"], params["limit_indices"], strides), ...)
    return grids[0][index]


def _pad(grids: list[np.ndarray], params: dict[str, Any]) -> np.ndarray | None:
    (grid, fill), config = grids, params["padding_config"]
    if any(low < 0 or high < 0 or between for low, high, between in config):
        return None
    shape = [low + n + high for n, (low, high, _) in zip(grid.shape, config, strict=True)]
    padded = np.broadcast_to(fill, shape).copy()
    index: Any = (*(slice(c[0], c[0] + n) for n, c in zip(grid.shape, config, strict=True)), ...)
    padded[index] = grid
    return padded


def _unstack(grids: list[np.ndarray], params: dict[str, Any]) -> list[np.ndarray]:
    axis = params["axis"]
    return [part.squeeze(axis) for part in np.split(grids[0], grids[0].shape[axis], axis)]


ELEMENTWISE = frozenset(
    """
    abs add add_any and asinh atan atan2 atanh cbrt ceil clamp complex conj convert_element_type
    copy cos cosh digamma div eq erf erf_inv erfc exp exp2 expm1 floor ge gt imag integer_pow
    is_finite le lgamma log log1p logistic lt max min mul ne neg nextafter not one_minus_square or
    pow real rem round rsqrt select_n sign sin sinh sqrt square stop_gradient sub tan tanh xor
    """.split()  # noqa: SIM905
)

_REDUCTIONS: dict[str, Callable[[Any, Any], Any]] = {
    "reduce_and": lax.bitwise_and,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_or": lax.bitwise_or,
    "reduce_prod": lax.mul,
    "reduce_sum": lax.add,
}

_REARRANGEMENTS: dict[str, Callable[[list[np.ndarray], dict[str, Any]], Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda g, p: np.concatenate(g, p["dimension"]),
    "pad": _pad,
    "reshape": lambda g, p: None if p["dimensions"] else g[0].reshape(p["new_sizes"]),
    "rev": lambda g, p: np.flip(g[0], p["dimensions"]) if g[0].ndim else g[0],
    "slice": _slice,
    "split": lambda g, p: np.split(g[0], np.cumsum(p["sizes"])[:-1], p["axis"]),
    "squeeze": lambda g, p: g[0].squeeze(p["dimensions"]),
    "stack": lambda g, p: np.stack(g, p["axis"]),
    "transpose": lambda g, p: g[0].transpose(p["permutation"]),
    "unstack": _unstack,
}
