"""Rewrites a traced function into one that XLA compiles to faster CPU code.

It works on the jaxpr, so it serves any objective and any set. A primitive with no rule is left
as it is.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core

from sgm_jax._batch import _entries, _log
from sgm_jax._tree import PyTree

_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}


@dataclasses.dataclass(frozen=True)
class Rewriter:
    """A choice of rewrites.

    Attributes:
        entrywise: Hold small arrays entry by entry (see `_entries`).
        vector_log: Use a float64 logarithm that vectorizes (see `_log`).
    """

    entrywise: bool = False
    vector_log: bool = False

    def split(self, tree: PyTree) -> PyTree:
        """``tree`` in the form that a rewritten function takes; `_entries.join` undoes it."""
        return _entries.split(tree) if self.entrywise else tree

    def __call__(self, fn: Callable[..., PyTree]) -> Callable[..., PyTree]:
        """``fn``, taking and returning trees that are `split`."""

        def rewritten(*args: PyTree) -> PyTree:
            whole = jax.eval_shape(_entries.join, args)
            traced, shapes = jax.make_jaxpr(fn, return_shape=True)(*whole)
            outputs = self._evaluate(traced, *jax.tree.leaves(args, is_leaf=_entries.is_entries))
            return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

        return rewritten if self.entrywise or self.vector_log else fn

    def _evaluate(self, closed: Any, *args: Any) -> list[Any]:
        jaxpr, inputs = closed.jaxpr, self.split([*closed.consts, *args])
        values = dict(zip((*jaxpr.constvars, *jaxpr.invars), inputs, strict=True))

        def read(var: Any) -> Any:
            return self.split(var.val) if isinstance(var, core.Literal) else values[var]

        for eqn in jaxpr.eqns:
            outputs = self._apply(eqn, [read(var) for var in eqn.invars])
            values.update(zip(eqn.outvars, self.split(outputs), strict=True))
        return [read(var) for var in jaxpr.outvars]

    def _apply(self, eqn: Any, inputs: list[Any]) -> list[Any]:
        name = eqn.primitive.name
        if name in _CALLS and _CALLS[name] in eqn.params:
            return self._evaluate(eqn.params[_CALLS[name]], *inputs)
        if name == "while" and self.entrywise:
            return self._while(eqn.params, inputs)
        bind = functools.partial(self._bind, eqn)
        if self.entrywise and (entries := _entries.apply(eqn, bind, inputs)) is not None:
            return entries
        outputs = bind(*_entries.join(inputs))
        return list(outputs) if eqn.primitive.multiple_results else [outputs]

    def _bind(self, eqn: Any, *inputs: Any) -> Any:
        is_log = eqn.primitive.name == "log" and eqn.outvars[0].aval.dtype == jnp.float64
        if is_log and self.vector_log:
            return _log.log(*inputs)
        with eqn.ctx.manager:
            return eqn.primitive.bind(*inputs, **eqn.primitive.get_bind_params(eqn.params))

    def _while(self, params: dict[str, Any], inputs: list[Any]) -> list[Any]:
        i = params["cond_nconsts"]
        j = i + params["body_nconsts"]
        return lax.while_loop(
            lambda carry: _entries.join(self._evaluate(params["cond_jaxpr"], *inputs[:i], *carry))[
                0
            ],
            lambda carry: self._evaluate(params["body_jaxpr"], *inputs[i:j], *carry),
            inputs[j:],
        )


def equations(jaxpr: Any) -> Iterator[Any]:
    """The equations of ``jaxpr`` and of all the jaxprs within it."""
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in core.jaxprs_in_params(eqn.params):
            yield from equations(inner)
