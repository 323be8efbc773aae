"""Lets this package run under JAX's strict modes, which are there to check the user's own code.

Strict dtype promotion forbids mixing a count with a float, and the transfer guard forbids reading
a status. Each `entry_point` lifts both while it runs, so no code below it has to know of them.
`as_user` puts them back around the user's objective. Rank promotion is left as it is, since the
whole test suite runs with it as an error.
"""

import contextlib
import contextvars
import functools
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax
from jax.extend import core

from sgm_jax._util._inlining import with_jit
from sgm_jax._util._precision import full_precision

Inputs = ParamSpec("Inputs")
Output = TypeVar("Output")

_DIRECTIONS = ("host_to_device", "device_to_device", "device_to_host")
_GUARDS = tuple(getattr(jax, f"transfer_guard_{direction}") for direction in _DIRECTIONS)
_MODES: tuple[Any, ...] = (jax.numpy_dtype_promotion, *_GUARDS)
_LENIENT = ("standard", "allow", "allow", "allow")
_LIBRARIES = tuple(os.path.dirname(p) + os.sep for p in (os.path.dirname(__file__), jax.__file__))

# The modes that an entry point has lifted, each with the user's value.
_lifted: contextvars.ContextVar[tuple[tuple[Any, Any], ...]] = contextvars.ContextVar(
    "lifted", default=()
)


def entry_point(fn: Callable[Inputs, Output]) -> Callable[Inputs, Output]:
    """``fn`` with standard dtype promotion and no transfer guard, whatever its caller has set."""

    @functools.wraps(fn)
    def lenient(*args: Inputs.args, **kwargs: Inputs.kwargs) -> Output:
        strict = [
            (mode, value)
            for mode, value in zip(_MODES, _LENIENT, strict=True)
            if mode.value is not None and mode.value != value
        ]
        if not strict:
            return fn(*args, **kwargs)
        token = _lifted.set(tuple((mode, mode.value) for mode, _ in strict))
        try:
            with _set(strict):
                return fn(*args, **kwargs)
        finally:
            _lifted.reset(token)

    return lenient


@contextlib.contextmanager
def as_user(fn: object) -> Iterator[None]:
    """A block to call ``fn`` in: at full precision and, unless it is ours, in the user's modes."""
    ours = str(getattr(fn, "__module__", "")).startswith("sgm_jax.")
    with _set(() if ours else _lifted.get()), full_precision(), with_jit():
        yield


@contextlib.contextmanager
def _set(modes: Any) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for mode, value in modes:
            stack.enter_context(mode(value))
        yield


def is_tracing() -> bool:
    """Whether we run under any transformation of JAX."""
    state = core.get_opaque_trace_state()
    with jax.core.eval_context():
        return bool(state != core.get_opaque_trace_state())


def warn(message: str) -> None:
    """Warn at the line of the user's code that called into this package."""
    frame: Any = sys._getframe()
    level = 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_LIBRARIES):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
