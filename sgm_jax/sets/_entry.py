"""Makes the constructor and the public methods of every set entry points of the package."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from sgm_jax._inputs import _arrays, _labels
from sgm_jax._util import _tree
from sgm_jax._util._inlining import reused, with_jit
from sgm_jax._util._modes import entry_point
from sgm_jax._util._struct import public_fields

# A bound or a radius that overflows is as good as infinite. These parameters would change the set.
_FINITE = ("weights", "total", "center", "_trace")
_REUSED = ("project", "is_interior", "linear_min", "interior_point", "nudge", "diameter")

Class = TypeVar("Class", bound=type)


def entry_points(cls: Class) -> Class:
    """``cls``, whose methods now work under JAX's strict modes, and check what they are given."""
    for name, method in list(vars(cls).items()):
        if inspect.isfunction(method) and name in ("__init__", "validate_for"):
            setattr(cls, name, entry_point(_with_labels_checked(_with_range_checked(method))))
        elif inspect.isfunction(method) and not name.startswith("_"):
            setattr(cls, name, entry_point(_with_labels_checked(_traced_quickly(method))))
    return cls


def is_ours(code: object) -> bool:
    """Whether a class or a method is built in, and not a user's."""
    return str(getattr(code, "__module__", "")).startswith(f"{__package__}._")


def _traced_quickly(method: Callable[..., Any]) -> Callable[..., Any]:
    """A built-in set's method is traced once in a trial. A user's is traced as JAX would."""
    once = reused(method) if method.__name__ in _REUSED else method

    @functools.wraps(method)
    def call(self: Any, *args: Any, **kwargs: Any) -> Any:
        if not is_ours(type(self)):
            with with_jit():
                return method(self, *args, **kwargs)
        # A product may hold a user's set, which may read anything.
        return (method if kwargs or hasattr(self, "sets") else once)(self, *args, **kwargs)

    return call


def _with_labels_checked(method: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(method)
    def checked(self: Any, *args: Any, **kwargs: Any) -> Any:
        result = method(self, *args, **kwargs)
        if _labels.in_use():
            own = public_fields(self)
            points = [] if method.__name__ == "__init__" else [*args, *kwargs.values()]
            _labels.check_order(own | {"the point": points[0] if len(points) == 1 else points})
        return result

    return checked


def _with_range_checked(method: Callable[..., None]) -> Callable[..., None]:
    """Parameters are kept in float64, and must fit float32 once that is known to be their fate."""

    @functools.wraps(method)
    def checked(self: Any, *args: Any, **kwargs: Any) -> None:
        method(self, *args, **kwargs)
        dtype = _tree.scalar_dtype(args) if method.__name__ == "validate_for" else np.dtype(float)
        if _arrays.float_dtype(dtype) != np.float32:
            return
        for name in _FINITE:
            leaves = jax.tree.leaves(vars(self).get(name))
            if leaves and all(isinstance(leaf, float | np.ndarray) for leaf in leaves):
                numbers = np.concatenate([np.ravel(leaf) for leaf in leaves], dtype=float)
                _arrays.cast(name.lstrip("_"), numbers, np.dtype(np.float32))
                if name == "weights" and numbers.size:
                    _arrays.check_underflow(name, numbers[None], np.dtype(np.float32))

    return checked
