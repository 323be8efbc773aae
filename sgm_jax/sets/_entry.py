"""Makes the constructor and the public methods of every set entry points of the package."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from sgm_jax._inputs import _arrays, _labels
from sgm_jax._util import _tree
from sgm_jax._util._modes import entry_point
from sgm_jax._util._struct import public_fields

# A bound or a radius that overflows is as good as infinite. These parameters would change the set.
_FINITE = ("weights", "total", "center", "_trace")

Class = TypeVar("Class", bound=type)


def entry_points(cls: Class) -> Class:
    """``cls``, whose methods now work under JAX's strict modes, and check what they are given."""
    for name, method in list(vars(cls).items()):
        if inspect.isfunction(method) and name in ("__init__", "validate_for"):
            setattr(cls, name, entry_point(_with_labels_checked(_with_range_checked(method))))
        elif inspect.isfunction(method) and not name.startswith("_"):
            setattr(cls, name, entry_point(_with_labels_checked(method)))
    return cls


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
