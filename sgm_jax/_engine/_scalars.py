"""Splits small arrays into scalars, for an accelerator.

Under ``vmap`` each scalar is then one array over the trials. Slices, stacks and sums vanish, so all
that is left of a step with few unknowns is elementwise, and XLA fuses that into one kernel.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sgm_jax._tracing import _jaxprs

_MOST_ENTRIES = 8

ELEMENTWISE = frozenset(
    """
    abs acos acosh add add_any and asin asinh atan atan2 atanh bessel_i0e bessel_i1e cbrt ceil
    clamp clz complex conj convert_element_type copy cos cosh digamma div eq erf erf_inv erfc exp
    exp2 expm1 floor ge gt imag integer_pow is_finite le lgamma log log1p logistic lt max min mul
    ne neg nextafter not one_minus_square or population_count pow real reduce_precision rem round
    rsqrt select_n shift_left shift_right_arithmetic shift_right_logical sign sin sinh sqrt square
    stop_gradient sub tan tanh threefry2x32 xor
    """.split()  # noqa: SIM905
)
REDUCTIONS: dict[str, Callable[[Any, Any], Any]] = {
    "reduce_and": lax.bitwise_and,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_or": lax.bitwise_or,
    "reduce_prod": lax.mul,
    "reduce_sum": lax.add,
}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Split:
    """An array as a list of its ``scalars``."""

    scalars: list[Any]
    shape: tuple[int, ...] = dataclasses.field(metadata={"static": True})


def split(value: Any) -> Any:
    """A `Split` of a small array. Any other value stays as it is."""
    if isinstance(value, Split) or not (_is_small(aval := jax.typeof(value)) and aval.ndim):
        return value
    return Split(list(lax.unstack(lax.reshape(value, (aval.size,)))), aval.shape)


def join(value: Any) -> Any:
    """The inverse of `split`."""
    return jnp.stack(value.scalars).reshape(value.shape) if isinstance(value, Split) else value


def apply(eqn: Any, inputs: list[Any]) -> list[Any]:
    """The outputs of ``eqn``. They are split if it has a rule here and its arrays are small."""
    small = all(_is_small(var.aval) for var in (*eqn.invars, *eqn.outvars))
    if small and eqn.primitive.name in _NAMES:
        parts = map(split, inputs)
        grids = [
            _grid(v.scalars, v.shape) if isinstance(v, Split) else _grid([v], ()) for v in parts
        ]
        if (outputs := _on_grids(eqn, grids)) is not None:
            outputs = outputs if isinstance(outputs, list) else [outputs]
            return [Split(list(v.flat), v.shape) if v.ndim else v[()] for v in outputs]
    return _jaxprs.apply(eqn, list(map(join, inputs)))


def _is_small(aval: Any) -> bool:
    size = getattr(aval, "size", 0)
    return 0 < size <= _MOST_ENTRIES and not jnp.issubdtype(aval.dtype, jax.dtypes.extended)


def _grid(scalars: Sequence[Any], shape: Sequence[int]) -> np.ndarray:
    """A NumPy array of traced scalars, which NumPy can then rearrange."""
    return np.fromiter(scalars, object).reshape(shape)


def _on_grids(eqn: Any, grids: list[np.ndarray]) -> Any:
    name, out = eqn.primitive.name, eqn.outvars[0].aval
    if name in ELEMENTWISE:
        columns = zip(*(np.broadcast_to(grid, out.shape).flat for grid in grids), strict=True)
        results = zip(*(_jaxprs.apply(eqn, list(column)) for column in columns), strict=True)
        return [_grid(result, out.shape) for result in results]
    if name in REDUCTIONS:
        axes = eqn.params["axes"]
        rows = np.moveaxis(grids[0], axes, range(-len(axes), 0)).reshape(out.size, -1)
        return _grid([functools.reduce(REDUCTIONS[name], row) for row in rows], out.shape)
    if name == "dot_general":
        return _dot(grids, eqn.params["dimension_numbers"], out)
    return REARRANGEMENTS[name](grids, eqn.params)


def _dot(grids: list[np.ndarray], dimensions: Any, out: Any) -> np.ndarray:
    def stacked_rows(grid: np.ndarray, summed: Sequence[int], batch: Sequence[int]) -> np.ndarray:
        free = [axis for axis in range(grid.ndim) if axis not in (*summed, *batch)]
        groups = (batch, free, summed)
        shape = [math.prod(grid.shape[axis] for axis in group) for group in groups]
        return grid.transpose(*batch, *free, *summed).reshape(shape)

    def inner(u: np.ndarray, v: np.ndarray) -> Any:
        pairs = zip(u, v, strict=True)
        terms = [jnp.asarray(a, out.dtype) * jnp.asarray(b, out.dtype) for a, b in pairs]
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


REARRANGEMENTS: dict[str, Callable[[list[np.ndarray], dict[str, Any]], Any]] = {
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
_NAMES = {*ELEMENTWISE, *REDUCTIONS, *REARRANGEMENTS, "dot_general"}
