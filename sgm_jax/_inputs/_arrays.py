"""The one door by which the user's arrays enter.

``np.asarray`` drops masks and labels, and JAX then wraps large integers and rounds extreme floats
to zero or infinity, all in silence. So an array enters in two steps, both on the host: `read` gets
its true numbers, and `narrow` fits them to a dtype that JAX can hold. Each keeps the meaning of the
data, or refuses it. Plain arrays pass each step after one test.
"""

import decimal
import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sgm_jax._inputs import _labels, _sparse
from sgm_jax._util import _memory
from sgm_jax._util._modes import is_tracing, warn

ENABLE_X64 = 'call jax.config.update("jax_enable_x64", True) before making any array'

_PLAIN = frozenset({int, float, bool, complex})
_NATIVE = frozenset(map(np.dtype, "?bhilqBHILQefdFD"))
_EXACT = 2**24  # float32 holds every integer up to here. A larger one is hardly an index.


def read(name: str, value: Any) -> Any:
    """The numbers in ``value`` as a dense NumPy array, or as the JAX array that they are."""
    if (type(value) is np.ndarray and value.dtype in _NATIVE) or isinstance(value, Array):
        return value
    if isinstance(value, list | tuple) and not _PLAIN.issuperset(map(type, value)):
        return stack(name, [read(f"{name}[{i}]", part) for i, part in enumerate(value)])
    if _sparse.is_sparse(value):
        size = math.prod(value.shape) * value.dtype.itemsize
        _memory.require(size, f"{name}, which must be dense,", "Make the problem smaller.")
        return _sparse.entries(value).dense()
    if _labels.is_pandas(value):
        return _from_pandas(name, value)
    if isinstance(value, np.ma.MaskedArray) and not value.dtype.names and np.ma.is_masked(value):
        raise ValueError(
            f"{name} has masked entries, and JAX would use the numbers under the mask. Drop them, "
            "as with .compressed() or np.ma.compress_rows, or replace them with .filled(value)."
        )
    return _numbers(name, np.asarray(value), value)


def stack(name: str, parts: Sequence[Any]) -> Any:
    """Arrays that were read, along a new first axis."""
    if len({part.shape for part in parts}) > 1:
        raise ValueError(f"{name} is a ragged list. Give all its rows one length.")
    if any(isinstance(part, jax.core.Tracer) or _is_key(part) for part in parts):
        return jnp.stack(parts)
    labelled = [(i, axes) for i, part in enumerate(parts) if (axes := _labels.of(part))]
    if not labelled:
        return np.array(parts)
    first, axes = labelled[0]
    for i, other in labelled[1:]:
        _labels.check_order({f"{name}[{first}]": parts[first], f"{name}[{i}]": parts[i]})
        axes = tuple(
            a if a is not None and a.equals(b) else None for a, b in zip(axes, other, strict=True)
        )
    return _labels.attach(np.array(parts), (None, *axes))


def _is_key(array: Any) -> bool:
    return not isinstance(array.dtype, np.dtype)


def _from_pandas(name: str, value: Any) -> np.ndarray:
    dtypes = list(value.dtypes) if value.ndim == 2 else [value.dtype]
    # NaN is a number that the objective may expect. NA is not, and only these dtypes hold it.
    nullable = [not isinstance(getattr(d, "subtype", d), np.dtype) for d in dtypes]
    if any(nullable) and np.asarray(value.isna()).reshape(len(value), -1)[:, nullable].any():
        raise _missing(name)
    plain = [getattr(dtype, "numpy_dtype", dtype) for dtype in dtypes]
    common = np.result_type(*plain) if plain and _NATIVE.issuperset(plain) else None
    array = _numbers(name, value.to_numpy(dtype=common), value)
    return _labels.attach(array.view(), tuple(getattr(value, "axes", ())))


def _numbers(name: str, array: np.ndarray, value: Any) -> np.ndarray:
    if array.dtype in _NATIVE:
        return array
    if not array.dtype.isnative:
        return _numbers(name, array.astype(array.dtype.newbyteorder()), value)
    if array.dtype.char in "gG":
        return cast(name, array, np.dtype(complex if array.dtype.kind == "c" else float))
    if array.dtype == object:
        kinds = set(map(type, array.flat))
        if any(kind.__name__ == "NAType" for kind in kinds):
            raise _missing(name)
        if all(issubclass(kind, numbers.Number | decimal.Decimal | np.bool_) for kind in kinds):
            inferred = np.array(array.tolist())
            try:
                return inferred if inferred.dtype in _NATIVE else array.astype(float)
            except OverflowError:
                raise ValueError(f"{name} has an integer beyond any float. Rescale it.") from None
    elif array.dtype.kind != "m" and jnp.issubdtype(array.dtype, jnp.number):  # As bfloat16.
        return array
    raise TypeError(f"{name} must hold numbers or arrays of numbers, got {value!r}.")


def _missing(name: str) -> ValueError:
    return ValueError(
        f"{name} has missing entries (NA). Drop them with .dropna(), or replace them with "
        ".fillna(value)."
    )


def float_dtype(dtype: np.dtype) -> np.dtype:
    """The floating-point dtype in which JAX holds numbers of ``dtype``."""
    inexact = dtype.kind in "fc" or jnp.issubdtype(dtype, jnp.inexact)
    return jax.dtypes.canonicalize_dtype(dtype if inexact else np.float64)


def cast(name: str, array: Any, dtype: np.dtype) -> Any:
    """``array`` in a floating-point ``dtype``, in which it must not overflow."""
    if array.dtype == dtype:
        return array
    try:
        with np.errstate(over="raise", under="ignore"):
            return _labels.attach(array.astype(dtype), _labels.of(array))
    except FloatingPointError:
        raise out_of_range(name, abs(array[np.isfinite(array)]).max(), dtype) from None


def narrow(name: str, array: Any, *, trials: bool = False, real: bool = False) -> Any:
    """Data in the dtype that JAX holds it in, which has 32 bits unless x64 is on.

    Args:
        name: What to call it in an error.
        array: As `read` gives it.
        trials: Whether the first axis runs over data sets, which are judged one by one.
        real: Whether integers stand for real numbers, and so may as well be floats.
    """
    if isinstance(array, Array):
        return array
    dtype = jax.dtypes.canonicalize_dtype(array.dtype)
    if dtype == array.dtype or array.size == 0:
        return array
    sets = array.reshape(len(array) if trials and array.ndim else 1, -1)
    if dtype.kind in "fc":
        check_underflow(name, sets, dtype)
        return cast(name, array, dtype)
    least, most, limits = int(array.min()), int(array.max()), np.iinfo(dtype)
    large = max(-least, most) > _EXACT
    if least < limits.min or most > limits.max or (large and real):
        return cast(name, array, np.dtype(np.float32))
    if large and abs(sets).sum(1, float).max() > limits.max:
        warn(f"A sum over {name} would wrap around in {dtype}. Pass floats, or {ENABLE_X64}.")
    return _labels.attach(array.astype(dtype), _labels.of(array))


def check_underflow(name: str, sets: np.ndarray, dtype: np.dtype) -> None:
    """XLA reads a number below ``tiny`` as zero. Beside far larger ones, that is just rounding."""
    info, sizes = np.finfo(dtype), abs(sets)
    largest = np.fmax.reduce(sizes, 1)
    small = largest < float(info.tiny / info.eps)
    if small.any():
        sizes = sizes[small]
        lost = (sizes < info.tiny) & (sizes > float(info.eps) * largest[small, None])
        if lost.any():
            raise out_of_range(name, sizes[lost].max(), dtype)


def out_of_range(name: str, size: float, dtype: np.dtype) -> ValueError:
    coarse = jnp.finfo(dtype).bits < 64
    fix = f", or use float64: {ENABLE_X64}" if coarse else ""
    fate = "overflows" if size > 1 else "underflows"
    return ValueError(
        f"{name} has an entry of size {size:g}, which {fate} {dtype}. Rescale it{fix}."
    )


def without_compiling(fn: Callable[[Any], Any], array: Any) -> Any:
    """``fn(array)``, which means the same in NumPy and JAX. NumPy does it for an array on a CPU."""
    if not isinstance(array, Array) or isinstance(array, jax.core.Tracer) or is_tracing():
        return fn(array)
    place, platform = array.sharding, next(iter(array.devices())).platform
    if not isinstance(place, jax.sharding.SingleDeviceSharding) or platform != "cpu":
        return fn(array)
    with np.errstate(all="ignore"):
        result = np.array(fn(np.asarray(array)))
    return jax.device_put(result, place if array.committed else None)


def to_device(array: Any) -> Array:
    """A JAX array that later changes to ``array`` do not reach. ``jnp.asarray`` would compile."""
    if isinstance(array, Array):
        return array
    _memory.require(array.nbytes, f"An array of shape {array.shape}", "Make the problem smaller.")
    return _labels.attach(jax.device_put(np.array(array)), _labels.of(array))
