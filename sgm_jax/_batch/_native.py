"""Compiles a tile's whole loop to one native function, where its step is all elementwise.

XLA does so by itself for tiny loops only. Otherwise it dispatches each fused operation of each
step separately, which on a tile that fits the L1 cache costs as much as the arithmetic.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata

from sgm_jax._batch import _entries
from sgm_jax._util import _jaxprs
from sgm_jax._util._tree import PyTree

# The request is not a public one, and XLA aborts where it cannot meet it. So it is made only of
# releases that were tested, and only for what they are known to compile inside one function.
_TESTED = (0, 10) <= jax.__version_info__ < (0, 13)
_INLINE = _entries.ELEMENTWISE | {
    *("bitcast_convert_type", "jit", "optimization_barrier"),
    *("shift_left", "shift_right_arithmetic", "while"),
}


def suits(step: Any) -> bool:
    """Whether a loop over the closed jaxpr ``step`` can be one function."""
    return (
        _TESTED
        and all(aval.shape == () for aval in step.in_avals)
        and all(
            eqn.primitive.name in _INLINE
            and all(v.aval.shape == () and v.aval.dtype.kind in "bif" for v in eqn.outvars)
            for eqn in _jaxprs.equations(step.jaxpr)
        )
    )


def call(loop: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """``loop(*args)`` as one function."""
    # XLA aborts on an argument that the function does not use, so each is also returned.
    (first, *others), structure = jax.tree.flatten(jax.jit(lambda *a: (loop(*a), a))(*args))
    # Marking one output marks the call that makes them all.
    first = set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false")
    return lax.optimization_barrier(jax.tree.unflatten(structure, [first, *others]))[0]
