"""What a tile on a CPU needs beyond ``vmap``: equal rounding, no deadlock, and fast products."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Container, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from sgm_jax._engine._masking import Rules
from sgm_jax._tracing import _jaxprs
from sgm_jax._tracing._graph import Graph, Node
from sgm_jax._util._tree import PyTree

_SHORT_ROW = 8
_LAPACK = """
    cholesky eig eigh geqp3 geqrf hessenberg householder_product lu schur svd triangular_solve
    tridiagonal
""".split()  # noqa: SIM905
_LAPACK_WORK = 2**13  # In units of n**3. jaxlib splits a batch from about 200,000 operations.
_MOST_COPIED = 2**27  # Bytes of a matrix. Each core keeps its own transpose.


def with_spare(mapped: Callable[..., PyTree], *tile: PyTree) -> PyTree:
    """``mapped(*tile)``, with a spare trial at the end if any array has short rows.

    LLVM vectorizes across trials there, but may leave the last to scalar code, which rounds
    differently. The spare is then that last one, so no trial's result depends on its place.
    """
    arrays = [v for v in jax.tree.leaves(tile) if v.ndim]
    if len(arrays[0]) == 1 or not any(len(v) < v.size <= _SHORT_ROW * len(v) for v in arrays):
        return mapped(*tile)
    longer = jax.tree.map(lambda v: jnp.concatenate([v, v[:1]]) if v.ndim else v, tile)
    return jax.tree.map(lambda v: v[:-1], mapped(*longer))


def rules(threaded: bool) -> Rules:
    """What to run in place of some primitives. ``threaded`` tiles run side by side."""
    return dict.fromkeys(_LAPACK if threaded else (), _lapack)


def _lapack(eqn: Any, inputs: list[Any]) -> list[Any]:
    """In batches so small that jaxlib runs each on the thread that it is on.

    It hands a larger one to XLA's thread pool, and blocks a thread of that pool until it is done.
    If every core's tile does so at once, no thread is left, and the process hangs.
    """
    *own, rows, columns = (matrix := eqn.invars[0].aval).shape
    longest = max(max(var.aval.shape[len(own) :]) for var in eqn.invars)
    work = rows * columns * longest * (3 if matrix.dtype.kind == "c" else 1)

    def in_batches(fn: Callable[..., list[Any]], work: int, *arrays: Array) -> list[Any]:
        size = 1 << max((_LAPACK_WORK // max(work, 1)).bit_length() - 1, 0)
        if len(arrays[0]) <= size:
            return jax.vmap(fn)(*arrays)
        return lax.map(lambda batch: fn(*batch), arrays, batch_size=size)

    def plain(*operands: Array) -> list[Any]:
        return _jaxprs.apply(eqn, list(operands))

    def one(*operands: Array) -> list[Any]:
        if not own:
            return plain(*operands)
        flat = (v.reshape(math.prod(own), *v.shape[len(own) :]) for v in operands)
        return [v.reshape(*own, *v.shape[1:]) for v in in_batches(plain, work, *flat)]

    mapped = jax.custom_batching.custom_vmap(one)

    @mapped.def_vmap
    def _(size: int, batched: list[bool], *operands: Array) -> tuple[list[Any], list[bool]]:
        def with_shared(*varying: Array) -> list[Any]:
            rest = iter(varying)
            return one(*(next(rest) if b else v for v, b in zip(operands, batched, strict=True)))

        cost = work * math.prod(own) if batched[0] or own else 0  # One shared matrix is no batch.
        outputs = in_batches(with_shared, cost, *itertools.compress(operands, batched))
        return outputs, [True] * len(outputs)

    return mapped(*inputs)


def by_rows(graph: Graph, shared: int) -> Graph:
    """``graph`` with each product of a vector and a shared matrix as ``vector @ matrix.T``.

    XLA does that form up to twice as fast as the one that ``vmap`` makes of a gradient. The matrix
    depends on the first ``shared`` inputs alone, so `Graph.given` transposes it ahead of the loop.
    """
    varying = graph.reach([i >= shared for i in range(len(graph.inputs))])
    fresh = itertools.count(-1, -1)
    nodes = (new for node in graph.nodes for new in _product(node, varying, fresh))
    return dataclasses.replace(graph, nodes=tuple(nodes))


def _product(node: Node, varying: Container[int], fresh: Iterator[int]) -> list[Node]:
    eqn, fixed = node.eqn, [number not in varying for number in node.inputs]
    if eqn.primitive.name != "dot_general" or sum(fixed) != 1:
        return [node]
    side = fixed.index(True)
    matrix, vector = eqn.invars[side].aval, eqn.invars[1 - side].aval
    summed = tuple(eqn.params["dimension_numbers"][0][side])
    large = matrix.size * matrix.dtype.itemsize > _MOST_COPIED
    if (matrix.ndim, vector.ndim, len(summed)) != (2, 1, 1) or large:
        return [node]

    def product(vector: Array, matrix: Array) -> Array:
        options = {name: eqn.params[name] for name in ("precision", "preferred_element_type")}
        rows = matrix.T if summed == (0,) else matrix
        return lax.dot_general(vector, rows, (((0,), (1,)), ((), ())), **options)

    *transposes, dot = jax.make_jaxpr(product)(vector, matrix).eqns
    own, source = node.inputs[1 - side], node.inputs[side]
    rows = next(fresh) if transposes else source
    return [
        *(Node(t, (source,), (rows,)) for t in transposes),
        Node(dot, (own, rows), node.outputs),
    ]
