"""Compiles a tile's whole loop to one native function, where its step is all elementwise.

XLA does so by itself for tiny loops only. Otherwise it dispatches each fused operation of each
step separately, which on a tile that fits the L1 cache costs as much as the arithmetic.
"""

import collections
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core

from sgm_jax import _jaxprs
from sgm_jax._batch import _entries
from sgm_jax._tree import PyTree

# The request is not a public one, and XLA aborts where it cannot meet it. So it is made only of
# releases that were tested, and only for what they are known to compile inside one function.
_TESTED = (0, 10) <= jax.__version_info__ < (0, 13)
_INLINE = _entries.ELEMENTWISE | {
    *("bitcast_convert_type", "jit", "optimization_barrier"),
    *("shift_left", "shift_right_arithmetic", "while"),
}
_COSTLY = {"div", "exp", "log", "log1p", "pow", "rsqrt", "sqrt", "tanh"}  # XLA never repeats these.
_MOST_REPEATED = 3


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


def evaluate(step: Any, *args: Any) -> list[Any]:
    """Run ``step`` so that a value with several uses is computed once, not again for each.

    XLA repeats what it thinks cheap. It thinks ``x ** 1`` costly if it cannot see the 1, and LLVM,
    which can, then drops the power.
    """
    eqns = step.jaxpr.eqns
    inputs = {id(e): {v for v in e.invars if not isinstance(v, core.Literal)} for e in eqns}
    uses = collections.Counter(var for variables in inputs.values() for var in variables)
    repeated: dict[Any, set[int]] = {}  # For each value, the equations that a use would repeat.

    def apply(eqn: Any, values: list[Any]) -> list[Any]:
        value = _jaxprs.bind(eqn, *values)
        if eqn.primitive.multiple_results:
            return value
        (var,) = eqn.outvars
        cheap = {id(eqn)}.union(*(repeated.get(v, ()) for v in inputs[id(eqn)]))
        if eqn.primitive.name in _COSTLY:
            return [value]
        if len(cheap) > _MOST_REPEATED and uses[var] > 1 and var.aval.dtype.kind == "f":
            return [lax.pow(value, lax.optimization_barrier(jnp.ones((), value.dtype)))]
        repeated[var] = cheap
        return [value]

    return _jaxprs.interpret(step, args, apply)


def call(loop: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """``loop(*args)`` as one function."""
    # XLA aborts on an argument that the function does not use, so each is also returned.
    (first, *others), structure = jax.tree.flatten(jax.jit(lambda *a: (loop(*a), a))(*args))
    # Marking one output marks the call that makes them all.
    first = set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false")
    return lax.optimization_barrier(jax.tree.unflatten(structure, [first, *others]))[0]
