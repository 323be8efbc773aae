"""Says which values XLA's CPU compiler should store, and reduces in a way that it vectorizes.

Each of its kernels has one output, and repeats all the cheap operations that lead to it. That is
right for a short chain over a large array. It is wrong for a sum, for a long chain that many kernels
read, and for a trial's scalar that would be worked out again for each unknown. And all that a branch reads is stored, even if the
branch is never taken, so a rare one had better work it out again.
"""

import collections
import functools
from collections.abc import Callable, Container, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from sgm_jax._batch._graph import Graph, Node
from sgm_jax._util._tree import PyTree

_MOST_TERMS = 12  # XLA stops fusing an expression into a kernel that would hold it 16 times.
_COST_OF_STORING = 20  # As a number of cheap operations on each entry.
# XLA stores the results of these by itself.
_STORED = frozenset(
    """
    argmax argmin cond div dot_general exp log pow reduce_max reduce_min reduce_sum rsqrt scan
    sqrt while
    """.split()  # noqa: SIM905
)
_VIEWS = frozenset({"broadcast_in_dim", "reshape", "slice", "squeeze"})


@jax.custom_jvp
def pinned(value: Array) -> Array:
    """``value``, computed once: XLA repeats no reduction, and LLVM makes nothing of this one."""
    if not jnp.issubdtype(value.dtype, jnp.floating):
        return value if jnp.iscomplexobj(value) else lax.reduce_or(lax.broadcast(value, (2,)), (0,))
    bits = lax.bitcast_convert_type(value, f"uint{8 * value.dtype.itemsize}")
    return lax.bitcast_convert_type(lax.reduce_or(lax.broadcast(bits, (2,)), (0,)), value.dtype)


pinned.defjvps(lambda tangent, *_: tangent)


def reloaded(value: Array) -> Array:
    """``value``, for a choice between it and what will overwrite it.

    LLVM would make a masked store of that choice, which is many times slower on AMD's CPUs.
    """
    if not jnp.issubdtype(value.dtype, jnp.floating):
        return value
    return lax.select(value == value, value, lax.full_like(value, jnp.nan))


def worth_storing(graph: Graph, cheap: Container[str]) -> set[int]:
    """The values of ``graph`` to have `pinned`, of those that ``cheap`` primitives make."""
    fused = {
        node.outputs[0]: node
        for node in graph.nodes
        if (name := node.eqn.primitive.name) in _VIEWS or (name in cheap and name not in _STORED)
    }
    chains: dict[int, frozenset[int]] = {}  # The operations that a kernel would repeat for a value.
    for number, node in fused.items():
        own = () if node.eqn.primitive.name in _VIEWS else (number,)
        chains[number] = frozenset(own).union(*(chains.get(i, ()) for i in node.inputs))

    # For each value, the kernels that would work it out, with the entries that each makes.
    readers: dict[int, dict[Any, int]] = collections.defaultdict(dict)
    for number in graph.outputs:
        if number in fused:
            readers[number][number] = _size(fused[number])
    stored = set()
    for node in reversed(graph.nodes):
        number = node.outputs[0] if node.outputs else None
        kernels = readers[number] if number in fused else {number: _size(node)}
        if number in fused and node.eqn.primitive.name not in _VIEWS:
            repeats = sum(max(size // _size(node), 1) for size in kernels.values()) - 1
            if repeats * len(chains[number]) >= _COST_OF_STORING:
                stored.add(number)
                kernels = {number: _size(node)}
        if node.eqn.primitive.name != "cond":  # It has its `recipe`.
            for source in node.inputs:
                readers[source] |= kernels
    return stored


def _size(node: Node) -> int:
    """The entries that ``node`` goes through."""
    return (
        max((getattr(v.aval, "size", 1) for v in (*node.eqn.outvars, *node.eqn.invars)), default=1)
        or 1
    )


def recipe(graph: Graph, wanted: Sequence[int], cheap: Container[str]) -> Graph:
    """The ``wanted`` values of ``graph``, by ``cheap`` primitives from what is stored anyway."""
    needed, nodes = set(wanted), []
    for node in reversed(graph.nodes):
        name = node.eqn.primitive.name
        if needed.isdisjoint(node.outputs) or name in _STORED:
            continue
        if name in _VIEWS or (name in cheap and node.eqn.outvars[0].aval.size > 1):
            needed = needed - set(node.outputs) | set(node.inputs)
            nodes.append(node)
    inputs = tuple(sorted(needed - graph.literals.keys()))
    return Graph(inputs, tuple(wanted), tuple(reversed(nodes)), graph.literals, {})


def in_pairs(op: Callable[[Any, Any], Any], terms: Sequence[Any]) -> Any:
    """``terms`` reduced as a balanced tree, which is quicker and more accurate than a chain."""
    half = len(terms) // 2
    return op(in_pairs(op, terms[:half]), in_pairs(op, terms[half:])) if half else terms[0]


def fold(op: Callable[[Any, Any], Any], arrays: PyTree, axes: Sequence[int]) -> PyTree:
    """Reduce ``axes`` by an associative ``op`` on slices, which keeps their order."""

    def flat(array: Array) -> Array:
        array = jnp.moveaxis(array, axes, range(len(axes)))
        return array.reshape(-1, *array.shape[len(axes) :])

    def at(arrays: PyTree, i: int, axis: int = 0) -> PyTree:
        return jax.tree.map(lambda v: lax.index_in_dim(v, i, axis, keepdims=False), arrays)

    arrays = jax.tree.map(flat, arrays)
    rest: list[PyTree] = []
    while (n := len(jax.tree.leaves(arrays)[0])) > _MOST_TERMS:
        size = min(range(5, _MOST_TERMS + 1), key=lambda k: (n % k, abs(k - 8)))
        rest = [at(arrays, i) for i in range(n - n % size, n)] + rest
        groups = jax.tree.map(functools.partial(_in_groups, size), arrays)
        arrays = jax.tree.map(pinned, in_pairs(op, [at(groups, i, 1) for i in range(size)]))
    total = in_pairs(op, [at(arrays, i) for i in range(n)] + rest)
    return jax.tree.map(pinned, total) if n > 1 else total


def _in_groups(size: int, array: Array) -> Array:
    return array[: len(array) // size * size].reshape(-1, size, *array.shape[1:])


def first_best(beats: Callable[[Array, Array], Array], array: Array, axis: int) -> Array:
    """``argmax`` or ``argmin`` as a tournament. As there, the first NaN wins."""

    def match(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        stays = beats(a[0], b[0]) | (a[0] != a[0])
        return lax.select(stays, a[0], b[0]), lax.select(stays, a[1], b[1])

    # Indices as wide as the values fill the same vectors.
    dtype = jnp.int64 if array.dtype.itemsize == 8 else jnp.int32
    return fold(match, (array, lax.broadcasted_iota(dtype, array.shape, axis)), (axis,))[1]
