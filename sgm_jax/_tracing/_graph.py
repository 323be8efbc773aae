"""A traced function as one flat list of operations, so that parts of it can run early.

Calls are inlined and dead code is dropped. `Graph.given` then runs all that depends only on
inputs that are known already, which lifts it out of the loop over steps. XLA does so
only on CPU, and not past a broadcast.
"""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from jax.extend import core

from sgm_jax._tracing import _jaxprs


class Node(NamedTuple):
    """An equation, with numbers for the values that it reads and writes."""

    eqn: Any
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]


@dataclasses.dataclass(frozen=True)
class Graph:
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    nodes: tuple[Node, ...]
    literals: dict[int, Any]
    known: dict[int, Any]

    @classmethod
    def of(cls, jaxpr: Any) -> "Graph":
        numbers = itertools.count()
        nodes: list[Node] = []
        literals: dict[int, Any] = {}
        known: dict[int, Any] = {}

        def hold(value: Any, var: Any, reader: Any) -> int:
            store = literals if isinstance(var, core.Literal) else known
            store[number := next(numbers)] = value
            return number

        def add(eqn: Any, reads: list[int]) -> Sequence[int]:
            # What a step needs of derivatives is taken by now, so a custom rule is just a call.
            if (callee := _jaxprs.callee(eqn)) is not None:
                return _jaxprs.interpret(callee, reads, add, hold)
            nodes.append(Node(eqn, tuple(reads), tuple([next(numbers) for _ in eqn.outvars])))
            return nodes[-1].outputs

        inputs = tuple(next(numbers) for _ in getattr(jaxpr, "jaxpr", jaxpr).invars)
        outputs = tuple(_jaxprs.interpret(jaxpr, inputs, add, hold))
        return cls(inputs, outputs, _needed(nodes, outputs), literals, known)

    def run(
        self, apply: Callable[[Node, dict[int, Any]], list[Any]], args: Sequence[Any]
    ) -> list[Any]:
        """The outputs, with ``apply`` for each node, which is given all the values so far."""
        values = self.literals | self.known | dict(zip(self.inputs, args, strict=True))
        for node in self.nodes:
            values.update(zip(node.outputs, apply(node, values), strict=True))
        return [values[number] for number in self.outputs]

    def given(self, apply: Callable[[Any, list[Any]], list[Any]], args: Sequence[Any]) -> "Graph":
        """The function of the other inputs, once the first few are ``args``."""
        values = self.literals | self.known | dict(zip(self.inputs, args, strict=False))
        fixed, rest = set(self.literals), []
        for node in self.nodes:
            early = not node.eqn.effects and values.keys() >= set(node.inputs)
            if early:
                outputs = apply(node.eqn, [values[number] for number in node.inputs])
                values.update(zip(node.outputs, outputs, strict=True))
            # Literals stay in sight as well, or XLA could not drop a product with one.
            if literal := early and fixed.issuperset(node.inputs):
                fixed.update(node.outputs)
            if literal or not early:
                rest.append(node)
        nodes = _needed(rest, self.outputs)
        read = {number for node in nodes for number in node.inputs}.union(self.outputs) - fixed
        known = {number: value for number, value in values.items() if number in read}
        return Graph(self.inputs[len(args) :], self.outputs, nodes, self.literals, known)

    def split(self, early: Callable[[Node], bool]) -> tuple["Graph", "Graph"]:
        """The ``early`` nodes that need only the first input, and the rest, which takes theirs."""
        ready = {self.inputs[0], *self.literals, *self.known}
        made, first, rest = {self.inputs[0]}, [], []
        for node in self.nodes:
            if ready.issuperset(node.inputs) and not node.eqn.effects and early(node):
                ready.update(node.outputs)
                first.append(node)
                if not made.isdisjoint(node.inputs):
                    made.update(node.outputs)
                    continue
            rest.append(node)
        read = {number for node in rest for number in node.inputs}.union(self.outputs)
        between = tuple(sorted(made & read))
        return (
            dataclasses.replace(self, inputs=self.inputs[:1], outputs=between, nodes=tuple(first)),
            dataclasses.replace(self, inputs=between + self.inputs[1:], nodes=tuple(rest)),
        )

    def reach(self, marked: Sequence[bool]) -> set[int]:
        """The values that may depend on the ``marked`` inputs."""
        reached = set(itertools.compress(self.inputs, marked))
        for node in self.nodes:
            if not reached.isdisjoint(node.inputs):
                reached.update(node.outputs)
        return reached


def _needed(nodes: Sequence[Node], outputs: Sequence[int]) -> tuple[Node, ...]:
    wanted, kept = set(outputs), []
    for node in reversed(nodes):
        if node.eqn.effects or not wanted.isdisjoint(node.outputs):
            wanted.update(node.inputs)
            kept.append(node)
    return tuple(reversed(kept))
