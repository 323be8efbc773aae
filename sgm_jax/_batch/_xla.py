"""Options for XLA's CPU compiler. Each is tried once, and dropped if it is refused."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

_CPU_OPTIONS: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}

_probe = jax.jit(lambda: 0)


def is_staging() -> bool:
    """Whether we run under the caller's ``jit``, which then owns the compiler and the threads."""
    return isinstance(_probe(), jax.core.Tracer)


def _accepts(options: dict[str, Any]) -> bool:
    argument = jax.device_put(np.float32(0), jax.local_devices(backend="cpu")[0])
    try:
        jax.jit(lambda x: x, compiler_options=options).lower(argument).compile()
    except (RuntimeError, ValueError, TypeError):
        return False
    return True


@functools.cache
def _cpu_options() -> dict[str, Any]:
    return {name: value for name, value in _CPU_OPTIONS.items() if _accepts({name: value})}


@functools.cache
def jit(fn: Callable[..., Any], tuned: bool) -> Any:
    """``fn`` compiled, with its first argument static. ``tuned`` adds the CPU options."""
    return jax.jit(fn, static_argnums=0, compiler_options=_cpu_options() if tuned else None)
