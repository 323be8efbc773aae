"""Makes likelihood problems independent of the scale of their rows and weights.

Dividing a row by a constant adds its logarithm to the objective, and changes nothing else. So a
row whose products could underflow or overflow is divided by about its largest entry, once, on the
way in. That happens before float64 data are narrowed. Ordinary data are left exactly as they are.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sgm_jax._inputs import _arrays, _checks, _data, _labels
from sgm_jax.problems import _matrices


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Scaled(_data.Prepared):
    """The matrix whose row ``i`` is ``exp(log_scale[i]) * matrix[i]``."""

    matrix: Any
    log_scale: Any

    def as_given(self) -> Any:
        if not isinstance(self.matrix, Array) or self.dtype.kind == "c":
            return self
        powers = np.round(np.asarray(self.log_scale) / np.log(2)).astype(int)
        with np.errstate(over="ignore"):
            return np.ldexp(np.asarray(self.matrix, float).T, powers).T


def split(rows: Any) -> tuple[Any, Array | None]:
    return (rows.matrix, rows.log_scale) if isinstance(rows, Scaled) else (rows, None)


def rows(matrix: Any, dtype: np.dtype, span: float = 1 / 4) -> Any:
    """``matrix`` in ``dtype``: as it is, or as a `Scaled` if it is traced or a row is extreme.

    A row is ordinary within that ``span`` of the range of exponents of ``dtype``.
    """
    if isinstance(matrix, Scaled):
        return matrix
    matrix, scale = _balanced(_matrices.as_floats(matrix), 0, dtype, span)
    matrix = cast(matrix, dtype)
    return matrix if scale is None else Scaled(matrix, _xp(scale).log(scale).astype(dtype))


def rows_of_logs(logs: Any, dtype: np.dtype) -> Scaled:
    if isinstance(logs, Scaled):
        return logs
    logs = _matrices.as_floats(logs)
    _matrices.refuse_sparse_logs("likelihoods", logs)
    xp, top = _xp(logs), _constant(logs).max(-1)
    top = xp.where(xp.isfinite(top), top, 0)
    with np.errstate(over="ignore", under="ignore"):
        matrix = _matrices.with_values(logs, xp.exp(logs - top[..., None]).astype(dtype))
    return Scaled(matrix, _arrays.cast("likelihoods", top, dtype))


def kernel(matrix: Any, dtype: np.dtype) -> Any:
    """As `rows`, for a matrix whose columns will be divided by their sums."""
    if isinstance(matrix, Scaled):
        return matrix
    return rows(_balanced(_matrices.as_floats(matrix), 1, dtype, 1 / 4)[0], dtype)


def weights(vector: Any, dtype: np.dtype) -> Any:
    """``vector`` in ``dtype``, and rescaled if extreme: only the ratios of weights matter."""
    vector = _matrices.as_floats(vector)
    row, _ = _balanced(vector[..., None, :], 0, dtype, 1 / 2)
    return _labels.attach(cast(row, dtype)[..., 0, :], _labels.of(vector))


def cast(matrix: Any, dtype: np.dtype) -> Any:
    """``matrix`` at the precision of ``dtype``. What underflows is negligible in its row."""
    values = _matrices.values(matrix)
    dtype = np.promote_types(dtype, np.complex64) if values.dtype.kind == "c" else dtype
    if values.dtype == dtype:
        return matrix
    with np.errstate(under="ignore"):
        return _matrices.with_values(matrix, values.astype(dtype))


def _balanced(matrix: Any, kept: int, dtype: np.dtype, span: float) -> tuple[Any, Any]:
    """Each extreme row (``kept`` is 0) or column (1) divided by its size, and those divisors."""
    values = _matrices.values(matrix)
    limit = 2.0 ** min(span * np.finfo(dtype).maxexp, np.finfo(values.dtype).maxexp - 1)
    size = _matrices.reduce(np.maximum, matrix, abs(_constant(values)), kept)
    if _checks.is_traced(values):
        tiny = float(np.finfo(size.dtype).tiny)
        # A row of subnormal numbers looks empty. The limits keep a reciprocal normal, too.
        scale: Any = jnp.where(
            (size < 1 / limit) | (size > limit), jnp.clip(size, tiny, 1 / tiny), 1
        )
        divided = _divide(values, _matrices.spread(scale, matrix, kept))
        return _matrices.with_values(matrix, divided), scale
    extreme = ((size > 0) & (size < 1 / limit)) | ((size > limit) & (size < np.inf))
    if not extreme.any():
        return matrix, None
    # A power of two rescales exactly.
    scale = np.ldexp(1.0, np.where(extreme, np.frexp(size)[1] - 1, 0))
    with np.errstate(under="ignore"):
        return _matrices.with_values(matrix, values / _matrices.spread(scale, matrix, kept)), scale


def _divide(values: Array, scale: Array) -> Array:
    """``values / scale``. XLA reads a subnormal number as zero, so here one is read by its bits."""
    if jnp.iscomplexobj(values):
        return lax.complex(_divide(values.real, scale), _divide(values.imag, scale))
    info = jnp.finfo(values.dtype)
    bits = lax.bitcast_convert_type(_constant(values), np.dtype(f"i{values.dtype.itemsize}"))
    size = bits & jnp.iinfo(bits.dtype).max
    fraction = jnp.where(bits < 0, -size, size).astype(values.dtype) * float(info.eps)
    subnormal = (size > 0) & (size < 2**info.nmant)
    unit = jnp.where(scale < 1, float(info.tiny) / scale, 0)
    return jnp.where(scale == 1, values, jnp.where(subnormal, fraction * unit, values / scale))


def _xp(array: Any) -> Any:
    return jnp if _checks.is_traced(array) else np


def _constant(array: Any) -> Any:
    return lax.stop_gradient(array) if _checks.is_traced(array) else array
