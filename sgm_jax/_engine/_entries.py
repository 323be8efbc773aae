"""Small arrays held entry by entry, and JAX's primitives on them.

With one array over the trials for each entry, slices, stacks and sums vanish, and all that is left
of a step with few unknowns is elementwise. XLA fuses that into a kernel or two.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sgm_jax._engine import _axes, _fusion, _rules

_MOST_ENTRIES = 8


@jax.tree_util.register_pytree_node_class
class Entries:
    """A small array as a ``grid``: a NumPy object array of scalars, each with lanes or shared."""

    def __init__(self, grid: np.ndarray) -> None:
        self.grid = grid

    def tree_flatten(self) -> tuple[list[Any], tuple[int, ...]]:
        return list(self.grid.flat), self.grid.shape

    @classmethod
    def tree_unflatten(cls, shape: tuple[int, ...], scalars: Sequence[Any]) -> "Entries":
        return cls(_grid(scalars, shape))


def _grid(scalars: Sequence[Any], shape: Sequence[int]) -> np.ndarray:
    return np.fromiter(scalars, object).reshape(shape)


def is_small(aval: Any) -> bool:
    size = getattr(aval, "size", 0)
    return 0 < size <= _MOST_ENTRIES and not jnp.issubdtype(aval.dtype, jax.dtypes.extended)


def split(value: Any, aval: Any) -> Any:
    """A small array as its `Entries`. A scalar stays as it is."""
    if isinstance(value, Entries) or not aval.ndim:
        return value
    shape = value.shape[: aval.ndim]
    rows = lax.unstack(lax.reshape(value, (math.prod(shape), *value.shape[aval.ndim :])))
    return Entries(np.broadcast_to(_grid(rows, shape), aval.shape))


def join(value: Any, aval: Any) -> Any:
    """The inverse of `split`. The result has lanes if any entry does."""
    if not isinstance(value, Entries):
        return value
    rows = _axes.aligned(list(value.grid.flat), [aval.update(shape=())] * aval.size)
    return jnp.stack(rows).reshape(aval.shape + _axes.shape_of(rows[0]))


def apply(eqn: Any, inputs: list[Any], elementwise: Callable[..., list[Any]]) -> list[Any] | None:
    """The outputs of ``eqn``, or ``None`` if it has no rule here, or an operand that is large."""
    avals = [var.aval for var in eqn.invars]
    if len(eqn.outvars) == 0 or not all(is_small(var.aval) for var in (*eqn.invars, *eqn.outvars)):
        return None
    name, out = eqn.primitive.name, eqn.outvars[0].aval
    if name not in _NAMES:
        return None
    parts = map(split, inputs, avals)
    grids = [part.grid if isinstance(part, Entries) else _grid([part], ()) for part in parts]
    outputs: Any
    if name in _rules.ELEMENTWISE:
        scalars = [aval.update(shape=()) for aval in avals]
        columns = zip(*(np.broadcast_to(grid, out.shape).flat for grid in grids), strict=True)
        results = zip(*(elementwise(column, scalars) for column in columns), strict=True)
        outputs = [_grid(result, out.shape) for result in results]
    elif name in _rules.REDUCTIONS:
        axes, op = eqn.params["axes"], _rules.REDUCTIONS[name]
        rows = np.moveaxis(grids[0], axes, range(-len(axes), 0)).reshape(out.size, -1)
        outputs = _grid([_fusion.in_pairs(op, row) for row in rows], out.shape)
    elif name == "dot_general":
        outputs = _dot(grids, eqn.params["dimension_numbers"], out)
    elif (outputs := _REARRANGEMENTS[name](grids, eqn.params)) is None:
        return None
    return [_value(grid) for grid in (outputs if isinstance(outputs, list) else [outputs])]


def _value(grid: np.ndarray) -> Any:
    return Entries(grid) if grid.ndim else grid[()]


def _dot(grids: list[np.ndarray], dimensions: Any, out: Any) -> np.ndarray:
    def stacked_rows(grid: np.ndarray, summed: Sequence[int], batch: Sequence[int]) -> np.ndarray:
        free = [axis for axis in range(grid.ndim) if axis not in (*summed, *batch)]
        groups = (batch, free, summed)
        shape = [math.prod(grid.shape[axis] for axis in group) for group in groups]
        return grid.transpose(*batch, *free, *summed).reshape(shape)

    def inner(u: np.ndarray, v: np.ndarray) -> Any:
        pairs = zip(u, v, strict=True)
        terms = [jnp.asarray(a, out.dtype) * jnp.asarray(b, out.dtype) for a, b in pairs]
        return _fusion.in_pairs(jnp.add, terms)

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
_NAMES = {*_rules.ELEMENTWISE, *_rules.REDUCTIONS, *_REARRANGEMENTS, "dot_general"}
