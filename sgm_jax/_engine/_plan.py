"""How many trials XLA runs at once, from the shapes and operations of a step. No timing enters."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sgm_jax._engine import _cpu
from sgm_jax._engine._masking import Rules
from sgm_jax._engine._task import Task
from sgm_jax._tracing._graph import Graph
from sgm_jax._util._tree import PyTree

POOL = 16  # The tiles in a pool on CPU.
_CACHE_BYTES = 2**17  # For the widest array of a tile. Several such then fit the L2 cache.
_WIDEST_ON_CPU, _WIDEST_ELSEWHERE = 1024, 2**20
# With fewer trials some kernels run at half the speed, so a tile has them even beyond the cache.
_LEAST_WIDTHS = {64: 2**20, 32: 2**23}  # Each with the most bytes that its widest array may take.
_POOL_BYTES = 2**25


class Layout(NamedTuple):
    """The shape of one call: a pool of ``tiles`` tiles of ``width`` trials."""

    width: int
    tiles: int

    @property
    def size(self) -> int:
        return self.width * self.tiles

    def smaller(self, factor: int = 2) -> "Layout":
        """With ``factor`` times fewer trials. Whole tiles go first."""
        size = max(self.size // factor, 1)
        return Layout(min(self.width, size), max(size // self.width, 1))


@dataclasses.dataclass(frozen=True, eq=False)
class Plan:
    """What holds for every layout of one form of task.

    Attributes:
        platform: The kind of device.
        layout: The best for many trials, if memory allows.
        work: A rough count of the arithmetic in one trial.
        widest: The bytes of a trial's largest array.
        rules: What a tile runs in place of some primitives.
        start: `Task.start`, and
        step: `Task.step`, as functions of this plan's own. JAX then traces each once, and keeps the
            trace just as long as we keep the plan.
    """

    platform: str
    layout: Layout
    work: int
    widest: int
    rules: Rules
    start: Callable[..., Any]
    step: Callable[..., Any]


def make_plan(task: Task, row: PyTree, platform: str, threaded: bool) -> Plan:
    """The plan for ``task``, whose rows are of the types in ``row``."""

    def start(task: Task, row: PyTree, wanted: Any) -> Any:
        return task.start(row, wanted)

    def step(task: Task, own: PyTree, state: Any, count: Any) -> Any:
        return task.step(own, state, count)

    flag, count = (jax.ShapeDtypeStruct((), dtype) for dtype in (bool, jnp.int32))
    own, state = jax.make_jaxpr(start, return_shape=True)(task, row, flag)[1]
    graph = Graph.of(jax.make_jaxpr(step)(task, own, state, count))
    roles = ((task, False), (own, True), (state, True), (count, False))
    varying = [differs for tree, differs in roles for _ in jax.tree.leaves(tree)]
    sizes, work = {True: [8], False: [0]}, 0
    for eqn, differs in _operations(graph, varying):
        for var, by_trial in zip(eqn.invars, differs, strict=True):
            sizes[by_trial].append(_bytes(var.aval))
        sizes[True] += [_bytes(var.aval) for var in eqn.outvars]
        if eqn.primitive.name.startswith(("bcoo", "bcsr")):  # It forms a term for each entry.
            sizes[True].append(_bytes(eqn.invars[0].aval))
        work += _arithmetic(eqn)
    widest, shared = max(sizes[True]), max(sizes[False])

    if platform != "cpu":
        layout = Layout(_WIDEST_ELSEWHERE, 1)
    else:
        # Shared data beyond the cache is read once a tile, so there wider tiles pay.
        width = min(max(_CACHE_BYTES, shared // 4) // widest, _WIDEST_ON_CPU)
        least = (min(size, most // widest) for size, most in _LEAST_WIDTHS.items())
        width = floor_power(max(width, *least))
        layout = Layout(width, min(POOL, floor_power(_POOL_BYTES // (width * widest))))
    rules = _cpu.rules(threaded) if platform == "cpu" else {}
    return Plan(platform, layout, max(work, 1) * task.calls, widest, rules, start, step)


def _operations(graph: Graph, own: Sequence[bool]) -> Iterator[tuple[Any, list[bool]]]:
    """Each equation that is run for every trial, and which of its operands differ between them."""
    reached = graph.reach(own)
    for node in graph.nodes:
        differs = [number in reached for number in node.inputs]
        if any(differs):
            yield node.eqn, differs
            for inner in map(Graph.of, _bodies(node.eqn)):
                # A body takes the last operands of its loop or branch.
                marked = ([True] * len(inner.inputs) + differs)[len(differs) :]
                yield from _operations(inner, marked)


def _bodies(eqn: Any) -> list[Any]:
    params = eqn.params
    name = {"scan": "jaxpr", "while": "body_jaxpr"}.get(eqn.primitive.name)
    return [params[name]] if name else list(params.get("branches", ()))


def _bytes(aval: Any) -> int:
    return aval.size * aval.dtype.itemsize if hasattr(aval, "dtype") else 0


def _arithmetic(eqn: Any) -> int:
    outputs = sum(getattr(var.aval, "size", 0) for var in eqn.outvars)
    if eqn.primitive.name != "dot_general":
        return outputs
    (summed, _), _ = eqn.params["dimension_numbers"]
    return outputs * math.prod(eqn.invars[0].aval.shape[axis] for axis in summed)


def floor_power(n: int) -> int:
    """The largest power of two up to ``n``, and at least 1."""
    return 1 << max(n, 1).bit_length() - 1


def ceil_power(n: int) -> int:
    """The smallest power of two from ``n`` up."""
    return 1 << max(n - 1, 0).bit_length()
