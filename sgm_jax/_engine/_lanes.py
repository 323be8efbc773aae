"""Runs the code of one trial on a tile of them, with the trial axis last.

``vmap`` puts that axis first, so XLA vectorizes along the unknowns, which may be few. With it
last, every operation is vectorized across trials, and a sum over the unknowns is a few vector
additions. A primitive with no rule here goes through ``vmap``, so any objective and any set work.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array

from sgm_jax._engine import _axes, _entries, _flow, _fusion, _kernels, _rules
from sgm_jax._tracing._graph import Graph, Node
from sgm_jax._util._tree import PyTree

_LEAST_FOLDED = 8  # Fewer lanes fill no vector, and XLA's own reductions are better.


@dataclasses.dataclass(frozen=True)
class Tile:
    """Trials that step together.

    Attributes:
        width: How many there are.
        platform: The kind of device that the program is laid out for.
        entrywise: Hold small arrays entry by entry (see `_entries`).
        in_rows: Leave the trials to ``vmap``, and run the code as it is for one. A GPU's compiler
            fuses whole chains of operations along rows.
        active: The lanes whose results will be read. Others make no branch run and no loop go on.
        doubts: If it is a list, a branch that begins a loop is left out, and the lanes that would
            have taken it are added here. Their results are then wrong, and must be made again.
    """

    width: int
    platform: str
    entrywise: bool = False
    in_rows: bool = False
    active: Array | None = None
    doubts: list[Array] | None = None

    def only(self, lanes: Array) -> "Tile":
        active = lanes if self.active is None else self.active & lanes
        return dataclasses.replace(self, active=active)

    def certain(self) -> "Tile":
        """For the body of a loop or a branch, from which no doubt can get out."""
        return dataclasses.replace(self, doubts=None)

    def map(self, fn: Callable[..., PyTree], *args: PyTree) -> PyTree:
        """As ``vmap(fn, in_axes=-1, out_axes=-1)(*args)``."""
        traced, shapes = jax.make_jaxpr(fn, return_shape=True)(*one_lane(args))

        def run(*leaves: Array) -> PyTree:
            outputs = map(self.filled, self.run(Graph.of(traced), leaves), traced.out_avals)
            return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

        return self.across(run)(*jax.tree.leaves(args))

    def across(self, fn: Callable[..., PyTree]) -> Callable[..., PyTree]:
        """``fn``, which runs graphs on this tile, for arguments and results with lanes."""
        return jax.vmap(fn, -1, -1) if self.in_rows else fn

    def filled(self, value: Any, aval: Any) -> Array:
        """``value`` as one whole array with lanes."""
        if self.in_rows:
            return _axes.whole(value, aval)
        return _axes.with_lanes(_entries.join(value, aval), aval, self.width)

    def carried(self, value: Any, aval: Any, lanes: bool = True) -> Any:
        """``value`` in the one form that a loop or a branch needs, with ``lanes`` or shared."""
        if not lanes:
            return _axes.whole(_entries.join(value, aval), aval)
        if not (self.entrywise and _entries.is_small(aval)):
            return self.filled(value, aval)
        scalar = aval.update(shape=())
        return jax.tree.map(lambda v: self.filled(v, scalar), _entries.split(value, aval))

    def has_lanes(self, value: Any, aval: Any) -> bool:
        return isinstance(value, _entries.Entries) or _axes.has_lanes(value, aval)

    @property
    def vectorized(self) -> bool:
        return self.platform == "cpu" and self.width >= _LEAST_FOLDED

    def run(self, graph: Graph, args: Sequence[Any]) -> list[Any]:
        """The outputs of ``graph``."""
        stored = _fusion.worth_storing(graph, _rules.ELEMENTWISE) if self.vectorized else set()
        overwriting = set(graph.outputs) if self.vectorized and not self.entrywise else set()

        def apply(node: Node, values: dict[int, Any]) -> list[Any]:
            eqn, inputs = node.eqn, [values[number] for number in node.inputs]
            if eqn.primitive.name == "cond":
                recipe = _fusion.recipe(graph, node.inputs[1:], _rules.ELEMENTWISE, stored)
                ingredients = [values[number] for number in recipe.inputs]
                return _flow.cond(self, eqn, inputs, lambda: self.run(recipe, ingredients))
            if eqn.primitive.name == "select_n" and node.outputs[0] in overwriting:
                pairs = zip(inputs, node.inputs, strict=True)
                inputs = [_fusion.reloaded(v) if i in graph.inputs else v for v, i in pairs]
            outputs = self.apply(eqn, inputs)
            if not stored.isdisjoint(node.outputs) and self.has_lanes(
                outputs[0], eqn.outvars[0].aval
            ):
                return jax.tree.map(_fusion.pinned, outputs)
            return outputs

        return graph.run(apply, args)

    def apply(self, eqn: Any, inputs: list[Any]) -> list[Any]:
        """The outputs of one equation."""
        name, avals = eqn.primitive.name, [var.aval for var in eqn.invars]
        if name in _flow.RULES:
            return _flow.RULES[name](self, eqn, inputs)
        if self.entrywise and any(map(self.has_lanes, inputs, avals)):
            entries = _entries.apply(eqn, inputs, functools.partial(self._elementwise, eqn))
            if entries is not None:
                return entries
        inputs = list(map(_entries.join, inputs, avals))
        if name in _rules.ELEMENTWISE:
            return self._elementwise(eqn, inputs, avals)
        if name == "broadcast_in_dim":
            return [_axes.broadcast(eqn, *inputs)]
        inputs = list(map(_axes.whole, inputs, avals))
        lanes = list(map(_axes.has_lanes, inputs, avals))
        if self.platform == "cpu" and (hashed := _kernels.spelled_out(eqn)) is not None:
            return [self._hashed(eqn, hashed, inputs)]
        if name == "custom_vmap_call" and (any(lanes) or self.in_rows):
            return self.run(Graph.of(eqn.params["call"]), inputs)
        if not any(lanes):
            return _axes.bind(eqn, *inputs)
        outputs = _rules.apply(eqn, inputs, self.width, self.vectorized)
        if outputs is not None:
            return outputs
        axes = tuple(-1 if own else None for own in lanes)
        return jax.vmap(functools.partial(_axes.bind, eqn), axes, -1)(*inputs)

    def _hashed(self, eqn: Any, on_words: Callable[..., Array], inputs: list[Any]) -> Array:
        types = (jax.ShapeDtypeStruct(var.aval.shape, var.aval.dtype) for var in eqn.invars)
        traced = jax.make_jaxpr(on_words)(*types)
        (words,) = dataclasses.replace(self, entrywise=False).run(Graph.of(traced), inputs)
        if eqn.primitive.name == "random_bits":
            return _fusion.pinned(words)
        wrap = functools.partial(jax.random.wrap_key_data, impl="threefry2x32")
        lanes = _axes.has_lanes(words, traced.out_avals[0])
        return (jax.vmap(wrap, -1, -1) if lanes else wrap)(_fusion.pinned(words))

    def _elementwise(self, eqn: Any, inputs: Sequence[Any], avals: Sequence[Any]) -> list[Any]:
        lanes = list(map(_axes.has_lanes, inputs, avals))
        stand_in = _kernels.stand_in(eqn, inputs, lanes) if self.platform == "cpu" else None
        inputs = _axes.aligned(inputs, avals)
        return _axes.bind(eqn, *inputs) if stand_in is None else stand_in(*inputs)


def one_lane(tree: PyTree) -> PyTree:
    """The types that one trial has of ``tree``."""
    return jax.tree.map(
        lambda v: jax.ShapeDtypeStruct(v.shape[:-1], v.dtype, weak_type=jax.typeof(v).weak_type),
        tree,
    )
