"""What we ask of XLA and of JAX's tracing. Each option is tried once, and dropped if refused."""

import contextlib
import contextvars
import functools
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import numpy as np

# Not `xla_cpu_copy_insertion_use_region_analysis`: it spares a copy, but miscompiles on JAX 0.12.
_CPU_OPTIONS: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
_FOR_TILES = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}  # Each core has its own tile.
# JAX 0.10's older code generator compiles in half the time. Its tiles run a third slower.
_QUICK_TO_COMPILE = {"xla_cpu_use_fusion_emitters": False}
# XLA makes three kernels of a reduction along more than 32 entries. One is enough for a short row.
_SHORT_SUMS = {"xla_disable_hlo_passes": "tree_reduction_rewriter"}

in_a_hurry = contextvars.ContextVar("in_a_hurry", default=False)
_probe = jax.jit(lambda: 0)


def is_staging() -> bool:
    """Whether we run under the caller's ``jit``, which then owns the compiler and the threads."""
    return isinstance(_probe(), jax.core.Tracer)


@contextlib.contextmanager
def hurried(wanted: bool) -> Iterator[None]:
    """A block whose programs, if ``wanted``, are known to run briefly and once."""
    token = in_a_hurry.set(wanted)
    try:
        yield
    finally:
        in_a_hurry.reset(token)


def settings() -> Hashable:
    """The settings of this thread that change the program of a job."""
    return (
        in_a_hurry.get(),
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
def cpu_options(tiled: bool, brief: bool, short_sums: bool = False) -> dict[str, Any]:
    """For tiles, or for one trial. A ``brief`` program takes longer to compile than to run."""
    options = _CPU_OPTIONS | (_FOR_TILES if tiled else {}) | (_QUICK_TO_COMPILE if brief else {})
    options |= _SHORT_SUMS if short_sums and not tiled else {}
    if _accepts(options):
        return options
    return {name: value for name, value in options.items() if _accepts({name: value})}
