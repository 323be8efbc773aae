"""The form of a traced function: what it computes, apart from the numbers that it closes over.

JAX compares jaxprs by identity, so two traces of one function are never equal. A `Form` lists a
jaxpr's equations with the variables numbered in order, and compares by value. The constants are
taken out, so that compiled code can take them as arguments. Those that cannot be taken out, such
as a scalar in the body of a loop or anything in a custom derivative, become part of the form.
Whatever cannot be compared makes a form unequal to all others. That costs a compilation, and
never a wrong answer.
"""

import dataclasses
import functools
import hashlib
import itertools
import types
import weakref
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from sgm_jax._tracing import _jaxprs

_MOST_SCALARS = 64  # Each argument slows a call, and an unrolled loop may hold thousands.
_RUN_LATER = ("custom_vjp_call", "pure_callback", "io_callback")
_BORROWED = "borrowed"  # Marks the contents of an array that its owner can still change.
_PLAIN = frozenset({type(None), bool, int, str})

# By identity of the jaxpr of a `jit`. JAX keeps one for each function and type of arguments.
_jitted_forms: weakref.WeakKeyDictionary[Any, "Form"] = weakref.WeakKeyDictionary()
_jitted_holds_arrays: weakref.WeakKeyDictionary[Any, bool] = weakref.WeakKeyDictionary()


class Form:
    """A jaxpr that compares by value.

    Args:
        traced: The jaxpr, open or closed.
        constants: A list that receives the constants. Without it, they are part of the form.
        rules: Whether custom derivatives are part of the form.
    """

    def __init__(self, traced: Any, constants: list[Any] | None = None, rules: bool = True) -> None:
        walk = _Walk(constants, rules)
        jaxpr = getattr(traced, "jaxpr", traced)
        inputs = jaxpr.invars if hasattr(traced, "consts") else [*jaxpr.constvars, *jaxpr.invars]
        self._outputs = walk.visit(traced, [next(walk.slots) for _ in inputs])
        self._steps, self._fixed = walk.steps, walk.fixed
        self._key = (*(var.aval for var in inputs), *walk.key, self._outputs)
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Form) and self._hash == other._hash and self._key == other._key

    @functools.cached_property
    def can_change(self) -> bool:
        """Whether a later `run` would read Python code or arrays that are still the user's."""

        def search(part: Any) -> bool:
            if isinstance(part, tuple):
                return any(map(search, part))
            if isinstance(part, Form):
                return part.can_change
            return part is _BORROWED or (
                isinstance(part, core.Primitive) and part.name in _RUN_LATER
            )

        return search(self._key)

    def run(self, constants: Sequence[Any], inputs: Sequence[Any]) -> list[Any]:
        """The outputs of the function, for these constants and inputs."""
        values = self._fixed | dict(enumerate(inputs)) | {~i: c for i, c in enumerate(constants)}
        for eqn, reads, writes in self._steps:
            outputs = _jaxprs.apply(eqn, [values[slot] for slot in reads])
            values.update(zip(writes, outputs, strict=True))
        return [values[slot] for slot in self._outputs]


class _Walk:
    """Gives each value a slot: from 0 up, or from -1 down for a constant that is taken out."""

    def __init__(self, constants: list[Any] | None, rules: bool) -> None:
        self.constants, self.rules, self.slots = constants, rules, itertools.count()
        self.steps: list[tuple[Any, tuple[int, ...], Sequence[int]]] = []
        self.fixed: dict[int, Any] = {}
        self.key: list[Hashable] = []

    def visit(self, traced: Any, inputs: Iterable[int]) -> tuple[int, ...]:
        return tuple(_jaxprs.interpret(traced, inputs, self.equation, self.constant))

    def equation(self, eqn: Any, inputs: list[int]) -> Sequence[int]:
        if eqn.primitive.name == "jit" and _holds_arrays(callee := _jaxprs.callee(eqn)):
            return self.visit(callee, inputs)
        reads, writes = tuple(inputs), [next(self.slots) for _ in eqn.outvars]
        # Without its inputs, or a cached form would keep their data alive.
        self.steps.append((eqn.replace(invars=[]), reads, writes))
        self.key.append((eqn.primitive, reads, eqn.ctx, _parameters(eqn, self.rules)))
        return writes

    def suits_an_argument(self, literal: Any, reader: Any) -> bool:
        aval = literal.aval
        if not isinstance(literal, core.Literal) or aval.shape:
            return True
        if len(self.constants or ()) >= _MOST_SCALARS:
            return False
        if not jnp.issubdtype(aval.dtype, jnp.inexact):
            return False  # An index or a count, around which XLA lays out its code.
        # As constants, such powers become a few products and roots, with no branch.
        is_power = reader is not None and reader.primitive.name == "pow"
        return not is_power or literal.val not in (-2, -1, -0.5, 0.5, 1.5, 2, 3)

    def constant(self, value: Any, var: Any, reader: Any) -> int:
        aval = var.aval
        if self.constants is None or not self.suits_an_argument(var, reader):
            slot = next(self.slots)
            self.fixed[slot] = value
            self.key.append((slot, aval, _contents(value)))
            return slot
        if isinstance(value, np.ndarray | np.generic | int | float | complex):
            value = np.array(value, aval.dtype)  # A copy: the caller may change theirs in place.
        self.constants.append(value)
        self.key.append(aval)
        return -len(self.constants)


def _holds_arrays(traced: Any) -> bool:
    """Whether a jitted function closes over data, which inlining it lets us take out."""
    if (found := _jitted_holds_arrays.get(traced)) is None:
        eqns = list(_jaxprs.equations(traced.jaxpr))
        inner = (traced, *(value for eqn in eqns for value in eqn.params.values()))
        literals: Any = (v for eqn in eqns for v in eqn.invars if isinstance(v, core.Literal))
        found = any(getattr(v, "consts", ()) for v in inner) or any(v.aval.shape for v in literals)
        _jitted_holds_arrays[traced] = found
    return found


def _parameters(eqn: Any, rules: bool) -> Hashable:
    name, params, callee = eqn.primitive.name, eqn.params, _jaxprs.callee(eqn)
    if name == "jit":
        if (form := _jitted_forms.get(callee)) is None:
            form = Form(callee, rules=rules)
            if rules:
                _jitted_forms[callee] = form
        return form, _value([v for k, v in params.items() if k not in ("jaxpr", "name")], rules)
    if name in _jaxprs.CUSTOM_RULES and callee is not None:
        return Form(callee, rules=rules), rules and _derivative(eqn)
    return tuple([(key, _value(value, rules)) for key, value in params.items()])


def _derivative(eqn: Any) -> Hashable:
    """The form of a custom rule. JAX holds it as Python code, until someone differentiates."""
    avals = [var.aval for var in eqn.invars]
    first = eqn.params.get("num_consts", 0)
    moving = [i for i in range(first, len(avals)) if jnp.issubdtype(avals[i].dtype, jnp.inexact)]

    def pull_back(*inputs: Any) -> Any:
        def call(moved: dict[int, Any]) -> Any:
            outputs = _jaxprs.bind(eqn, *(moved.get(i, v) for i, v in enumerate(inputs)))
            return [v for v in outputs if jnp.issubdtype(jax.typeof(v).dtype, jnp.inexact)]

        outputs, transpose = jax.vjp(call, {i: inputs[i] for i in moving})
        return outputs, transpose(outputs)

    try:
        inputs = (jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in avals)
        return Form(jax.make_jaxpr(pull_back)(*inputs), rules=False)  # A rule may call itself.
    except Exception:  # The run may not need the rule. If it does, it raises this itself.
        return object()


def _value(value: Any, rules: bool) -> Any:
    if type(value) in _PLAIN:
        return value
    if isinstance(value, tuple | list):
        return tuple([_value(part, rules) for part in value])
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        return Form(value, rules=rules)
    if isinstance(value, np.ndarray | jax.Array):
        return value.shape, value.dtype, _contents(value)
    if isinstance(value, types.FunctionType):
        # A callback, run when the program is. These parts are all that decides what it does.
        shared = (value.__globals__, value.__defaults__, value.__kwdefaults__)
        return value.__code__, *map(_Same, (*shared, *(value.__closure__ or ())))
    if callable(value) and dataclasses.is_dataclass(value) and "jax." in type(value).__module__:
        parts = [getattr(value, field.name) for field in dataclasses.fields(value)]
        return type(value), _value(parts, rules)  # JAX's wrapper of a callback.
    try:
        hash(value)
    except TypeError:
        return object()
    return type(value), value


def _contents(value: Any) -> Hashable:
    if isinstance(value, jax.core.Tracer):
        return object()
    if isinstance(value, jax.Array):
        is_key = jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
        value = jax.device_get(jax.random.key_data(value) if is_key else value)
    array = np.asarray(value)
    if array.dtype == object:
        return object()
    return (_BORROWED, hashlib.sha256(array.tobytes()).digest()) if array.ndim else array.tobytes()


class _Same:
    """Compares by identity."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self.value is other.value
