"""Runs a short jaxpr of the simplest primitives in NumPy, which needs no compilation."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from sgm_jax._tracing import _jaxprs
from sgm_jax._tracing._graph import Graph, Node


def _broadcast(x: Any, shape: Any, broadcast_dimensions: Any, **_: Any) -> Any:
    sizes = dict(zip(broadcast_dimensions, x.shape, strict=True))
    return np.broadcast_to(x.reshape([sizes.get(i, 1) for i in range(len(shape))]), shape)


def _entrywise(fn: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *operands, **_: fn(*operands)


_ENTRYWISE: dict[str, Any] = {
    "abs": np.abs,
    "add": np.add,
    "and": np.bitwise_and,
    "div": np.divide,
    "eq": np.equal,
    "gt": np.greater,
    "lt": np.less,
    "max": np.maximum,
    "min": np.minimum,
    "mul": np.multiply,
    "ne": np.not_equal,
    "or": np.bitwise_or,
    "sqrt": np.sqrt,
    "square": np.square,
    "stop_gradient": np.asarray,
    "sub": np.subtract,
}
_RULES: dict[str, Callable[..., Any]] = {name: _entrywise(f) for name, f in _ENTRYWISE.items()} | {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "convert_element_type": lambda x, **_: x,
    "reduce_max": lambda x, axes, **_: x.max(axes, initial=-np.inf),
    "reduce_precision": lambda x, **_: x,
    "reduce_sum": lambda x, axes, **_: x.sum(axes, float),
    "reshape": lambda x, new_sizes, dimensions, **_: x.transpose(
        dimensions or range(x.ndim)
    ).reshape(new_sizes),
    "select_n": lambda which, *cases: np.choose(which, cases),
    "slice": lambda x, start_indices, limit_indices, strides: x[
        tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))
    ],
    "squeeze": lambda x, dimensions: x.squeeze(dimensions),
    "transpose": lambda x, permutation: x.transpose(permutation),
}


def function(jaxpr: Any) -> Callable[[Sequence[Any]], list[Any]] | None:
    """``jaxpr`` as a function from a list of arrays to another, or ``None`` if it is beyond us."""
    graph = Graph.of(jaxpr)
    rules = {node.outputs: _rule(node.eqn) for node in graph.nodes}
    if None in rules.values():
        return None

    def apply(node: Node, values: dict[int, Any]) -> list[Any]:
        typed = zip(node.inputs, node.eqn.invars, strict=True)
        rule: Any = rules[node.outputs]
        return rule([np.asarray(values[number], var.aval.dtype) for number, var in typed])

    def run(inputs: Sequence[Any]) -> list[Any]:
        with np.errstate(all="ignore"):
            outputs = zip(graph.run(apply, inputs), jaxpr.out_avals, strict=True)
            return [np.asarray(value, aval.dtype) for value, aval in outputs]

    return run


def _rule(eqn: Any) -> Callable[[Sequence[Any]], list[Any]] | None:
    name, params = eqn.primitive.name, eqn.params
    avals = [var.aval for var in (*eqn.invars, *eqn.outvars)]
    if name == "custom_vmap_call":
        return function(params["call"])
    if name == "cond":
        branches: list[Any] = [function(_jaxprs.closed(branch)) for branch in params["branches"]]
        return None if None in branches else lambda inputs: branches[inputs[0]](inputs[1:])
    if name not in _RULES or not _is_as_in_numpy(eqn, [aval.dtype.name for aval in avals]):
        return None
    return lambda inputs: [_RULES[name](*inputs, **params)]


def _is_as_in_numpy(eqn: Any, dtypes: list[str]) -> bool:
    """Integers divide and round otherwise, and NumPy has no floats but its own."""
    if eqn.primitive.name == "convert_element_type" and dtypes == ["bool", "int32"]:
        return True  # The index of a branch.
    if eqn.primitive.name == "reduce_precision":
        info = np.finfo(np.float32 if dtypes[0] == "float32" else float)
        if (eqn.params["exponent_bits"], eqn.params["mantissa_bits"]) != (info.nexp, info.nmant):
            return False
    return {"bool", "float32", "float64"}.issuperset(dtypes)
