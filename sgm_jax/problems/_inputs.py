"""Checks of the arrays that users give the gallery. Traced values pass unchecked.

They work on the host, at the precision of the data, before a row is rescaled or a dtype narrowed.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

from sgm_jax._inputs import _arrays, _checks, _labels, _sparse
from sgm_jax._inputs._sparse import Entries
from sgm_jax._util._modes import entry_point
from sgm_jax.problems import _matrices


def finite(name: str, value: Any, ndims: tuple[int, ...], layout: str) -> Any:
    """``value`` as finite floats with so many axes. A sparse matrix stays sparse."""
    array = _floats(name, value, ndims, layout)
    _refuse(name, array, lambda v: ~np.isfinite(v), "finite. Drop or replace such entries")
    return array


def real(name: str, value: Any, ndim: int, layout: str) -> Any:
    return _real(name, finite(name, value, (ndim,), layout))


def nonnegative(name: str, value: Any, ndim: int, layout: str, fix: str = "") -> Any:
    array = real(name, value, ndim, layout)
    _refuse(name, array, lambda v: v < 0, f"zero or positive{fix}")
    return array


def logarithms(name: str, value: Any, layout: str) -> Any:
    """A dense real matrix in which ``-inf`` stands for the logarithm of zero."""
    array = _real(name, _floats(name, value, (2,), layout))
    _matrices.refuse_sparse_logs(name, array)
    _refuse(name, array, lambda v: ~(v < np.inf), "finite or -inf. Drop or replace such entries")
    return array


def row_weights(name: str, value: Any, rows_name: str, rows: Any, zero: float = 0) -> Any:
    """One weight for each of ``rows``. A row that is all ``zero`` must have none."""
    count = rows.shape[0]
    layout = f"a vector with one entry for each of the {count} rows of {rows_name}"
    weights = nonnegative(name, value, 1, layout)
    if len(weights) != count:
        raise ValueError(f"{name} must be {layout}, but has {len(weights)} entries.")
    _labels.check_aligned(name, _labels.of(weights), rows_name, _labels.of(rows)[:1])
    if is_traced(weights):
        return weights
    counted = weights > 0
    if not counted.any():
        raise ValueError(f"{name} is all zero. At least one entry must be positive.")
    if is_traced(rows):
        return weights
    flat = rows if rows.ndim == 2 else rows.reshape(count, -1)
    values = _matrices.values(flat)
    # A subnormal number with only a few bits left is the remains of an underflow.
    seen = values > zero if zero else abs(values) >= 2**12 * np.finfo(flat.dtype).smallest_subnormal
    impossible = counted & ~_matrices.reduce(np.maximum, flat, seen, 0)
    if impossible.any():
        row = np.argmax(impossible)
        raise ValueError(
            f"Row {row} of {rows_name} is all {zero or 'zero'}, but {name}[{row}] is positive, so "
            "the objective is infinite everywhere. Drop that row, or scale it up if it underflowed."
        )
    return weights


def optional_weights(value: Any, rows_name: str, rows: Any, zero: float = 0) -> Any:
    weights = np.ones(rows.shape[0]) if value is None else value
    return row_weights("weights", weights, rows_name, rows, zero)


def slack(array: Any) -> float:
    """The relative error to forgive: that of data which was once stored in float32."""
    return 1e-6 * (4 + array.shape[-1] ** 0.5)


def is_traced(array: Any) -> bool:
    return _checks.is_traced(_matrices.values(array))


@entry_point  # The rest of a factory runs on the host, or in `Problem`.
def _floats(name: str, value: Any, ndims: tuple[int, ...], layout: str) -> Any:
    sparse = _sparse.is_sparse(value) and value.ndim == 2 and 2 in ndims
    array = _sparse.entries(value) if sparse else _arrays.read(name, value)
    if array.ndim not in ndims or 0 in array.shape:
        raise ValueError(f"{name} must be {layout}, but has shape {array.shape}.")
    return _matrices.as_floats(array)


def _real(name: str, array: Any) -> Any:
    if jnp.issubdtype(array.dtype, jnp.complexfloating):
        raise TypeError(f"{name} must be real, got a complex array.")
    return array


def _refuse(name: str, array: Any, is_bad: Any, wanted: str) -> None:
    values = _matrices.values(array)
    if not is_traced(array) and (bad := is_bad(values)).any():
        at = tuple(np.argwhere(bad)[0])
        where = ", ".join(map(str, array.indices[at] if isinstance(array, Entries) else at))
        raise ValueError(f"{name}[{where}] is {values[at]:g}, but {name} must be {wanted}.")
