"""Evaluates a function outside any trial, with as little compilation as may be.

XLA takes tens of milliseconds for the smallest program, and far longer for its first. So NumPy runs
a program of the simplest primitives, the native compiler takes most others, and XLA the rest.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from sgm_jax import _native
from sgm_jax._tracing import _jaxprs, _numpy
from sgm_jax._util._inlining import inlined
from sgm_jax._util._modes import is_tracing
from sgm_jax._util._tree import PyTree

_LARGEST = 2**18  # Entries in a value. With more, XLA's faster code repays its compilation.


def evaluate(fn: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """``jax.jit(fn)(*args)``. It is traced `inlined`, and must depend only on its arguments."""
    leaves, structure = jax.tree.flatten(args)
    if is_tracing() or not all(getattr(leaf, "is_fully_addressable", True) for leaf in leaves):
        return _jitted(fn, structure)(*leaves)
    # JAX keeps one jaxpr for each type of arguments and each of its settings.
    traced = _jitted(fn, structure).trace(*leaves)
    run = _without_xla(traced.jaxpr)
    if run is None:
        return _jitted(fn, structure)(*leaves)
    pairs = zip(run(leaves), traced.jaxpr.out_avals, strict=True)
    outputs = [jax.device_put(value.item() if aval.weak_type else value) for value, aval in pairs]
    return jax.tree.unflatten(traced.out_tree, outputs)


@functools.lru_cache(maxsize=64)  # With one jit for each, a program is freed as it leaves.
def _jitted(fn: Callable[..., PyTree], structure: Any) -> Any:
    return jax.jit(inlined(lambda *leaves: fn(*jax.tree.unflatten(structure, leaves))))


@functools.lru_cache(maxsize=64)
def _without_xla(jaxpr: Any) -> Callable[[list[Any]], list[np.ndarray]] | None:
    made = (var.aval for eqn in _jaxprs.equations(jaxpr.jaxpr) for var in eqn.outvars)
    if any(getattr(aval, "size", 0) > _LARGEST for aval in (*jaxpr.in_avals, *made)):
        return None
    if jaxpr.effects or not all(map(_can_be_put, jaxpr.out_avals)):
        return None
    if (run := _numpy.function(jaxpr)) is not None:
        return run
    try:
        kernel = _native.compile(jaxpr, [False] * len(jaxpr.in_avals))
    except _native.Unsupported:
        return None
    return lambda leaves: [rows[0] for rows in kernel(*leaves)]


def _can_be_put(aval: Any) -> bool:
    """Whether a NumPy array or a Python number has this type on a device."""
    if not isinstance(aval.dtype, np.dtype):
        return False
    return not aval.weak_type or jax.typeof(np.zeros((), aval.dtype).item()) == aval
