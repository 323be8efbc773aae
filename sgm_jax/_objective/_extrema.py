"""Mends the test ``piece == max(pieces)`` in derivatives that are already written.

XLA may round a piece in one way for the maximum and in another for the test, and then no piece
passes. Wherever that test occurs, this module lets the largest piece pass by comparing the pieces
with each other. In exact arithmetic nothing changes.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core

from sgm_jax._tracing import _jaxprs
from sgm_jax._util._tree import PyTree

_EXTREMA = {"max", "min", "reduce_max", "reduce_min"}
_COPIES = {"reshape", "broadcast_in_dim", "stop_gradient"}


class _Extremum(NamedTuple):
    value: Array  # Held, so that its id is not given to another.
    eqn: Any
    pieces: list[Array]


def call(fun: Callable[[PyTree], PyTree], x: PyTree) -> PyTree:
    """``fun(x)``, with every such test mended."""
    traced, shapes = jax.make_jaxpr(fun, return_shape=True)(x)
    return jax.tree.unflatten(jax.tree.structure(shapes), _run(traced, *jax.tree.leaves(x)))


def _run(closed: Any, *args: Any) -> list[Any]:
    extrema: dict[int, _Extremum] = {}

    def apply(eqn: Any, inputs: list[Any]) -> list[Any]:
        name = eqn.primitive.name
        if name == "jit" and _mentions(eqn, _EXTREMA | {"eq"}):
            return _jaxprs.interpret(_jaxprs.callee(eqn), inputs, apply)
        plain_call = _jaxprs.callee(eqn) is not None and name not in _jaxprs.CUSTOM_RULES
        if (plain_call or name in _jaxprs.CONTROL_FLOW) and _mentions(eqn, _EXTREMA):
            eqn = eqn.replace(params={k: _mended(v) for k, v in eqn.params.items()})
        outputs = _jaxprs.apply(eqn, inputs)
        if name in _EXTREMA and jnp.issubdtype(eqn.outvars[0].aval.dtype, jnp.floating):
            extrema[id(outputs[0])] = _Extremum(outputs[0], eqn, inputs)
        elif name in _COPIES and id(inputs[0]) in extrema:
            extrema[id(outputs[0])] = extrema[id(inputs[0])]._replace(value=outputs[0])
        elif name == "eq":
            for piece, other in (inputs, inputs[::-1]):
                if id(other) in extrema:
                    outputs = [outputs[0] | _wins(piece, extrema[id(other)])]
        return outputs

    return _jaxprs.interpret(closed, args, apply)


def _mentions(eqn: Any, names: set[str]) -> bool:
    return any(inner.primitive.name in names for inner in _jaxprs.within(eqn))


def _mended(param: Any) -> Any:
    """A parameter of a loop or a branch, with any jaxpr in it mended."""
    if type(param) is tuple:
        return tuple(map(_mended, param))
    if not isinstance(param, core.ClosedJaxpr | core.Jaxpr):
        return param
    closed = _jaxprs.closed(param)
    new = jax.make_jaxpr(functools.partial(_run, closed))(*closed.in_avals)
    return new if closed is param else new.jaxpr


def _wins(piece: Array, extremum: _Extremum) -> Array | bool:
    """Where ``piece`` beats the other pieces of ``extremum``, if it is one of them."""
    value, eqn, pieces = extremum
    largest, shape = eqn.primitive.name.endswith("max"), jnp.shape(piece)
    if not any(piece is p for p in pieces) or jnp.size(piece) == 0:
        return False
    if len(pieces) == 2:
        rival = pieces[piece is pieces[0]]
        aligned = jnp.shape(value) == eqn.outvars[0].aval.shape
        return aligned and (piece >= rival if largest else piece <= rival)
    axes = eqn.params["axes"]
    kept = tuple(1 if axis in axes else size for axis, size in enumerate(shape))
    if jnp.shape(value) != kept and math.prod(kept) > 1:
        return False
    moved = jnp.moveaxis(piece, axes, range(len(axes)))
    flat = moved.reshape(-1, *moved.shape[len(axes) :])
    winner = (jnp.argmax if largest else jnp.argmin)(flat, 0, keepdims=True)
    wins = jax.lax.broadcasted_iota(winner.dtype, flat.shape, 0) == winner
    return jnp.moveaxis(wins.reshape(moved.shape), range(len(axes)), axes)
