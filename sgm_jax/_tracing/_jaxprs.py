"""The walk over a jaxpr, which runs it again with other rules or on other kinds of value."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from jax.extend import core

# The primitives that hold a call, and the parameter in which each holds it.
_CALLS = {
    "checkpoint": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "jit": "jaxpr",
    "remat2": "jaxpr",
}
CONTROL_FLOW = ("cond", "scan", "while")
CUSTOM_RULES = ("custom_jvp_call", "custom_vjp_call")


def bind(eqn: Any, *inputs: Any) -> Any:
    """The primitive of ``eqn``, with its parameters, on other inputs."""
    with eqn.ctx.manager:
        return eqn.primitive.bind(*inputs, **eqn.primitive.get_bind_params(eqn.params))


def apply(eqn: Any, inputs: list[Any]) -> list[Any]:
    """As `bind`, with the outputs in a list even where there is only one."""
    outputs = bind(eqn, *inputs)
    return list(outputs) if eqn.primitive.multiple_results else [outputs]


def closed(jaxpr: Any) -> Any:
    """``jaxpr`` with its constants. Some primitives hold theirs without any."""
    return jaxpr if hasattr(jaxpr, "consts") else core.ClosedJaxpr(jaxpr, ())


def callee(eqn: Any) -> Any:
    """The jaxpr that ``eqn`` calls once on its inputs, or ``None``. Its value is that call's."""
    return eqn.params.get(_CALLS.get(eqn.primitive.name))


def scan_carry(eqn: Any) -> slice:
    """Where the carry lies among a scan's inputs: after the constants, and before the rows."""
    body = closed(eqn.params["jaxpr"])

    # Releases of JAX record these counts differently, but a row has one more axis outside in all.
    def unstacked(outside: Sequence[Any], inside: Sequence[Any]) -> int:
        return sum(var.aval.ndim == aval.ndim for var, aval in zip(outside, inside, strict=True))

    end = unstacked(eqn.invars, body.in_avals)
    return slice(end - unstacked(eqn.outvars, body.out_avals), end)


def interpret(
    jaxpr: Any,
    inputs: Iterable[Any],
    apply: Callable[[Any, list[Any]], Sequence[Any]],
    constant: Callable[[Any, Any, Any], Any] = lambda value, var, reader: value,
) -> list[Any]:
    """The outputs of ``jaxpr``, where values may be of any kind, such as arrays or labels.

    Args:
        jaxpr: Closed, or else open, and then ``inputs`` begin with its constants.
        inputs: The value of each input.
        apply: Gives the values of an equation's outputs from those of its inputs.
        constant: Gives the value of a constant from its array, its variable and, for a literal,
            the equation that reads it. That is ``None`` for an output.
    """
    body, consts = getattr(jaxpr, "jaxpr", jaxpr), getattr(jaxpr, "consts", ())
    known = [constant(c, var, None) for c, var in zip(consts, body.constvars, strict=False)]
    values = dict(zip((*body.constvars, *body.invars), (*known, *inputs), strict=True))

    def read(variables: Sequence[Any], reader: Any) -> list[Any]:
        return [
            constant(var.val, var, reader) if isinstance(var, core.Literal) else values[var]
            for var in variables
        ]

    for eqn in body.eqns:
        values.update(zip(eqn.outvars, apply(eqn, read(eqn.invars, eqn)), strict=True))
    return read(body.outvars, None)


def equations(jaxpr: Any) -> Iterator[Any]:
    """The equations of ``jaxpr`` and of all the jaxprs within it."""
    for eqn in jaxpr.eqns:
        yield eqn
        yield from within(eqn)


def within(eqn: Any) -> Iterator[Any]:
    """The equations of all the jaxprs that ``eqn`` holds."""
    for inner in core.jaxprs_in_params(eqn.params):
        yield from equations(inner)
