"""How to lay trials out, from the shapes and operations of one step. No timing enters."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sgm_jax._engine._lanes import Tile
from sgm_jax._tracing._graph import Graph
from sgm_jax._trial._trial import State, Trial
from sgm_jax._util import _tree
from sgm_jax._util._tree import PyTree

POOL = 16  # The tiles in a pool on CPU.
_MOST_ENTRYWISE = 4  # Unknowns. Beyond this, entry-by-entry code takes too long to compile.
_CACHE_BYTES = 2**17  # For the widest array of a tile. Several such then fit the L2 cache.
_WIDEST_ON_CPU, _WIDEST_ELSEWHERE = 1024, 2**20
# With fewer lanes some kernels run at half the speed, so a tile has them even beyond the cache.
_LEAST_LANES = {64: 2**20, 32: 2**23}  # Each with the most bytes that its widest array may take.
_POOL_BYTES = 2**25
_LONGEST_ROW, _LONGEST_COLUMN = 2**13, 32


class Layout(NamedTuple):
    """The shape of one call: a pool of ``tiles`` tiles of ``width`` trials."""

    width: int
    tiles: int

    @property
    def size(self) -> int:
        return self.width * self.tiles

    def staggered(self) -> "Layout":
        """A little wider, if rows a power of two apart would evict each other from the L1 cache."""
        return self._replace(width=self.width + 32) if self.width >= 256 else self

    def smaller(self, factor: int = 2) -> "Layout":
        """With ``factor`` times fewer trials. Whole tiles go first."""
        size = max(self.size // factor, 1)
        return Layout(min(self.width, size), max(size // self.width, 1))


@dataclasses.dataclass(frozen=True, eq=False)
class Plan:
    """What holds for every layout of one form of trial.

    Attributes:
        platform: The kind of device.
        entrywise: Whether small arrays are held entry by entry.
        layout: The best for many trials, if memory allows.
        work: A rough count of the arithmetic in one trial.
        widest: The bytes of a trial's largest array.
        short_sums: Whether every sum is accurate enough as one vectorized loop.
    """

    platform: str
    entrywise: bool
    layout: Layout
    work: int
    widest: int
    short_sums: bool
    _step: Any

    def tile(self, width: int) -> Tile:
        return Tile(
            width, self.platform, self.entrywise, self.platform != "cpu" and not self.entrywise
        )

    def trace_step(self, trial: Trial, args: PyTree, state: State) -> Any:
        """The jaxpr of a step, which takes the leaves of ``(trial, args, count, state)``."""
        return self._step(trial, args, jax.ShapeDtypeStruct((), jnp.int32), state)


def make_plan(trial: Trial, args: PyTree, platform: str) -> Plan:
    """The plan for ``trial``, where each has its own ``args`` of these types."""
    # A function of this plan's own, so that JAX keeps the trace just as long as we keep the plan.
    step = jax.make_jaxpr(lambda trial, args, i, state: trial.with_args(args).step(state, i)[0])
    state = jax.eval_shape(
        lambda t, args: t.with_args(args).init(t.problem.x0, jax.random.key(0)), trial, args
    )
    graph = Graph.of(step(trial, args, jax.ShapeDtypeStruct((), jnp.int32), state))
    roles = ((trial, False), (args, True), (0, False), (state, True))
    own = [differs for tree, differs in roles for _ in jax.tree.leaves(tree)]
    sizes, work = {True: [8], False: [0]}, 0
    short_sums = True
    for eqn, differs in _operations(graph, own):
        short_sums &= eqn.primitive.name != "reduce_sum" or _is_short(eqn)
        for var, has_lanes in zip(eqn.invars, differs, strict=True):
            sizes[has_lanes].append(_bytes(var.aval))
        sizes[True] += [_bytes(var.aval) for var in eqn.outvars]
        if eqn.primitive.name.startswith(("bcoo", "bcsr")):  # It forms a term for each entry.
            sizes[True].append(_bytes(eqn.invars[0].aval))
        work += _arithmetic(eqn)
    widest, shared = max(sizes[True]), max(sizes[False])

    entrywise = _tree.size(trial.problem.x0) <= _MOST_ENTRYWISE and platform != "cpu"
    if platform != "cpu":
        layout = Layout(_WIDEST_ELSEWHERE, 1)
    else:
        # Shared data beyond the cache is read once a tile, so there wider tiles pay.
        width = min(max(_CACHE_BYTES, shared // 4) // widest, _WIDEST_ON_CPU)
        least = (min(lanes, most // widest) for lanes, most in _LEAST_LANES.items())
        width = floor_power(max(width, *least))
        layout = Layout(width, min(POOL, floor_power(_POOL_BYTES // (width * widest))))
    return Plan(
        platform, entrywise, layout, max(work, 1) * (trial.steps + 1), widest, short_sums, step
    )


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


def _is_short(eqn: Any) -> bool:
    """A loop along the last axis keeps many partial sums, and one along another axis only one."""
    shape, axes = eqn.invars[0].aval.shape, eqn.params["axes"]
    lengths = (shape[axis] for axis in axes if axis != len(shape) - 1)
    along = shape[-1] if len(shape) - 1 in axes else 1
    return along <= _LONGEST_ROW and math.prod(lengths) <= _LONGEST_COLUMN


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
