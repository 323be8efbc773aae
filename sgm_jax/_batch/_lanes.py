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

from sgm_jax._batch import _axes, _entries, _flow, _kernels, _rules
from sgm_jax._batch._graph import Graph
from sgm_jax._util._tree import PyTree

_LEAST_FOLDED = 8  # Fewer lanes fill no vector, and XLA's own reductions are better.


@dataclasses.dataclass(frozen=True)
class Tile:
    """Trials that step together.

    Attributes:
        width: How many there are.
        platform: The kind of device that the program is laid out for.
        entrywise: Hold small arrays entry by entry (see `_entries`).
        active: The lanes whose results will be read. Others make no branch run and no loop go on.
    """

    width: int
    platform: str
    entrywise: bool = False
    active: Array | None = None

    def only(self, lanes: Array) -> "Tile":
        active = lanes if self.active is None else self.active & lanes
        return dataclasses.replace(self, active=active)

    def map(self, fn: Callable[..., PyTree], *args: PyTree) -> PyTree:
        """As ``vmap(fn, in_axes=-1, out_axes=-1)(*args)``."""
        traced, shapes = jax.make_jaxpr(fn, return_shape=True)(*one_lane(args))
        outputs = Graph.of(traced).run(self.apply, jax.tree.leaves(args))
        filled = map(self.filled, outputs, traced.out_avals)
        return jax.tree.unflatten(jax.tree.structure(shapes), filled)

    def filled(self, value: Any, aval: Any) -> Array:
        """``value`` as one whole array with lanes."""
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
        if not any(lanes):
            return _axes.bind(eqn, *inputs)
        if name == "custom_vmap_call":  # Its rule is for ``vmap``, and means the same.
            return Graph.of(eqn.params["call"]).run(self.apply, inputs)
        folds = self.platform == "cpu" and self.width >= _LEAST_FOLDED
        outputs = _rules.apply(eqn, inputs, self.width, folds)
        if outputs is not None:
            return outputs
        axes = tuple(-1 if own else None for own in lanes)
        return jax.vmap(functools.partial(_axes.bind, eqn), axes, -1)(*inputs)

    def _hashed(self, eqn: Any, on_words: Callable[..., Array], inputs: list[Any]) -> Array:
        types = (jax.ShapeDtypeStruct(var.aval.shape, var.aval.dtype) for var in eqn.invars)
        traced = jax.make_jaxpr(on_words)(*types)
        (words,) = Graph.of(traced).run(dataclasses.replace(self, entrywise=False).apply, inputs)
        if eqn.primitive.name == "random_bits":
            return words
        wrap = functools.partial(jax.random.wrap_key_data, impl="threefry2x32")
        lanes = _axes.has_lanes(words, traced.out_avals[0])
        return (jax.vmap(wrap, -1, -1) if lanes else wrap)(_kernels.pinned(words))

    def _elementwise(self, eqn: Any, inputs: Sequence[Any], avals: Sequence[Any]) -> list[Any]:
        lanes, inputs = list(map(_axes.has_lanes, inputs, avals)), _axes.aligned(inputs, avals)
        stand_in = _kernels.stand_in(eqn, lanes) if self.platform == "cpu" else None
        return _axes.bind(eqn, *inputs) if stand_in is None else stand_in(*inputs)


def one_lane(tree: PyTree) -> PyTree:
    """The types that one trial has of ``tree``."""
    return jax.tree.map(
        lambda v: jax.ShapeDtypeStruct(v.shape[:-1], v.dtype, weak_type=jax.typeof(v).weak_type),
        tree,
    )
