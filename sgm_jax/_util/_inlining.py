"""Traces this package's own code quickly.

Most of ``jax.numpy`` is jitted, and in a new process the first call of such a function on each
type costs three times its trace. So a trial is traced with ``jit`` off, and only the large parts
that it uses more than once are `reused`. With ``jit`` off, JAX also unrolls every ``scan``, so the
user's code and our own scans run `with_jit`.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax

Inputs = ParamSpec("Inputs")
Output = TypeVar("Output")

_inlining = contextvars.ContextVar("inlining", default=False)


@contextlib.contextmanager
def _switched(inlining: bool) -> Iterator[None]:
    token = _inlining.set(inlining)
    try:
        with jax.disable_jit(inlining):
            yield
    finally:
        _inlining.reset(token)


def inlined(fn: Callable[Inputs, Output]) -> Callable[Inputs, Output]:
    """``fn`` with ``jit`` off. It is for code that runs under a trace."""

    @functools.wraps(fn)
    def call(*args: Inputs.args, **kwargs: Inputs.kwargs) -> Output:
        if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            return fn(*args, **kwargs)
        with _switched(True):
            return fn(*args, **kwargs)

    return call


def is_inlining() -> bool:
    return _inlining.get()


def with_jit() -> contextlib.AbstractContextManager[None]:
    """A block in which ``jit`` is as the user has set it."""
    return _switched(False) if _inlining.get() else contextlib.nullcontext()


def map_in_turn(fn: Callable[[Any], Any], rows: Any) -> Any:
    """``lax.map``, which stays a loop in `inlined` code."""
    body = inlined(fn) if is_inlining() else fn
    with with_jit():
        return jax.lax.map(body, rows)


def reused(fn: Callable[Inputs, Output]) -> Callable[Inputs, Output]:
    """``fn``, which `inlined` code traces only once for each type of its arguments.

    Positional arguments are pytrees, and keywords are static. As under ``jit``, the result must
    depend on nothing else.
    """

    @functools.wraps(fn)
    def call(*args: Inputs.args, **kwargs: Inputs.kwargs) -> Output:
        if not _inlining.get():
            return fn(*args, **kwargs)
        leaves, structure = jax.tree.flatten(args)
        with with_jit():
            return _jitted(fn, structure, *kwargs.items())(*leaves)

    return call


@functools.lru_cache(maxsize=128)  # With one jit for each, a trace is freed as it leaves.
def _jitted(fn: Callable[..., Any], structure: Any, *static: tuple[str, Any]) -> Any:
    def flat(*leaves: Any) -> Any:
        return inlined(fn)(*jax.tree.unflatten(structure, leaves), **dict(static))

    flat.__name__ = fn.__name__
    return jax.jit(flat)
