"""A compiler from a jaxpr to machine code for the CPU. It knows nothing of optimization.

The jaxpr is a function of one *row* of data, and the *kernel* maps it over many, as ``vmap`` would.
A *tile* is a few rows that run side by side, each in one *lane* of the processor's vectors. A lane
is *active* where its row would reach that code on its own. For a single row, or for long arrays,
vectors run along the entries of each array instead.

`_lower` turns the jaxpr into a `Program`, which is a graph of a few kinds of operation. `_schedule`
groups those into loops, `_emitter` writes the loops as LLVM IR, and `_machine` compiles that.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from sgm_jax._native._graph import Program, Unsupported
from sgm_jax._native._kernel import Kernel
from sgm_jax._native._lower import lower

__all__ = ["Kernel", "Program", "Unsupported", "compile", "lower"]


def compile(jaxpr: Any, mapped: Sequence[bool]) -> Callable[..., list[np.ndarray]]:
    """``jaxpr`` as a function whose ``mapped`` inputs, and all outputs, have a leading axis.

    Raises:
        Unsupported: If the jaxpr, or this machine, is not one that the compiler covers.
    """
    kernel = Kernel(lower(jaxpr, mapped, by_entries=not any(mapped)))

    def call(*inputs: Any) -> list[np.ndarray]:
        pairs = list(zip(inputs, mapped, strict=True))
        return kernel([v for v, own in pairs if not own], [v for v, own in pairs if own])

    return call
