"""A point as rows, for a set that holds each slice along an axis on its own."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sgm_jax._inputs import _checks
from sgm_jax._util import _tree
from sgm_jax._util._tree import PyTree


def as_axis(axis: Any) -> int | None:
    if not isinstance(axis, int | np.integer | None):
        raise TypeError(f"axis must be an integer or None, got {axis!r}.")
    return None if axis is None else int(axis)


def as_size(name: str, value: PyTree, axis: int | None) -> PyTree:
    """A total or a radius: one positive number or, with an ``axis``, one for each slice."""
    if axis is None:
        wanted = "a positive, finite number (or, with axis=, one for each slice)"
        return _checks.number(name, value, lambda v: 0 < v < np.inf, wanted)
    value = _checks.parameter(name, value)
    for leaf in jax.tree.leaves(value):
        if not _checks.is_traced(leaf) and not np.all((leaf > 0) & (leaf < np.inf)):
            raise ValueError(f"{name} must be a positive, finite number in each slice, got {leaf}.")
    return value


def split(x: PyTree, axis: int) -> list[Array]:
    """The leaves of ``x``, with ``axis`` last."""
    leaves = jax.tree.leaves(x)
    for leaf in leaves:
        if not -leaf.ndim <= axis < leaf.ndim:
            raise ValueError(
                f"axis={axis} is out of range for a point of shape {leaf.shape}. "
                "Name one of its axes, or pass axis=None."
            )
    return [jnp.moveaxis(leaf, axis, -1) for leaf in leaves]


def join(blocks: list[Array], axis: int, like: PyTree) -> PyTree:
    """The way back from `split`, to the structure and dtypes of ``like``."""
    moved = jax.tree.unflatten(
        jax.tree.structure(like), [jnp.moveaxis(b, -1, axis) for b in blocks]
    )
    return _tree.cast_like(moved, like)


def sizes(name: str, value: PyTree, like: PyTree, axis: int) -> list[Array]:
    """For each block of `split`, a scalar or an array with a number for each of its rows."""

    def spread(size: Any, leaf: Array) -> Array:
        size, rows = jnp.asarray(size, _tree.scalar_dtype(leaf)), np.delete(leaf.shape, axis)
        kept = size.ndim == leaf.ndim and size.shape[axis] == 1  # As from `keepdims=True`.
        try:
            flat = size.squeeze(axis) if kept else size
            return jnp.broadcast_to(flat, tuple(rows)) if size.ndim else size
        except ValueError:
            raise ValueError(
                f"{name} has shape {size.shape}, but a point of shape {leaf.shape} has slices "
                f"along axis={axis} in the shape {tuple(rows.tolist())}. Pass one {name} for each, "
                "or a scalar."
            ) from None

    pairs = _checks.paired(name, value, like)
    return [spread(size, leaf) for size, leaf in pairs]


def norm(sizes: list[Array], blocks: list[Array]) -> Array:
    """The Euclidean norm of the sizes of all rows."""
    return _tree.norm(
        [jnp.broadcast_to(s, b.shape[:-1]) for s, b in zip(sizes, blocks, strict=True)]
    )
