"""Says which values XLA's CPU compiler should store, and reduces in a way that it vectorizes.

Each of its kernels has one output, and repeats all the cheap operations that lead to it. That is
right for a short chain over a large array. It is wrong for a sum, for a long chain that many
kernels read, and for a trial's scalar that would be worked out again for each unknown. And all that
a branch reads is stored, even if the branch is never taken, so a rare one had better repeat it.
"""

import collections
import functools
from collections.abc import Callable, Container, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from sgm_jax._tracing._graph import Graph, Node
from sgm_jax._util._tree import PyTree

_MOST_TERMS = 12  # XLA stops fusing an expression into a kernel that would hold it 16 times.
_MOST_STORED_TERMS = 32
_COST_OF_STORING = 20  # As a number of cheap operations on each entry.
# XLA stores the results of these by itself.
_COSTLY = frozenset(
    {"div", "exp", "expm1", "log", "log1p", "logistic", "pow", "rsqrt", "sqrt", "tanh"}
)
_VIEWS = frozenset({"broadcast_in_dim", "reshape", "slice", "squeeze"})


@jax.jit  # Like others here, so that it is traced once for each shape.
def pinned(value: Array) -> Array:
    """``value``, computed once: XLA repeats no reduction, and LLVM makes nothing of this one."""
    if jnp.issubdtype(value.dtype, jax.dtypes.extended) or jnp.iscomplexobj(value):
        return value
    twice = lax.broadcast(value, (2,))
    if not jnp.issubdtype(value.dtype, jnp.floating):
        return lax.reduce_or(twice, (0,))
    # Spelled out, or XLA would hand it to a library, which fuses nothing.
    larger = lambda a, b: lax.select((a > b) | (a != a), a, b)  # noqa: E731
    return lax.reduce(twice, jnp.array(-jnp.inf, value.dtype), larger, (0,))


@jax.jit
def reloaded(value: Array) -> Array:
    """``value``, for a choice between it and what will overwrite it.

    LLVM would make a masked store of that choice, which is many times slower on AMD's CPUs.
    """
    if not jnp.issubdtype(jax.typeof(value).dtype, jnp.floating):
        return value
    return lax.select(value == value, value, lax.full_like(value, jnp.nan))


def _is_cheap(node: Node, elementwise: Container[str]) -> bool:
    """Whether XLA would repeat ``node`` in each kernel that reads it."""
    name = node.eqn.primitive.name
    if name == "dot_general":  # An outer product, as in the gradient of an inner one.
        return not node.eqn.params["dimension_numbers"][0][0]
    return len(node.outputs) == 1 and (
        name in _VIEWS or (name in elementwise and name not in _COSTLY)
    )


def worth_storing(graph: Graph, elementwise: Container[str]) -> set[int]:
    """The values of ``graph`` to have `pinned`."""
    fused = {node.outputs[0]: node for node in graph.nodes if _is_cheap(node, elementwise)}
    chains: dict[int, frozenset[int]] = {}  # The operations that a kernel would repeat for a value.
    for number, node in fused.items():
        own = () if node.eqn.primitive.name in _VIEWS else (number,)
        alike = (
            chains[i] for i in node.inputs if i in fused and 2 * _size(fused[i]) >= _size(node)
        )
        chains[number] = frozenset(own).union(*alike)

    # For each value, the kernels that would work it out, with the entries that each makes.
    readers: dict[int, dict[Any, int]] = collections.defaultdict(dict)
    for number in graph.outputs:
        if number in fused:
            readers[number][number] = _size(fused[number])
    stored = set()
    for node in reversed(graph.nodes):
        number = node.outputs[0] if node.outputs else 0  # An input, which is never fused.
        kernels = readers[number] if number in fused else {number: _size(node)}
        if number in fused and node.eqn.primitive.name not in _VIEWS:
            repeats = sum(max(size // _size(node), 1) for size in kernels.values()) - 1
            if repeats * len(chains[number]) >= _COST_OF_STORING * (1 if _size(node) < 8 else 2):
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


def recipe(
    graph: Graph, wanted: Sequence[int], elementwise: Container[str], stored: set[int]
) -> Graph:
    """The ``wanted`` values of ``graph``, by cheap operations on what is stored anyway."""
    needed, nodes = set(wanted), []
    for node in reversed(graph.nodes):
        if _is_cheap(node, elementwise) and node.outputs[0] in needed - stored:
            needed = needed - set(node.outputs) | set(node.inputs)
            nodes.append(node)
    inputs = tuple(sorted(needed - graph.literals.keys()))
    return Graph(inputs, tuple(wanted), tuple(reversed(nodes)), graph.literals, {})


def in_pairs(op: Callable[[Any, Any], Any], terms: Sequence[Any]) -> Any:
    """``terms`` reduced as a balanced tree, which is quicker and more accurate than a chain."""
    half = len(terms) // 2
    return op(in_pairs(op, terms[:half]), in_pairs(op, terms[half:])) if half else terms[0]


@functools.partial(jax.jit, static_argnums=(0, 2))
def fold(op: Callable[[Any, Any], Any], arrays: PyTree, axes: tuple[int, ...]) -> PyTree:
    """Reduce ``axes`` by an associative ``op`` on slices, which keeps their order."""

    def flat(array: Array) -> Array:
        array = jnp.moveaxis(array, axes, range(len(axes)))
        return array.reshape(-1, *array.shape[len(axes) :])

    def at(arrays: PyTree, i: int, axis: int = 0) -> PyTree:
        return jax.tree.map(lambda v: lax.index_in_dim(v, i, axis, keepdims=False), arrays)

    arrays = jax.tree.map(flat, arrays)
    rest: list[PyTree] = []
    most = _MOST_TERMS
    while (n := len(jax.tree.leaves(arrays)[0])) > most:
        most = _MOST_STORED_TERMS
        size = min(range(5, _MOST_TERMS + 1), key=lambda k: (n % k, abs(k - 8)))
        rest = [at(arrays, i) for i in range(n - n % size, n)] + rest
        groups = jax.tree.map(functools.partial(_in_groups, size), arrays)
        arrays = jax.tree.map(pinned, in_pairs(op, [at(groups, i, 1) for i in range(size)]))
    total = in_pairs(op, [at(arrays, i) for i in range(n)] + rest)
    return jax.tree.map(pinned, total) if n > 1 else total


def _in_groups(size: int, array: Array) -> Array:
    return array[: len(array) // size * size].reshape(-1, size, *array.shape[1:])


@functools.partial(jax.jit, static_argnums=(0, 2))
def first_best(beats: Callable[[Array, Array], Array], array: Array, axis: int) -> Array:
    """``argmax`` or ``argmin`` as a tournament. As there, the first NaN wins."""

    def match(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        stays = beats(a[0], b[0]) | (a[0] != a[0])
        return lax.select(stays, a[0], b[0]), lax.select(stays, a[1], b[1])

    # Indices as wide as the values fill the same vectors.
    dtype = jnp.int64 if array.dtype.itemsize == 8 else jnp.int32
    return fold(match, (array, lax.broadcasted_iota(dtype, array.shape, axis)), (axis,))[1]
