"""Makes the constructor and the public methods of every set entry points of the package."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar

from sgm_jax._util import _labels
from sgm_jax._util._modes import entry_point

Class = TypeVar("Class", bound=type)


def entry_points(cls: Class) -> Class:
    """``cls``, whose methods now work under JAX's strict modes, and compare pandas labels."""
    for name, method in list(vars(cls).items()):
        if inspect.isfunction(method) and (name == "__init__" or not name.startswith("_")):
            setattr(cls, name, entry_point(_with_labels_checked(method)))
    return cls


def _with_labels_checked(method: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(method)
    def checked(self: Any, *args: Any, **kwargs: Any) -> Any:
        result = method(self, *args, **kwargs)
        if _labels.in_use():
            own = {name: value for name, value in vars(self).items() if not name.startswith("_")}
            points = [] if method.__name__ == "__init__" else [*args, *kwargs.values()]
            _labels.check_order(own | {"the point": points[0] if len(points) == 1 else points})
        return result

    return checked
