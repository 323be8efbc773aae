"""Rewrites a traced function into one that XLA compiles to faster CPU code.

It works on the jaxpr, so it serves any objective and any set. A primitive with no rule is left
as it is.
"""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.random import threefry_prng_impl

from sgm_jax._batch import _entries, _kernels
from sgm_jax._util._jaxprs import bind, interpret
from sgm_jax._util._tree import PyTree

_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}
_SCALAR_LOG = jax.__version_info__ < (0, 12)  # Newer XLA vectorizes the float64 logarithm.
_MANY_DRAWS = 64  # Fewer for each trial do not repay the time to compile an unrolled hash.

_log, _threefry = jax.jit(_kernels.log), jax.jit(_kernels.threefry)


@dataclasses.dataclass(frozen=True)
class Rewriter:
    """A choice of rewrites.

    Attributes:
        entrywise: Hold small arrays entry by entry (see `_entries`).
        kernels: Use the stand-ins of `_kernels`.
    """

    entrywise: bool = False
    kernels: bool = False

    def split(self, tree: PyTree) -> PyTree:
        """``tree`` in the form that a rewritten function takes; `_entries.join` undoes it."""
        return _entries.split(tree) if self.entrywise else tree

    def __call__(self, fn: Callable[..., PyTree]) -> Callable[..., PyTree]:
        """``fn``, taking and returning trees that are `split`."""

        def rewritten(*args: PyTree) -> PyTree:
            leaves, structure = jax.tree.flatten(args, is_leaf=_entries.is_entries)
            whole = jax.tree.unflatten(structure, map(_entries.joined_type, leaves))
            traced, shapes = jax.make_jaxpr(fn, return_shape=True)(*whole)
            return jax.tree.unflatten(jax.tree.structure(shapes), self._evaluate(traced, *leaves))

        return rewritten if self.entrywise or self.kernels else fn

    def _evaluate(self, closed: Any, *args: Any) -> list[Any]:
        return interpret(closed, args, self._apply, self.split)

    def _apply(self, eqn: Any, inputs: list[Any]) -> list[Any]:
        name, params = eqn.primitive.name, eqn.params
        if name in _CALLS and _CALLS[name] in params:
            return self._evaluate(params[_CALLS[name]], *inputs)
        if name == "while" and self.entrywise:
            return self._while(params, inputs)
        if name == "random_bits" and self.kernels and _is_bulk_threefry(eqn):
            bits, shape = params["bit_width"], params["shape"]
            draw = self(lambda data: threefry_prng_impl.random_bits(data, bits, shape))
            return [draw(self.split(jax.random.key_data(inputs[0])))]
        if name == "threefry2x32" and self.kernels:
            return _threefry(*_entries.join(inputs))
        apply = _log if self.kernels and _is_scalar_log(eqn) else functools.partial(bind, eqn)
        # A KeyError means that a newer JAX has renamed a parameter. Then only speed is lost.
        with contextlib.suppress(KeyError):
            if self.entrywise and (entries := _entries.apply(eqn, apply, inputs)) is not None:
                return entries
        outputs = apply(*_entries.join(inputs))
        return list(outputs) if eqn.primitive.multiple_results else [outputs]

    def _while(self, params: dict[str, Any], inputs: list[Any]) -> list[Any]:
        i = params["cond_nconsts"]
        j = i + params["body_nconsts"]

        def goes_on(carry: list[Any]) -> Any:
            return _entries.join(self._evaluate(params["cond_jaxpr"], *inputs[:i], *carry))[0]

        def body(carry: list[Any]) -> list[Any]:
            return self._evaluate(params["body_jaxpr"], *inputs[i:j], *carry)

        return lax.while_loop(goes_on, body, inputs[j:])


def _is_scalar_log(eqn: Any) -> bool:
    return _SCALAR_LOG and eqn.primitive.name == "log" and eqn.outvars[0].aval.dtype == jnp.float64


def _is_bulk_threefry(eqn: Any) -> bool:
    key, shape = eqn.invars[0].aval, eqn.params["shape"]
    many = math.prod(shape) >= _MANY_DRAWS and [v.aval.shape for v in eqn.outvars] == [shape]
    return many and key.shape == () and key.dtype == jax.random.key_dtype("threefry2x32")
