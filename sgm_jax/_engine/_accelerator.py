"""Runs a tile on an accelerator, where each kernel and each wait for the host counts.

It computes what `_vmap_scan.run` does. The step loses its rare branches (`_branches`), and a
point of few unknowns is split into scalars (`_scalars`). What is the same at every step runs ahead
of the loop, and what depends on the count alone is tabulated. A trial that needed a deferred branch
runs the block again in the plain way.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sgm_jax._engine import _branches, _masking, _scalars, _vmap_scan
from sgm_jax._engine._plan import Plan
from sgm_jax._engine._task import Task
from sgm_jax._tracing import _jaxprs
from sgm_jax._tracing._graph import Graph, Node
from sgm_jax._util import _control, _tree
from sgm_jax._util._tree import PyTree

_BLOCK = (
    64  # Steps. The host waits once a block to see if any trial runs, and once if any is wrong.
)
_MOST_SPLIT = 4  # Unknowns. With more, code on scalars takes too long to compile.


def run(plan: Plan, task: Task, rows: PyTree, wanted: Array) -> PyTree:
    """As `_vmap_scan.run`."""
    if task.every:
        return _vmap_scan.run(plan, task, rows, wanted)
    own, state = _vmap_scan.start(plan, task, rows, wanted)
    state = _vmap_scan.in_blocks(task, functools.partial(_advance, plan, task, own), state, _BLOCK)
    return jax.vmap(functools.partial(_masking.masked, {}, functools.partial(_finish, task), True))(
        own, state
    )


def _finish(task: Task, own: PyTree, state: Any) -> PyTree:
    """`Task.finish`. A branch here would be a wait, which a short run cannot afford."""
    traced, shapes = jax.make_jaxpr(task.finish, return_shape=True)(own, state)
    args = jax.tree.leaves((own, state))
    outputs = _branches.straightened(Graph.of(traced), args, _jaxprs.apply, once=True)
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def _advance(plan: Plan, task: Task, own: PyTree, state: Any, count: Array, steps: int) -> Any:
    """``state`` after so many more ``steps``, when it has had ``count``."""
    block = functools.partial(_block, plan, task, count + np.arange(steps, dtype=np.int32))
    end, wrong = jax.vmap(block)(own, state)
    if wrong is None:
        return end

    def again() -> Any:
        plain = _vmap_scan.stepper(plan, task, own, state)(own, state, count, steps)
        return jax.vmap(_tree.where)(wrong, plain, end)

    return lax.cond(_control.anywhere(wrong.any()), again, lambda: end)


def _block(plan: Plan, task: Task, counts: Array, own: PyTree, state: Any) -> tuple[Any, Any]:
    """One trial's last state and, if any branch is deferred, whether that state is wrong."""
    graph = Graph.of(jax.make_jaxpr(plan.step)(task, own, state, counts[0]))
    few = _tree.size(task.trial.problem.x0) <= _MOST_SPLIT
    apply, split = (_scalars.apply, _scalars.split) if few else (_jaxprs.apply, lambda v: v)
    fixed, (parts, structure) = jax.tree.leaves((task, own)), _tree.flatten(state)

    def step(defers: bool, fixed: list[Any], count: Array, loop: tuple[list[Any], Any]) -> Any:
        (parts, wrong), flags = loop, list[Array]() if defers else None
        new = _branches.straightened(graph, [*fixed, *parts, count], apply, flags)
        if flags:
            wrong |= running(parts) & functools.reduce(jnp.logical_or, flags)
        return list(map(split, new)), wrong

    def running(parts: list[Any]) -> Array:
        return task.running(structure.unflatten(parts))

    # Deferring pays only if it leaves no loop at all.
    defers = any(_masking.has_loops(node.eqn) for node in graph.nodes)
    loop: Any = (list(map(split, parts)), jnp.array(False) if defers else None)
    traced = Graph.of(jax.make_jaxpr(functools.partial(step, defers))(fixed, counts[0], loop))
    if defers and any(_masking.has_loops(node.eqn) for node in traced.nodes):
        loop = (loop[0], None)
        traced = Graph.of(jax.make_jaxpr(functools.partial(step, False))(fixed, counts[0], loop))
    schedule, rest = traced.given(_jaxprs.apply, fixed).split(_is_scalar)

    def turn(loop: Any, row: list[Array]) -> tuple[Any, None]:
        leaves, form = _tree.flatten(loop)
        return form.unflatten(_masking.run({}, rest, running(loop[0]), *row, *leaves)), None

    table = jax.vmap(functools.partial(_masking.run, {}, schedule, True))(counts)
    (parts, wrong), _ = lax.scan(turn, loop, table, length=len(counts))
    return structure.unflatten(map(_scalars.join, parts)), wrong


def _is_scalar(node: Node) -> bool:
    return node.eqn.primitive.name in _scalars.ELEMENTWISE and node.eqn.outvars[0].aval.size == 1
