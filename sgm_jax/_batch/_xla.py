"""Requests to XLA's CPU compiler. Each is tried once, and dropped if it is refused."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

from sgm_jax._batch import _entries, _rewrite
from sgm_jax._tree import PyTree

_CPU_OPTIONS: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
_ONE_KERNEL = {"xla_cpu_small_call": "true", "inlineable": "false"}
# What XLA is known to compile inside one kernel. It cannot sort, scatter or call out there.
_INLINE = _entries.ELEMENTWISE | {
    *("bitcast_convert_type", "broadcast_in_dim", "jit", "optimization_barrier", "reduce_or"),
    *("scan", "shift_left", "shift_right_arithmetic", "while"),
}

# Newer XLA vectorizes the float64 logarithm itself.
SCALAR_LOG = jax.__version_info__ < (0, 12)

_probe = jax.jit(lambda: 0)


def is_staging() -> bool:
    """Whether we run under the caller's ``jit``, which then owns the compiler and the threads."""
    return isinstance(_probe(), jax.core.Tracer)


def _compiles(fn: Callable[[Array], Any], options: dict[str, Any] | None = None) -> bool:
    cpu = jax.sharding.SingleDeviceSharding(jax.local_devices(backend="cpu")[0])
    try:
        argument = jax.ShapeDtypeStruct((8,), np.float32, sharding=cpu)
        jax.jit(fn, compiler_options=options).lower(argument).compile()
    except (RuntimeError, ValueError, TypeError):
        return False
    return True


@functools.cache
def _cpu_options() -> dict[str, Any]:
    return {k: v for k, v in _CPU_OPTIONS.items() if _compiles(lambda x: x, {k: v})}


@functools.cache
def jit(fn: Callable[..., Any], tuned: bool) -> Any:
    """``fn`` compiled, with its first argument static. ``tuned`` adds the CPU options."""
    return jax.jit(fn, static_argnums=0, compiler_options=_cpu_options() if tuned else None)


def _mark(outputs: PyTree) -> PyTree:
    # Marking one output marks the call that makes them all.
    (first, *others), structure = jax.tree.flatten(outputs)
    return jax.tree.unflatten(structure, [set_xla_metadata(first, **_ONE_KERNEL), *others])


@functools.cache
def _has_one_kernel() -> bool:
    return _compiles(lambda x: _mark(jax.jit(lambda x: lax.fori_loop(0, 3, jnp.add, x))(x)))


def call_as_one_kernel(loop: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """``loop(*args)``, compiled to a single native function if it is all elementwise.

    XLA does so by itself for tiny loops only. Otherwise it dispatches each fused operation of
    each step separately, which on a tile that fits the L1 cache costs as much as the arithmetic.
    """
    loop = jax.jit(loop)
    names = {eqn.primitive.name for eqn in _rewrite.equations(loop.trace(*args).jaxpr.jaxpr)}
    return _mark(loop(*args)) if names <= _INLINE and _has_one_kernel() else loop(*args)
