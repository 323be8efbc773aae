"""Autodiff whose slope at a maximum or a minimum is always that of one of the pieces.

JAX finds the active piece of ``max`` by testing each piece for equality with the result. XLA may
compute a piece twice, once with a fused multiply-add. Then none is equal, and the gradient is a
silent zero, which would pass for a proof of optimality. Here pieces are compared with each other.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from sgm_jax._util import _jaxprs
from sgm_jax._util._tree import PyTree

_MOST_UNROLLED = 8  # Pieces. Comparisons in pairs fuse, whereas an argmax does not.


@jax.custom_jvp
def _larger(a: Array, b: Array) -> Array:
    return lax.max(a, b)


@_larger.defjvp
def _larger_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    (a, b), (da, db) = primals, tangents
    return _larger(a, b), jnp.where(a > b, da, jnp.where(a < b, db, da / 2 + db / 2))


def _maximum(a: Array, b: Array) -> Array:
    return _larger(*jnp.broadcast_arrays(a, b))


def _reduce_max(pieces: Array, axes: tuple[int, ...]) -> Array:
    size = math.prod(pieces.shape[axis] for axis in axes)
    pieces = jnp.moveaxis(pieces, axes, range(len(axes)))
    pieces = pieces.reshape(size, *pieces.shape[len(axes) :])
    if size <= _MOST_UNROLLED:
        return functools.reduce(_larger, list(pieces))
    active = lax.broadcasted_iota(jnp.int32, pieces.shape, 0) == jnp.argmax(pieces, 0)[None]
    return jnp.where(active, pieces, 0).sum(0)


_RULES: dict[str, Callable[..., Array]] = {
    "max": lambda _, a, b: _maximum(a, b),
    "min": lambda _, a, b: -_maximum(-a, -b),
    "reduce_max": lambda params, pieces: _reduce_max(pieces, params["axes"]),
    "reduce_min": lambda params, pieces: -_reduce_max(-pieces, params["axes"]),
}


def _has_rule(eqn: Any) -> bool:
    return (
        eqn.primitive.name in _RULES
        and jnp.issubdtype(eqn.outvars[0].aval.dtype, jnp.floating)
        and eqn.invars[0].aval.size > 0
    )


def _apply(eqn: Any, inputs: list[Any]) -> list[Any]:
    if _has_rule(eqn):
        arrays = (jnp.asarray(v, eqn.outvars[0].aval.dtype) for v in inputs)
        return [_RULES[eqn.primitive.name](eqn.params, *arrays)]
    inner = eqn.params.get("jaxpr") if eqn.primitive.name == "jit" else None
    if inner is not None and any(map(_has_rule, _jaxprs.equations(inner.jaxpr))):
        return _jaxprs.interpret(inner, inputs, _apply)
    outputs = _jaxprs.bind(eqn, *inputs)
    return list(outputs) if eqn.primitive.multiple_results else [outputs]


def value_and_grad(fun: Callable[[PyTree], Array], x: PyTree) -> tuple[Array, PyTree]:
    """As ``jax.value_and_grad(fun)(x)``. Loops, branches and custom rules keep JAX's own slopes."""
    traced = jax.make_jaxpr(fun)(x)
    return jax.value_and_grad(lambda x: _jaxprs.interpret(traced, jax.tree.leaves(x), _apply)[0])(x)
