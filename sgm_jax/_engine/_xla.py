"""What we ask of XLA and of JAX's tracing."""

import functools
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
from jax import lax

from sgm_jax._util._modes import is_tracing

# Not `xla_cpu_copy_insertion_use_region_analysis`: it spares a copy, but miscompiles on JAX 0.12.
_CPU_OPTIONS: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}


def is_staging() -> bool:
    """Whether we run under the caller's ``jit``, which then owns the compiler and the threads."""
    # Outside a trace, this operation compiles nothing.
    return is_tracing() and isinstance(lax.stop_gradient(np.float32(0)), jax.core.Tracer)


def settings() -> Hashable:
    """The settings of this thread that change the program of a job."""
    return (
        jax.enable_x64.value,
        jax.default_matmul_precision.value,
        jax.threefry_partitionable.value,
        jax.sharding.get_abstract_mesh(),
    )


def bytes_needed(program: Any) -> int:
    """The memory that a call of a compiled program takes, beyond its arguments."""
    analysis = program.memory_analysis()
    return analysis.temp_size_in_bytes + analysis.output_size_in_bytes if analysis else 0


def _accepts(options: dict[str, Any]) -> bool:
    argument = jax.device_put(np.float32(0), jax.local_devices(backend="cpu")[0])
    try:
        jax.jit(lambda x: x, compiler_options=options).lower(argument).compile()
    except (RuntimeError, ValueError, TypeError):
        return False
    return True


@functools.cache
def cpu_options() -> dict[str, Any]:
    """Each option is tried once, and dropped if XLA refuses it."""
    return {name: value for name, value in _CPU_OPTIONS.items() if _accepts({name: value})}
