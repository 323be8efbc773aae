"""Keys compiled code on what the methods of a user's set compute now.

They may read globals, attributes of the class, or functions that the set holds, none of which a
pytree's structure shows. So the methods are traced, and the set gets their form as a static
attribute. The set's own numbers stay leaves; a change in anything else compiles anew.
"""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from sgm_jax._tracing import _traced
from sgm_jax._tracing._forms import Form
from sgm_jax._util._struct import Struct, fields, with_fields
from sgm_jax._util._tree import PyTree
from sgm_jax.sets import ConvexSet
from sgm_jax.sets._entry import is_ours
from sgm_jax.sets._product import is_built_in, map_factors

_IN_METRIC = ("tangent_part", "retract_in_metric", "barrier_step", "barrier_squares")
_METHODS = (
    *("project", "contains", "is_interior", "linear_min", "sample"),
    *("diameter", "interior_point", "nudge"),
    *(
        "entrywise_bounds",
        "fixed_entries",
        "has_flat_faces",
        "room_to_bounds",
        "usable_metric",
        *_IN_METRIC,
    ),
)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Stamp:
    form: Form
    returns: Any
    tracers: tuple[Any, ...] = dataclasses.field(compare=False)


@dataclasses.dataclass(frozen=True)
class _Uncompared:
    fn: Any = dataclasses.field(compare=False)


@jax.tree_util.register_pytree_node_class
class _Held:
    """A function in a set. The stamp stands for it, so a new lambda need not compile anything."""

    def __init__(self, fn: Callable[..., Any]) -> None:
        self.__wrapped__ = fn

    def tree_flatten(self) -> tuple[tuple[()], _Uncompared]:
        return (), _Uncompared(self.__wrapped__)

    @classmethod
    def tree_unflatten(cls, held: _Uncompared, _: object) -> "_Held":
        return cls(held.fn)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.__wrapped__(*args, **kwargs)

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "__wrapped__"), name)


def stamp(domain: ConvexSet, like: PyTree) -> ConvexSet:
    """``domain`` as it is now, for points shaped as ``like``."""
    if is_built_in(domain) or "_stamp" in vars(domain):
        return domain
    held = _hold_functions(domain)
    traced, returns = _traced.to_jaxpr(_call_methods, (held, like))
    tracers = tuple(v for v in traced.consts if isinstance(v, jax.core.Tracer))
    return with_fields(held, _stamp=_Stamp(Form(traced), returns, tracers))


def closed_over(domain: ConvexSet) -> tuple[Any, ...]:
    """The traced values that the methods of a stamped set read, other than its own numbers."""
    return getattr(vars(domain).get("_stamp"), "tracers", ())


def _call_methods(domain: ConvexSet, x: PyTree) -> PyTree:
    """The result of each method that the user wrote."""
    # A subclass of Product may have methods of its own, as well as its factors'.
    factors = map_factors(lambda s, part: None if s is domain else _own_results(s, part), domain, x)
    return _own_results(domain, x), factors


def _own_results(domain: ConvexSet | None, x: PyTree) -> dict[str, Any]:
    results = {}
    for name in _METHODS:
        if hasattr(domain, name) and not is_ours(method := getattr(domain, name)):
            # The run may not need the method. If it does, it raises the same error.
            with contextlib.suppress(Exception):
                points = (name in _IN_METRIC) + (name == "barrier_squares")
                first = (jax.random.key(0),) if name == "sample" else (x,) * points
                results[name] = method(*first, x)
    return results


def _hold_functions(value: Any) -> Any:
    if isinstance(value, Struct):
        return with_fields(value, **{k: _hold_functions(v) for k, v in fields(value).items()})
    if _is_function(value):
        leaves = jax.tree.leaves(value)
        is_data = all(isinstance(v, float | np.ndarray | jax.Array) for v in leaves)
        return value if is_data else _Held(value)

    def is_part(v: Any) -> bool:
        return _is_function(v) or isinstance(v, Struct)

    if not any(map(is_part, jax.tree.leaves(value, is_part))):
        return value
    return jax.tree.map(lambda v: _hold_functions(v) if is_part(v) else v, value, is_leaf=is_part)


def _is_function(value: object) -> bool:
    return callable(value) and not isinstance(value, type)
