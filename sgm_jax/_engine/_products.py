"""Stores each shared matrix the way that its products read it fastest on CPU.

The gradient of ``A @ x`` is a product with the transpose of ``A``, which XLA does two to four times
as slowly as one with ``A`` itself. Written out as a step of its own, the transposition depends on
no trial, and so `Graph.given` lifts it out of the loop.
"""

import dataclasses
import itertools
import math
from collections.abc import Container, Iterator
from typing import Any

import jax
from jax import Array, lax

from sgm_jax._engine._rules import SMALL_PRODUCT
from sgm_jax._tracing._graph import Graph, Node

_MOST_BYTES = 2**27  # Each core keeps its own copy.


def by_rows(graph: Graph, shared: int) -> Graph:
    """``graph``, where products sum over the last axes of what the first ``shared`` inputs fix."""
    varying = graph.reach([i >= shared for i in range(len(graph.inputs))])
    fresh = itertools.count(-1, -1)
    nodes = (new for node in graph.nodes for new in _rewritten(node, varying, fresh))
    return dataclasses.replace(graph, nodes=tuple(nodes))


def _rewritten(node: Node, varying: Container[int], fresh: Iterator[int]) -> list[Node]:
    fixed = [number not in varying for number in node.inputs]
    if node.eqn.primitive.name != "dot_general" or sum(fixed) != 1:
        return [node]
    side, params = fixed.index(True), node.eqn.params
    summed, batch = map(list, params["dimension_numbers"])
    avals = [var.aval for var in node.eqn.invars]
    matrix = avals[side]
    order = (*(axis for axis in range(matrix.ndim) if axis not in summed[side]), *summed[side])
    rows = math.prod(matrix.shape[axis] for axis in order if axis not in summed[side])
    pays = rows > SMALL_PRODUCT and matrix.size * matrix.dtype.itemsize <= _MOST_BYTES
    if batch[0] or not pays or order == tuple(range(matrix.ndim)):
        return [node]
    summed[side] = tuple(map(order.index, summed[side]))

    def product(*operands: Array) -> Any:
        own = [lax.transpose(v, order) if i == side else v for i, v in enumerate(operands)]
        numbers = {"dimension_numbers": (tuple(summed), tuple(batch))}
        return node.eqn.primitive.bind(*own, **params | numbers)

    types = (jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in avals)
    transpose, dot = jax.make_jaxpr(product)(*types).eqns
    inputs = list(node.inputs)
    source, inputs[side] = inputs[side], next(fresh)
    return [Node(transpose, (source,), (inputs[side],)), Node(dot, tuple(inputs), node.outputs)]
