"""Takes the rare branches out of a trial's code, for an accelerator.

There a branch cuts a kernel in two, and one that holds a loop makes the device wait for the host,
whether it is taken or not. A rare branch, as `_control` writes them, gives the right result even to
a trial that does not need it. So a cheap one is always taken. One that begins a loop can be
*deferred*: it is left out, and the trials that needed it are noted, to be run again.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

from jax import lax

from sgm_jax._engine import _masking, _scalars
from sgm_jax._tracing._graph import Graph, Node
from sgm_jax._util import _control

_CHEAP = 400  # Operations of one trial.
_FUSED = {*_scalars.ELEMENTWISE, *_scalars.REDUCTIONS}
_VIEWS = {"broadcast_in_dim", "custom_vmap_call", "platform_index", "reshape", "slice", "squeeze"}


def straightened(
    graph: Graph,
    args: Sequence[Any],
    apply: Callable[[Any, list[Any]], list[Any]],
    deferred: list[Any] | None = None,
    once: bool = False,
) -> list[Any]:
    """The outputs of ``graph``, with ``apply`` for each equation that stays.

    If ``deferred`` is a list, it gets a flag for each branch that is left out: whether this trial
    needed it. The outputs are wrong if any is true. In code that runs just ``once``, every
    rare branch without a loop is taken.
    """

    def run(graph: Graph, args: Sequence[Any], reached: Any) -> list[Any]:
        needs = _masking.conditions(graph)

        def visit(node: Node, values: dict[int, Any]) -> list[Any]:
            eqn, inputs = node.eqn, [values[number] for number in node.inputs]
            if (body := _only_body(eqn)) is not None:
                if eqn.primitive.name == "cond":
                    return run(body, inputs[1:], reached)
                fixed = len(inputs) - len(eqn.outvars)
                for _ in range(eqn.params["length"]):
                    inputs[fixed:] = run(body, inputs, reached)
                return inputs[fixed:]
            if eqn.primitive.name == "cond" and node.inputs[0] in needs:
                skipped, taken = map(Graph.of, eqn.params["branches"])
                needed = reached & values[needs[node.inputs[0]]]
                loops = [n.eqn.primitive.name for n in taken.nodes if _masking.has_loops(n.eqn)]
                if deferred is not None and "while" in loops:
                    deferred.append(needed)
                    return run(skipped, inputs[1:], reached)
                if (deferred is not None if loops else once) or _cost(taken) <= _CHEAP:
                    return run(taken, inputs[1:], needed)
                if not loops:
                    operands = _recomputed(graph, node.inputs[1:])
                    ingredients = [values[number] for number in operands.inputs]
                    return lax.cond(
                        _control.anywhere(needed),
                        lambda: whole(taken, run(operands, ingredients, True), needed),
                        lambda: whole(skipped, inputs[1:], reached),
                    )
            if _masking.is_anywhere(eqn) and reached is not True:
                inputs = [inputs[0] & reached]
            return apply(eqn, inputs)

        return graph.run(visit, args)

    def whole(graph: Graph, args: Sequence[Any], reached: Any) -> list[Any]:
        return list(map(_scalars.join, run(graph, args, reached)))

    return run(graph, args, True)


def _recomputed(graph: Graph, outputs: tuple[int, ...]) -> Graph:
    """The entrywise work that leads to ``outputs``.

    A branch does that again for itself, or its operands would be written to memory at every step.
    """
    wanted, nodes = set(outputs), []
    for node in reversed(graph.nodes):
        if wanted.intersection(node.outputs) and _is_entrywise(node.eqn):
            wanted = wanted.difference(node.outputs).union(node.inputs)
            nodes.append(node)
    return Graph(tuple(sorted(wanted)), outputs, tuple(reversed(nodes)), {}, {})


def _is_entrywise(eqn: Any) -> bool:
    """Whether ``eqn`` makes an array, each of whose entries reads one entry of each operand."""
    name = eqn.primitive.name
    outer_product = name == "dot_general" and not eqn.params["dimension_numbers"][0][0]
    known = outer_product or name in _scalars.ELEMENTWISE or name in _scalars.REARRANGEMENTS
    return known and eqn.outvars[0].aval.ndim > 0


def _only_body(eqn: Any) -> Graph | None:
    """The accelerator's side of a ``platform_dependent``, or an unrolled ``fori_loop``'s body."""
    params = eqn.params
    if None in (platforms := params.get("branches_platforms") or ()):
        if all(names in (None, ("cpu",)) for names in platforms):
            return Graph.of(params["branches"][platforms.index(None)])
    elif eqn.primitive.name == "scan" and params["unroll"] >= params["length"]:
        inner = (*params["jaxpr"].in_avals, *params["jaxpr"].out_avals)
        outer = (var.aval for var in (*eqn.invars, *eqn.outvars))
        if all(a.ndim == b.ndim for a, b in zip(inner, outer, strict=True)):  # It has no rows.
            return Graph.of(params["jaxpr"])
    return None


def _cost(graph: Graph) -> float:
    """The operations in ``graph``, or infinity if they would not all fuse into one kernel."""
    total, rare = 0.0, _masking.conditions(graph)
    for eqn, inputs, _ in graph.nodes:
        name = eqn.primitive.name
        if (body := _only_body(eqn)) is not None:
            total += eqn.params.get("length", 1) * _cost(body)
        elif name in _FUSED:
            total += max(var.aval.size for var in (*eqn.invars, *eqn.outvars))
        elif name not in _VIEWS and not (name == "cond" and inputs[0] in rare):
            return math.inf
    return total
