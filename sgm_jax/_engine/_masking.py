"""Keeps a trial whose result will not be read from making work for its batch.

Under ``vmap`` a loop runs until its last trial ends, and a rare branch runs if any trial needs it.
A trial that has stopped may hold NaN, or a point outside the set, and would then take every rare
branch at every step, or never leave a loop. So would a trial in a branch that is not its own. Here
the test of each loop and rare branch is joined with a flag, *active*. Nothing else is changed,
unless the caller gives *rules*: functions to run in place of some primitives, by their names.
"""

import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from sgm_jax._tracing import _jaxprs
from sgm_jax._tracing._graph import Graph, Node
from sgm_jax._util._tree import PyTree

Rules = Mapping[str, Callable[[Any, list[Any]], list[Any]]]


def masked(rules: Rules, fn: Callable[..., PyTree], active: Array | bool, *args: PyTree) -> PyTree:
    """``fn(*args)`` for one trial. If that is not ``active``, the result means nothing."""
    traced, shapes = jax.make_jaxpr(fn, return_shape=True)(*args)
    outputs = run(rules, Graph.of(traced), active, *jax.tree.leaves(args))
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def run(rules: Rules, graph: Graph, active: Array | bool, *args: Any) -> list[Any]:
    """The outputs of ``graph``, as in `masked`."""
    needs = conditions(graph)

    def apply(node: Node, values: dict[int, Any]) -> list[Any]:
        eqn, inputs = node.eqn, [values[number] for number in node.inputs]
        name = eqn.primitive.name
        if is_anywhere(eqn):
            inputs = [_and_active(inputs[0], active)]
        elif name == "while":
            return _while(rules, eqn, inputs, active)
        elif name == "cond" and _changes(rules, eqn):
            return _cond(
                rules, eqn, inputs, values[needs.get(node.inputs[0], node.inputs[0])], active
            )
        elif name == "scan" and _changes(rules, eqn):
            return _scan(rules, eqn, inputs, active)
        return rules.get(name, _jaxprs.apply)(eqn, inputs)

    return graph.run(apply, args)


def is_anywhere(eqn: Any) -> bool:
    """Whether ``eqn`` is a call of `_control.anywhere`, which for one trial does nothing."""
    if eqn.primitive.name != "custom_vmap_call" or eqn.params["call"].eqns:
        return False
    return [(var.aval.shape, var.aval.dtype) for var in eqn.invars] == [((), bool)]


def conditions(graph: Graph) -> dict[int, int]:
    """For the index of each rare branch, the value that says if this very trial needs it."""
    found: dict[int, int] = {}
    for eqn, inputs, outputs in graph.nodes:
        if is_anywhere(eqn):
            found[outputs[0]] = inputs[0]
        elif eqn.primitive.name == "convert_element_type" and inputs[0] in found:
            found[outputs[0]] = found[inputs[0]]
    return found


def has_loops(eqn: Any) -> bool:
    """Whether ``eqn`` is or holds a loop of unknown length."""
    return any(each.primitive.name == "while" for each in _within(eqn))


def _changes(rules: Rules, eqn: Any) -> bool:
    return any(e.primitive.name in ("while", *rules) or is_anywhere(e) for e in _within(eqn))


def _within(eqn: Any) -> Iterator[Any]:
    yield eqn
    yield from _jaxprs.within(eqn)


@jax.custom_batching.custom_vmap
def _and_active(test: Array, active: Array | bool) -> Array:
    return test & active


@_and_active.def_vmap
def _(size: int, batched: list[bool], test: Array, active: Array) -> tuple[Array, bool]:
    """A test that all trials share is left so, or its loop would need a counter for each."""
    if not batched[0]:
        return test, False
    return jax.vmap(jnp.logical_and, (0, 0 if batched[1] else None))(test, active), True


def _cond(
    rules: Rules, eqn: Any, inputs: list[Any], own_index: Array, active: Array | bool
) -> list[Any]:
    index, *operands = inputs
    graphs = list(map(Graph.of, eqn.params["branches"]))
    if platforms := eqn.params.get("branches_platforms"):
        pairs = zip(platforms, graphs, strict=True)
        by_name: Any = {
            name: functools.partial(run, rules, graph, active)
            for names, graph in pairs
            for name in names or ["default"]
        }
        return lax.platform_dependent(*operands, **by_name)
    sides = [
        functools.partial(run, rules, g, active & (own_index == i)) for i, g in enumerate(graphs)
    ]
    return lax.switch(index, sides, *operands)


def _while(rules: Rules, eqn: Any, inputs: list[Any], active: Array | bool) -> list[Any]:
    """The test is made once a pass. ``vmap`` makes it twice, and the two may round differently."""
    test, body = Graph.of(eqn.params["cond_jaxpr"]), Graph.of(eqn.params["body_jaxpr"])
    i = eqn.params["cond_nconsts"]
    j = i + eqn.params["body_nconsts"]
    Loop = tuple[Array, list[Any]]

    def tested(carry: list[Any], active: Array | bool) -> Loop:
        return _and_active(run(rules, test, active, *inputs[:i], *carry)[0], active), carry

    def turn(loop: Loop) -> Loop:
        goes, old = loop
        going = goes.any() & active
        new = run(rules, body, going, *inputs[i:j], *old)
        if goes.ndim:  # The trial's own code has mapped this loop, and each row ends on its own.
            rows = (lax.broadcast_in_dim(goes, v.shape, range(goes.ndim)) for v in old)
            new = list(map(lax.select, rows, new, old))
        return tested(new, going)

    return lax.while_loop(lambda loop: loop[0].any(), turn, tested(inputs[j:], active))[1]


def _scan(rules: Rules, eqn: Any, inputs: list[Any], active: Array | bool) -> list[Any]:
    body, carried = Graph.of(eqn.params["jaxpr"]), _jaxprs.scan_carry(eqn)
    i, j = carried.start, carried.stop

    def turn(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
        outputs = run(rules, body, active, *inputs[:i], *carry, *row)
        return outputs[: len(carry)], outputs[len(carry) :]

    options = {name: eqn.params[name] for name in ("length", "reverse", "unroll")}
    carry, stacks = lax.scan(turn, inputs[i:j], inputs[j:], **options)
    return carry + stacks
