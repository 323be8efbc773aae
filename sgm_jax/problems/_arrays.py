"""Checks of the arrays that users give the gallery. Traced values pass unchecked."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from sgm_jax._util import _checks, _tree


def finite(name: str, value: Any, ndims: tuple[int, ...], layout: str) -> Array:
    """``value`` as a finite array of at least float32, with so many axes."""
    if isinstance(value, list | tuple) and _checks.is_traced(value):
        value = jnp.asarray(value)
    array = _tree.widen(_checks.point(name, _checks._numeric(name, value)))
    if array.ndim not in ndims or array.size == 0:
        raise ValueError(f"{name} must be {layout}, but has shape {array.shape}.")
    if not _checks.is_traced(array):
        bad = ~np.isfinite(array)
        _refuse(name, array, bad, f"finite in {array.dtype}. Drop or replace such entries")
    return array


def real(name: str, value: Any, ndim: int, layout: str) -> Array:
    array = finite(name, value, (ndim,), layout)
    if jnp.iscomplexobj(array):
        raise TypeError(f"{name} must be real, got a complex array.")
    return array


def nonnegative(name: str, value: Any, ndim: int, layout: str, fix: str = "") -> Array:
    array = real(name, value, ndim, layout)
    if not _checks.is_traced(array):
        _refuse(name, array, np.asarray(array) < 0, f"zero or positive{fix}")
    return array


def row_weights(name: str, value: Any, rows_name: str, rows: Array) -> Array:
    """One weight for each of ``rows``, in their precision. An impossible row must have none."""
    layout = f"a vector with one entry for each of the {len(rows)} rows of {rows_name}"
    weights = nonnegative(name, value, 1, layout)
    if len(weights) != len(rows):
        raise ValueError(f"{name} must be {layout}, but has {len(weights)} entries.")
    weights = weights.astype(_tree.scalar_dtype(rows))
    if _checks.is_traced(weights):
        return weights
    counted = np.asarray(weights) > 0
    if not counted.any():
        raise ValueError(f"{name} is all zero. At least one entry must be positive.")
    if not _checks.is_traced(rows):
        # XLA reads a subnormal number as zero.
        empty = np.abs(rows).reshape(len(rows), -1).max(1) < np.finfo(rows.dtype).tiny
        if (counted & empty).any():
            row = np.argmax(counted & empty)
            raise ValueError(
                f"Row {row} of {rows_name} is all zero in {rows.dtype}, but {name}[{row}] is "
                "positive, so the objective is infinite everywhere. Drop that row, or scale it "
                "up if it underflowed."
            )
    return weights


def optional_weights(value: Any, rows_name: str, rows: Array) -> Array:
    return row_weights("weights", np.ones(len(rows)) if value is None else value, rows_name, rows)


def slack(array: Array) -> float:
    """The relative error to forgive: that of data which was once stored in float32."""
    return 1e-6 * (4 + array.shape[-1] ** 0.5)


def _refuse(name: str, array: Array, bad: np.ndarray, wanted: str) -> None:
    if bad.any():
        index = tuple(np.argwhere(bad)[0])
        where = ", ".join(map(str, index))
        raise ValueError(
            f"{name}[{where}] is {np.asarray(array)[index]:g}, but {name} must be {wanted}."
        )
