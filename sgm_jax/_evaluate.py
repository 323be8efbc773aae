"""Evaluates a function of ours outside any trial, with as little compilation as may be.

XLA takes tens of milliseconds for the smallest program, and far longer for its first.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax

from sgm_jax._tracing import _numpy
from sgm_jax._util._inlining import inlined
from sgm_jax._util._modes import is_tracing
from sgm_jax._util._tree import PyTree


def evaluate(fn: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """``jax.jit(fn)(*args)``, which outside the caller's transformations may give NumPy arrays."""
    leaves, structure = jax.tree.flatten(args)
    if is_tracing() or not all(getattr(leaf, "is_fully_addressable", True) for leaf in leaves):
        return _jitted(fn, structure)(*leaves)
    types = tuple(map(jax.typeof, leaves))
    return _program(fn, structure, types, jax.enable_x64.value)(*leaves)


@functools.lru_cache(maxsize=64)  # With one jit for each, a program is freed as it leaves.
def _jitted(fn: Callable[..., PyTree], structure: Any) -> Any:
    return jax.jit(inlined(lambda *leaves: fn(*jax.tree.unflatten(structure, leaves))))


@functools.lru_cache(maxsize=64)
def _program(fn: Callable[..., PyTree], structure: Any, types: Any, x64: bool) -> Any:
    jitted = _jitted(fn, structure)
    traced = jitted.trace(*types)
    run = _numpy.function(traced.jaxpr)
    if run is None:
        return jitted
    return lambda *leaves: jax.tree.unflatten(traced.out_tree, run(leaves))
