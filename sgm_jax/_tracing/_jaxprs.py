"""Runs a traced function again, with other rules for some of its primitives."""

from collections.abc import Callable, Iterator
from typing import Any

from jax.extend import core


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


def interpret(
    closed: Any,
    args: Any,
    apply: Callable[[Any, list[Any]], list[Any]],
    store: Callable[[Any], Any] = lambda value: value,
) -> list[Any]:
    """Run a closed jaxpr with ``apply`` for each equation. Each value passes through ``store``."""
    jaxpr = closed.jaxpr
    inputs = map(store, (*closed.consts, *args))
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), inputs, strict=True))

    def read(var: Any) -> Any:
        return store(var.val) if isinstance(var, core.Literal) else values[var]

    for eqn in jaxpr.eqns:
        outputs = apply(eqn, [read(var) for var in eqn.invars])
        values.update(zip(eqn.outvars, map(store, outputs), strict=True))
    return [read(var) for var in jaxpr.outvars]


def equations(jaxpr: Any) -> Iterator[Any]:
    """The equations of ``jaxpr`` and of all the jaxprs within it."""
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in core.jaxprs_in_params(eqn.params):
            yield from equations(inner)
