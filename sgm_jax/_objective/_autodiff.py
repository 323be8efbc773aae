"""Autodiff whose slope at a maximum or a minimum is always that of one of the pieces.

JAX finds the active piece of ``max`` by testing each piece for equality with the result. XLA may
compute a piece twice, once with a fused multiply-add. Then none is equal, and the gradient is a
silent zero, which would pass for a proof of optimality. Here pieces are compared with each other.

A maximum in plain sight is replaced before it is differentiated, by one whose gradient fuses. One
in a loop, a branch, a checkpoint or a custom rule is left to `_extrema`, which mends the gradient.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from sgm_jax._objective import _extrema
from sgm_jax._tracing import _jaxprs
from sgm_jax._util._inlining import with_jit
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
    if eqn.primitive.name == "jit" and any(map(_has_rule, _jaxprs.within(eqn))):
        return _jaxprs.interpret(_jaxprs.callee(eqn), inputs, _apply)
    return _jaxprs.apply(eqn, inputs)


def _apply_to_norms(eqn: Any, inputs: list[Any], squares: dict[int, Array]) -> list[Any]:
    """As `_apply`, but the root of a sum of ``squares`` has the slope 0 at 0, in place of NaN.

    That leaves out a part of the directional derivative that is even. For a convex objective the
    even part is not negative, so what remains is a subgradient.
    """
    name, known = eqn.primitive.name, [id(v) in squares for v in inputs]
    if name == "jit":
        apply = functools.partial(_apply_to_norms, squares=squares)
        return _jaxprs.interpret(_jaxprs.callee(eqn), inputs, apply)
    if name == "sqrt" and all(known):
        zero = inputs[0] == 0
        return [jnp.where(zero, 0, lax.sqrt(jnp.where(zero, 1, inputs[0])))]
    outputs = _apply(eqn, inputs)
    product = name == "mul" and inputs[0] is inputs[1]
    power = name == "square" or (name == "integer_pow" and eqn.params["y"] == 2)
    total = name in ("add", "reduce_sum") and all(known)
    if (product or power or total) and jnp.issubdtype(eqn.outvars[0].aval.dtype, jnp.floating):
        squares[id(outputs[0])] = outputs[0]
    return outputs


def _hides_code(eqn: Any) -> bool:
    return eqn.primitive.name != "jit" and any(True for _ in core.jaxprs_in_params(eqn.params))


def value_and_grad(
    fun: Callable[[PyTree], Array], x: PyTree, mends_norms: bool = False
) -> tuple[Array, PyTree]:
    """As ``jax.value_and_grad(fun)(x)``, and through a ``while_loop`` too.

    With ``mends_norms``, a Euclidean norm has a slope at 0.
    """
    traced = jax.make_jaxpr(fun)(x)
    equations = list(_jaxprs.equations(traced.jaxpr))
    loops = any(eqn.primitive.name == "while" for eqn in equations)
    norms = mends_norms and any(eqn.primitive.name == "sqrt" for eqn in equations)

    def value(x: PyTree) -> Array:
        apply: Any = functools.partial(_apply_to_norms, squares={}) if norms else _apply
        return _jaxprs.interpret(traced, jax.tree.leaves(x), apply)[0]

    def differentiate(x: PyTree) -> tuple[Array, PyTree]:
        try:
            return jax.value_and_grad(value)(x)
        except ValueError:
            if not loops:
                raise
        # A loop of unknown length has no reverse mode. This costs a pass for each unknown.
        return jax.jacfwd(lambda x: (value(x),) * 2, has_aux=True)(x)[::-1]

    if any(map(_hides_code, equations)):
        with with_jit():  # A custom rule is the user's code.
            return _extrema.call(differentiate, x)
    return differentiate(x)
