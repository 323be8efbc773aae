"""Conversion and validation of what users pass in. Traced values pass unchecked."""

import inspect
import operator
from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sgm_jax._inputs import _arrays, _labels, _sparse
from sgm_jax._inputs._arrays import ENABLE_X64
from sgm_jax._inputs._data import is_number_list
from sgm_jax._util import _modes
from sgm_jax._util._tree import PyTree


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def _is_array(node: object) -> bool:
    return is_number_list(node) or _sparse.is_jax(node)


def point(name: str, value: PyTree) -> PyTree:
    """``value`` as a pytree of floating-point JAX arrays."""

    def convert(leaf: object) -> Array:
        array = _arrays.read(name, leaf)
        dtype = _arrays.float_dtype(array.dtype)
        if not isinstance(array, Array):
            return _arrays.to_device(_arrays.cast(name, array, dtype))
        if array.weak_type or not jnp.issubdtype(array.dtype, jnp.inexact):
            return _arrays.without_compiling(lambda v: v.astype(dtype), array)
        return array

    return jax.tree.map(convert, value, is_leaf=_is_array)


def parameter(name: str, value: PyTree) -> PyTree:
    """A set's parameter as a pytree of real floats and arrays, which take a point's dtype later."""

    def convert(leaf: object) -> Any:
        array = _arrays.read(name, leaf)
        if array.dtype.kind == "c":
            raise TypeError(f"{name} must be real, got a complex value.")
        if is_traced(array):
            return array
        if array.ndim == 0:
            return float(array)
        return _labels.attach(np.array(array, np.float64), _labels.of(array))

    if value is None:
        raise TypeError(f"{name} must be a number or an array, got None.")
    return jax.tree.map(convert, value, is_leaf=_is_array)


def broadcast(name: str, value: PyTree, like: PyTree) -> PyTree:
    """A `parameter` spread over the structure and shapes of ``like``. Its dtype is left alone."""

    def spread(leaf: Any, target: Array) -> Array:
        _labels.check_aligned(name, _labels.of(leaf), "the point", _labels.of(target))
        try:
            return jnp.broadcast_to(leaf, target.shape)
        except ValueError:
            raise ValueError(
                f"{name} has shape {jnp.shape(leaf)}, but the point has shape {target.shape}. "
                f"Pass a scalar {name}, or match the shapes."
            ) from None

    leaves = [spread(leaf, target) for leaf, target in paired(name, value, like)]
    return jax.tree.unflatten(jax.tree.structure(like), leaves)


def paired(name: str, value: PyTree, like: PyTree) -> list[tuple[Any, Array]]:
    """Each leaf of ``like``, after the leaf of the parameter ``value`` that stands for it."""
    prefix: Any = jax.tree.structure(value)
    try:
        subtrees = prefix.flatten_up_to(like)
    except ValueError:
        raise ValueError(
            f"{name} has structure {prefix}, but the point has "
            f"{jax.tree.structure(like)}. Pass a scalar {name}, or match the structures."
        ) from None
    return [
        (leaf, target)
        for leaf, subtree in zip(jax.tree.leaves(value), subtrees, strict=True)
        for target in jax.tree.leaves(subtree)
    ]


@_modes.entry_point  # For the many small factories that do nothing else with JAX.
def number(name: str, value: Any, holds: Callable[[float], bool], wanted: str) -> Any:
    """A real scalar for which ``holds`` is true, as a Python float unless it is traced."""
    try:
        array = _arrays.read(name, value)
    except TypeError:
        raise TypeError(f"{name} must be {wanted}, got {value!r}.") from None
    if array.ndim != 0 or array.dtype.kind == "c":
        raise ValueError(f"{name} must be {wanted}, got {value!r}. Pass one real number.")
    if is_traced(array):
        return array
    if not holds(float(array)):
        raise ValueError(f"{name} must be {wanted}, got {float(array):g}.")
    return float(array)


def positive(name: str, value: Any) -> Any:
    return number(name, value, lambda v: 0 < v < np.inf, "a positive, finite number")


def count(name: str, value: Any, minimum: int = 1) -> int:
    """A whole number known before compilation. ``1e6`` is one."""
    if is_traced(value):
        raise TypeError(f"{name} cannot be traced. Under jit, list it in static_argnames.")
    if np.ma.is_masked(value):
        raise TypeError(f"{name} must be a whole number, got a masked one.")
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"{name} must be a whole number, got {value!r}.")
    if value < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {value}.")
    return operator.index(value)


def function(name: str, value: Any, *, optional: bool = False) -> Any:
    if not (callable(value) or (optional and value is None)):
        raise TypeError(f"{name} must be a function, got {value!r}.")
    return value


def accepts(fn: Callable[..., Any], arguments: int) -> bool:
    """Whether ``fn`` can be called with that many arguments, as far as its signature tells."""
    try:
        inspect.signature(fn).bind(*range(arguments))
    except TypeError:
        return False
    except ValueError:  # It has no signature to inspect.
        pass
    return True


def key(value: Any) -> Array:
    """One typed PRNG key, from either style of key."""
    if isinstance(value, Array | np.ndarray):
        if value.dtype == np.uint32 and value.ndim == 1:
            return jax.random.wrap_key_data(_arrays.to_device(value))
        if jnp.issubdtype(value.dtype, jax.dtypes.prng_key) and value.ndim == 0:
            return cast(Array, value)
    raise TypeError(f"key must be one JAX PRNG key, such as jax.random.key(0); got {value!r}.")


def tolerance(tol: Any, epsilon: float, f_star: Any) -> Any:
    """A valid ``tol``, with a warning if values near the optimum are spaced more widely."""
    tol = number("tol", tol, lambda v: v >= 0, "a number that is not negative")
    if is_traced(tol):
        return tol
    known = f_star is not None and not is_traced(f_star)
    resolution = epsilon * ((abs(float(f_star)) if known else 0.0) or 1.0)
    if 0 < tol < resolution:
        coarse = epsilon > np.finfo(np.float64).eps
        fix = f", or use float64: {ENABLE_X64}, and pass a float64 x0" if coarse else ""
        _modes.warn(
            f"tol={tol:g} is below the {resolution:.1g} that this problem's dtype can resolve. "
            f"Raise tol{fix}."
        )
    return tol
