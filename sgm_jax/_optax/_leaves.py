"""Passes over the large leaves of a model, in the forms that XLA compiles best."""

import collections
import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from sgm_jax._tracing import _jaxprs
from sgm_jax._util import _tree
from sgm_jax._util._sharding import sharded_as
from sgm_jax._util._tree import PyTree

_SLICES = 10  # XLA no longer fuses 16, and 4 leave too much for the next pass.


@jax.jit
def all_finite(tree: PyTree) -> Array:
    def check(leaf: Array) -> Array:
        return lax.platform_dependent(jnp.isfinite(leaf), cpu=_all_by_folding, default=jnp.all)

    return sharded_as(True, lambda tree: _tree.every(jax.tree.map(check, tree)), tree)


def _all_by_folding(flags: Array) -> Array:
    """``flags.all()``. On CPU, XLA vectorizes an ``&`` of slices, and not a reduction."""
    flags = flags.ravel()
    while flags.size > 4096:
        width = -(-flags.size // _SLICES)
        starts = (min(i * width, flags.size - width) for i in range(_SLICES))
        flags = functools.reduce(operator.and_, (flags[i : i + width] for i in starts))
    return flags.all()


def clip(value: Array, lower: Array, upper: Array) -> Array:
    """Two instructions on CPU, where ``jnp.clip`` spends more on NaN. Here NaN gives ``lower``."""
    value = jnp.where(value > lower, value, lower)
    return jnp.where(value < upper, value, upper)


def advance_if(
    condition: Array, advance: Callable[[], tuple[PyTree, PyTree]], state: PyTree
) -> tuple[PyTree, PyTree]:
    """The output and the new state of ``advance()``, but the old ``state`` unless ``condition``.

    Each new value is chosen where it is made, so the output is worked out from the choice. Were it
    worked out from the old state, XLA would copy that before it updates a donated buffer.
    """
    program, shapes = jax.make_jaxpr(advance, return_shape=True)()
    old = jax.tree.leaves(state)
    places = program.jaxpr.outvars[len(jax.tree.leaves(shapes[0])) :]
    uses = collections.Counter(map(id, places))
    early = {
        id(var): leaf
        for var, leaf in zip(places, old, strict=True)
        if uses[id(var)] == 1 and var.aval == jax.typeof(leaf)
    }
    chosen = set()

    def choose(var: Any, new: Array) -> Array:
        if id(var) not in early:
            return new
        chosen.add(id(var))
        return jnp.where(condition, new, early[id(var)])

    def apply(eqn: Any, inputs: list[Any]) -> list[Any]:
        results = _jaxprs.bind(eqn, *inputs)
        return list(
            map(choose, eqn.outvars, results if eqn.primitive.multiple_results else [results])
        )

    values = _jaxprs.interpret(program, (), apply)
    start = len(values) - len(old)
    for i, (var, leaf) in enumerate(zip(places, old, strict=True), start):
        if id(var) not in chosen:
            values[i] = jnp.where(condition, values[i], leaf)
    return jax.tree.unflatten(
        jax.tree.structure(shapes), [v if isinstance(v, Array) else jnp.asarray(v) for v in values]
    )
