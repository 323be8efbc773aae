"""Whether an objective may have kinks, read from its code.

A wrong answer costs only time. If it is yes, `auto` compiles steps that it will not take, and if it
is no, `auto` meets the kinks with its slower subgradient steps.
"""

import enum
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend import core

from sgm_jax._objective._ties import CHOICES
from sgm_jax._tracing import _jaxprs
from sgm_jax._util._tree import PyTree

# A test for equality only guards a single point. Eigenvalues have kinks where they meet, and the
# code of a callback is hidden.
_KINKED = (CHOICES - {"eq", "ne"}) | {
    "eig",
    "eigh",
    "svd",
    "pure_callback",
    "io_callback",
    "ffi_call",
}
_ROOTS = {"sqrt", "rsqrt", "cbrt", "pow"}
# JAX's smooth functions that choose between formulas.
_SMOOTH_CALLS = {"logaddexp", "logaddexp2", "softplus", "log_sigmoid", "entr"}


class _Kind(enum.IntEnum):
    UNDEFINED = -1  # Infinity, to which a guard sends the points outside the domain.
    CONSTANT = 0
    POSITIVE = 1  # A sum of exponentials, of which `logsumexp` takes the absolute value.
    ROOM = 2  # The point, or a constant less something. A root of it is steep only at a boundary.
    SMOOTH = 3
    KINKED = 4


def may_have_kinks(fun: Callable[[PyTree], Array], x: PyTree) -> bool:
    traced = jax.make_jaxpr(fun)(x)
    return _through(traced, [_Kind.ROOM] * len(traced.in_avals)) == [_Kind.KINKED]


def _through(jaxpr: Any, inputs: Sequence[_Kind]) -> list[_Kind]:
    return _jaxprs.interpret(jaxpr, inputs, _outputs, _constant)


def _constant(value: Any, var: Any, reader: Any) -> _Kind:
    infinite = isinstance(var, core.Literal) and np.all(np.isposinf(np.real(value)))
    return _Kind.UNDEFINED if infinite else _Kind.CONSTANT


def _outputs(eqn: Any, inputs: list[_Kind]) -> list[_Kind]:
    name, worst = eqn.primitive.name, max(inputs, default=_Kind.CONSTANT)
    if name == "jit" and eqn.params["name"] not in _SMOOTH_CALLS:
        return _through(_jaxprs.callee(eqn), inputs)
    if name == "select_n" and _Kind.UNDEFINED in inputs:
        kind = max(inputs[1:]) if max(inputs[1:]) > _Kind.CONSTANT else _Kind.UNDEFINED
    elif worst <= _Kind.CONSTANT:
        kind = worst
    elif name == "stop_gradient":
        kind = _Kind.CONSTANT
    elif worst == _Kind.POSITIVE and name in ("abs", "reduce_sum", "sign"):
        kind = _Kind.POSITIVE
    elif worst == _Kind.KINKED or name in _KINKED or (worst == _Kind.SMOOTH and _is_root(eqn)):
        kind = _Kind.KINKED
    elif eqn.params.get("name") in _SMOOTH_CALLS:
        kind = _Kind.SMOOTH
    elif name == "custom_jvp_call":
        return _through(_jaxprs.callee(eqn), inputs)
    elif any(e.primitive.name in _KINKED | _ROOTS for e in _jaxprs.within(eqn)):
        kind = _Kind.KINKED
    elif name == "exp":
        kind = _Kind.POSITIVE
    elif name == "sub" and inputs[0] == _Kind.CONSTANT:
        kind = _Kind.ROOM
    else:
        kind = worst if name in ("slice", "squeeze", "reshape") else _Kind.SMOOTH
    return [kind] * len(eqn.outvars)


def _is_root(eqn: Any) -> bool:
    """Whether ``eqn`` may be the root in a norm."""
    if eqn.primitive.name == "pow" and isinstance(eqn.invars[1], core.Literal):
        return bool(np.any(np.less(eqn.invars[1].val, 1)))
    return eqn.primitive.name in _ROOTS
