"""Branches and loops on a tile, where trials may disagree on which way to go.

``vmap`` runs every branch for every trial. Here one test for the whole tile skips a branch that no
trial takes, so a guard that rarely acts costs little. Each trial still gets the value of its own
branch, whatever its neighbours do.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, Protocol, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from sgm_jax._engine import _fusion, _rules, _scalars
from sgm_jax._tracing._graph import Graph
from sgm_jax._util import _control

# The most that is cheaper to do than to skip. It is the arithmetic of one trial, which on an
# accelerator fuses into a kernel that a branch would cut in two.
_FREE_ON_CPU, _FREE_ELSEWHERE = 4, 400
_FUSED = {*_rules.ELEMENTWISE, *_rules.REDUCTIONS}
_VIEWS = {"broadcast_in_dim", "custom_vmap_call", "platform_index", "reshape", "slice", "squeeze"}


class Tile(Protocol):
    """What is needed here of `_lanes.Tile`."""

    @property
    def platform(self) -> str: ...
    @property
    def in_rows(self) -> bool: ...
    @property
    def active(self) -> Array | None: ...
    @property
    def doubts(self) -> list[Array] | None: ...
    def certain(self) -> Self: ...
    def only(self, lanes: Array) -> Self: ...
    def apply(self, eqn: Any, inputs: list[Any]) -> list[Any]: ...
    def run(self, graph: Graph, args: Sequence[Any]) -> list[Any]: ...
    def filled(self, value: Any, aval: Any) -> Array: ...
    def carried(self, value: Any, aval: Any, lanes: bool = True) -> Any: ...
    def has_lanes(self, value: Any, aval: Any) -> bool: ...


def any_lane(tile: Tile, lanes: Array) -> Array:
    return _control.anywhere(_shortened(tile, lax.bitwise_or, lanes).any())


def count_lanes(tile: Tile, lanes: Array) -> Array:
    return _shortened(tile, lax.add, lanes.astype(jnp.int32)).sum(dtype=jnp.int32)


def _shortened(tile: Tile, op: Callable[[Array, Array], Array], lanes: Array) -> Array:
    """XLA's CPU compiler makes several slow kernels of a reduction along more than 32 entries."""
    if tile.platform != "cpu" or lanes.size % 32:
        return lanes
    return _fusion.in_pairs(op, [lanes[i : i + 32] for i in range(0, lanes.size, 32)])


def select(lanes: Array, a: list[Any], b: list[Any]) -> list[Any]:
    return jax.tree.map(lambda u, v: lax.select(jnp.broadcast_to(lanes, u.shape), u, v), a, b)


def _avals(variables: Sequence[Any]) -> list[Any]:
    return [var.aval for var in variables]


def _with_lanes(graph: Graph, marked: Sequence[bool]) -> list[bool]:
    reached = graph.reach(marked)
    return [number in reached for number in graph.outputs]


def _settled(body: Graph, before: list[bool], carry: list[bool], after: list[bool]) -> list[bool]:
    """Which parts of a loop's carry come to differ between trials."""
    new = _with_lanes(body, before + carry + after)
    grown = [a or b for a, b in zip(carry, new, strict=False)]
    return carry if grown == carry else _settled(body, before, grown, after)


def _is_free(branch: Graph, platform: str) -> bool:
    """Whether a branch costs less than the test that would skip it."""
    most = _FREE_ON_CPU if platform == "cpu" else _FREE_ELSEWHERE
    return _arithmetic(branch, platform) <= most


def _arithmetic(graph: Graph, platform: str) -> float:
    total = 0.0
    for eqn in (node.eqn for node in graph.nodes):
        name = eqn.primitive.name
        if name == "cond" and platform != "cpu" and not eqn.params.get("branches_platforms"):
            continue  # It is skipped, or not, on its own merits.
        if name == "cond":
            total += _arithmetic(Graph.of(_for_platform(eqn, platform)), platform)
        elif name == "scan":
            total += eqn.params["length"] * _arithmetic(Graph.of(eqn.params["jaxpr"]), platform)
        elif name in _FUSED:
            total += max(var.aval.size for var in (*eqn.invars, *eqn.outvars))
        elif name not in _VIEWS:
            return math.inf
    return total


def _for_platform(eqn: Any, platform: str) -> Any:
    """The branch of a ``lax.platform_dependent`` for ``platform``; of any other, the last."""
    names = {"gpu": {"cuda", "rocm"}}.get(platform, {platform})
    pairs = zip(eqn.params["branches"], eqn.params.get("branches_platforms") or (), strict=False)
    fitting = (branch for branch, chosen in pairs if not names.isdisjoint(chosen or names))
    return next(fitting, eqn.params["branches"][-1])


def cond(
    tile: Tile, eqn: Any, inputs: list[Any], again: Callable[[], list[Any]] | None = None
) -> list[Any]:
    """A branch that may be skipped gets its operands from ``again``, if that is given."""
    index, *operands = inputs
    if eqn.params.get("branches_platforms"):
        return tile.run(Graph.of(_for_platform(eqn, tile.platform)), operands)
    branches, avals = list(map(Graph.of, eqn.params["branches"])), _avals(eqn.outvars)

    def run(
        tile: Tile, branch: Graph, lanes: Sequence[bool], operands: list[Any] = operands
    ) -> list[Any]:
        return list(map(tile.carried, tile.run(branch, operands), avals, lanes))

    differs, *marked = map(tile.has_lanes, inputs, _avals(eqn.invars))
    if not (differs or tile.in_rows):
        lanes = list(map(any, zip(*(_with_lanes(b, marked) for b in branches), strict=True)))
        return lax.switch(
            index, [functools.partial(run, tile.certain(), b, lanes) for b in branches]
        )

    def take(number: int, others: list[Any]) -> list[Any]:
        branch, takers = branches[number], tile.only(index == number)
        free = _is_free(branch, tile.platform)
        lanes: Any = index == number if free else takers.active

        def mixed(others: list[Any]) -> list[Any]:
            own = operands if free or again is None else again()
            inner = takers if free else takers.certain()
            return select(lanes, run(inner, branch, [True] * len(avals), own), others)

        if free:
            return mixed(others)
        if tile.doubts is not None and any(n.eqn.primitive.name == "while" for n in branch.nodes):
            tile.doubts.append(lanes)
            return others
        return lax.cond(any_lane(tile, lanes), mixed, lambda others: others, others)

    order = sorted(range(len(branches)), key=lambda i: not _is_free(branches[i], tile.platform))
    if _is_free(branches[order[0]], tile.platform):
        outputs = run(tile, branches[order.pop(0)], [True] * len(avals))
    else:
        outputs = [tile.carried(jnp.zeros(aval.shape, aval.dtype), aval) for aval in avals]
    return functools.reduce(lambda outputs, number: take(number, outputs), order, outputs)


def _with_one_test(eqn: Any) -> Graph:
    """A loop that ``vmap`` has given a test for each row, as one that runs while any row does."""
    test, body = (core.jaxpr_as_fun(eqn.params[name]) for name in ("cond_jaxpr", "body_jaxpr"))
    i = eqn.params["cond_nconsts"]
    j = i + eqn.params["body_nconsts"]

    def loop(*inputs: Array) -> list[Array]:
        def tested(carry: Sequence[Array]) -> tuple[Array, list[Array]]:
            return test(*inputs[:i], *carry)[0], list(carry)

        def turn(state: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
            goes, old = state
            rows = (lax.broadcast_in_dim(goes, v.shape, range(goes.ndim)) for v in old)
            return tested(list(map(lax.select, rows, body(*inputs[i:j], *old), old)))

        return lax.while_loop(lambda state: state[0].any(), turn, tested(inputs[j:]))[1]

    return Graph.of(jax.make_jaxpr(loop)(*_avals(eqn.invars)))


def _while(tile: Tile, eqn: Any, inputs: list[Any]) -> list[Any]:
    if eqn.params["cond_jaxpr"].out_avals[0].shape:
        return tile.run(_with_one_test(eqn), inputs)
    tile, i = tile.certain(), eqn.params["cond_nconsts"]
    j = i + eqn.params["body_nconsts"]
    test, body = Graph.of(eqn.params["cond_jaxpr"]), Graph.of(eqn.params["body_jaxpr"])
    avals, marked = _avals(eqn.outvars), list(map(tile.has_lanes, inputs, _avals(eqn.invars)))
    lanes = _settled(body, marked[i:j], marked[j:], [])
    differs = _with_lanes(test, marked[:i] + lanes)[0] or tile.in_rows
    lanes = [own or differs for own in lanes]
    start = list(map(tile.carried, inputs[j:], avals, lanes))
    test, body = test.given(tile.apply, inputs[:i]), body.given(tile.apply, inputs[i:j])

    def turn(tile: Tile, carry: list[Any]) -> list[Any]:
        return list(map(tile.carried, tile.run(body, carry), avals, lanes))

    if not differs:
        goes_on = lambda carry: tile.run(test, carry)[0]  # noqa: E731
        alone = tile.platform == "cpu" and not any(lanes)
        repeat: Any = _scalars.while_loop if alone else lax.while_loop
        return repeat(goes_on, functools.partial(turn, tile), start)

    # A test that rounding can tip is made once, or the loop could wait for a lane that it froze.
    def going(tile: Tile, carry: list[Any]) -> Any:
        flag = jax.core.ShapedArray((), bool)
        return tile.only(tile.filled(tile.run(test, carry)[0], flag)).active

    def masked_turn(loop: tuple[Array, list[Any]]) -> tuple[Array, list[Any]]:
        goers = tile.only(loop[0])
        old = jax.tree.map(_fusion.reloaded, loop[1]) if tile.platform == "cpu" else loop[1]
        carry = select(loop[0], turn(goers, loop[1]), old)
        return going(goers, carry), carry

    loop = (going(tile, start), start)
    return lax.while_loop(lambda loop: any_lane(tile, loop[0]), masked_turn, loop)[1]


def _scan(tile: Tile, eqn: Any, inputs: list[Any]) -> list[Any]:
    tile, jaxpr, outer = tile.certain(), eqn.params["jaxpr"], _avals(eqn.invars)

    # Releases of JAX record these counts differently, but shapes tell them in all.
    def stacked(outside: Sequence[Any], inside: Sequence[Any]) -> int:
        return sum(a.ndim > b.ndim for a, b in zip(outside, inside, strict=True))

    carries = len(eqn.outvars) - stacked(_avals(eqn.outvars), jaxpr.out_avals)
    j = len(inputs) - stacked(outer, jaxpr.in_avals)
    i, body, marked = j - carries, Graph.of(jaxpr), list(map(tile.has_lanes, inputs, outer))
    lanes = _settled(body, marked[:i], marked[i:j], marked[j:])
    lanes += _with_lanes(body, marked[:i] + lanes + marked[j:])[carries:]
    body, avals = body.given(tile.apply, inputs[:i]), jaxpr.out_avals

    def whole(value: Any, aval: Any, lanes: bool) -> Array:
        return tile.filled(value, aval) if lanes else tile.carried(value, aval, False)

    def turn(carry: list[Any], row: list[Array]) -> tuple[list[Any], list[Array]]:
        outputs = tile.run(body, carry + row)
        carry = list(map(tile.carried, outputs[:carries], avals, lanes))
        return carry, list(map(whole, outputs[carries:], avals[carries:], lanes[carries:]))

    start = list(map(tile.carried, inputs[i:j], avals, lanes))
    rows = list(map(whole, inputs[j:], outer[j:], marked[j:]))
    options = {name: eqn.params[name] for name in ("length", "reverse", "unroll")}
    carry, stacks = lax.scan(turn, start, rows, **options)
    return carry + stacks


RULES: dict[str, Callable[[Any, Any, list[Any]], list[Any]]] = {
    "cond": cond,
    "scan": _scan,
    "while": _while,
}
