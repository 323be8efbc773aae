"""The loop over steps, for a tile or for one trial alone."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sgm_jax._engine import _entries, _flow, _products, _rules, _scalars
from sgm_jax._engine._lanes import Tile
from sgm_jax._engine._plan import Plan
from sgm_jax._tracing._graph import Graph, Node
from sgm_jax._trial._trial import RUNNING, State, Trial
from sgm_jax._util._tree import PyTree

# Steps between two looks at the alive mask. On an accelerator the host waits for each.
_CPU_BLOCK, _ACCELERATOR_BLOCK = 6, 64
SHORT_RUN = 16  # Calls of the oracle. In so few, no look repays the time to compile it.


class Stepper:
    """The step of a tile, less all the work that is the same at every step.

    ``args`` and ``state`` give the types of one trial.
    """

    def __init__(self, plan: Plan, tile: Tile, trial: Trial, args: PyTree, state: State) -> None:
        traced = plan.trace_step(trial, args, state)
        self.tile, self._avals, self._structure = tile, traced.out_avals, jax.tree.structure(state)
        graph, shared = Graph.of(traced), jax.tree.leaves(trial)
        if tile.vectorized:
            graph = _products.by_rows(graph, len(shared))
        self._graph = graph.given(tile.apply, shared)

    def to_the_end(self, args: PyTree, state: State, calls: int) -> State:
        """Blocks of steps, while any trial runs. None outlasts ``calls`` calls."""
        on_cpu = self.tile.platform == "cpu"
        if on_cpu and state.status.ndim == 0:
            return self._alone(state)
        blocks = calls // (_CPU_BLOCK if on_cpu else _ACCELERATOR_BLOCK)
        if blocks <= 1 or calls <= SHORT_RUN:
            return self.advance(args, state, jnp.int32(0), calls)
        length = -(-calls // blocks)

        def block(loop: tuple[State, Array]) -> tuple[State, Array]:
            state, count = loop
            steps = jnp.minimum(length, calls - count) if on_cpu else length  # There it is counted.
            return self.advance(args, state, count, steps), count + length

        def runs(loop: tuple[State, Array]) -> Array:
            return _flow.any_lane(self.tile, loop[0].status == RUNNING)

        return lax.while_loop(runs, block, (state, jnp.int32(0)))[0]

    def _alone(self, state: State) -> State:
        """One trial on CPU, where a look at its status costs nothing."""

        def step(loop: list[Any]) -> list[Any]:
            return [loop[0] + 1, *self._step(self.tile, self._graph, loop[:1], loop[1:])]

        start = [jnp.zeros((), jnp.int32), *self._carried(jax.tree.leaves(state), False)]
        end = _scalars.while_loop(lambda loop: self._running(loop[1:]), step, start)
        return jax.tree.unflatten(self._structure, end[1:])

    def advance(self, args: PyTree, state: State, count: Array, steps: Any) -> State:
        """``state`` after so many more ``steps``, when it has had ``count``."""

        def run(args: PyTree, state: State) -> State:
            graph = self._graph.given(self.tile.apply, jax.tree.leaves(args))
            carry = self._carried(jax.tree.leaves(state), state.status.ndim > 0)
            if self.tile.platform == "cpu":
                step = functools.partial(self._step, self.tile, graph)
                carry = lax.fori_loop(count, count + steps, lambda i, c: step([i], c), carry)
            else:
                carry = self._counted(graph, count + np.arange(steps, dtype=np.int32), carry)
            return jax.tree.unflatten(self._structure, map(_entries.join, carry, self._avals))

        return self.tile.across(run)(args, state)

    def _counted(self, graph: Graph, counts: Array, start: list[Any]) -> list[Any]:
        """A block for an accelerator, on which each kernel of a step counts.

        What depends on the count alone is tabulated. With few unknowns, the rare loops that finish
        a projection are left out, so that the step is one kernel. A trial that needed one runs the
        block again with them.
        """
        schedule, graph = graph.split(_is_scalar)
        table = jax.vmap(lambda count: self.tile.run(schedule, [count]))(counts)

        def careful(tile: Tile) -> list[Any]:
            return lax.scan(lambda c, row: (self._step(tile, graph, row, c), None), start, table)[0]

        if not self.tile.entrywise:
            return careful(self.tile)
        doubts: list[Array] = []

        def hopeful(loop: tuple[list[Any], Array], row: list[Array]) -> tuple[Any, None]:
            doubts.clear()
            carry = self._step(dataclasses.replace(self.tile, doubts=doubts), graph, row, loop[0])
            return (carry, functools.reduce(jnp.logical_or, doubts, loop[1])), None

        (end, wrong), _ = lax.scan(hopeful, (start, jnp.zeros(self.tile.width, bool)), table)
        if not doubts:
            return end
        again = lambda: _flow.select(wrong, careful(self.tile.only(wrong)), end)  # noqa: E731
        return lax.cond(_flow.any_lane(self.tile, wrong), again, lambda: end)

    def _step(self, tile: Tile, graph: Graph, given: list[Array], carry: list[Any]) -> list[Any]:
        running = self._running(carry)
        lanes = running.ndim > 0
        tile = tile.only(running) if lanes else tile
        return self._carried(tile.run(graph, given + carry), lanes)

    def _running(self, carry: list[Any]) -> Array:
        return jax.tree.unflatten(self._structure, carry).status == RUNNING

    def _carried(self, values: list[Any], lanes: bool) -> list[Any]:
        return [self.tile.carried(*pair, lanes) for pair in zip(values, self._avals, strict=True)]


def _is_scalar(node: Node) -> bool:
    return node.eqn.primitive.name in _rules.ELEMENTWISE and node.eqn.outvars[0].aval.size == 1
