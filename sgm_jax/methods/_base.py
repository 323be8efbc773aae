"""What a method is: a pure ``init`` and ``step`` for one trial."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from sgm_jax._objective._problem import Evaluation
from sgm_jax._util._struct import Struct
from sgm_jax._util._tree import PyTree
from sgm_jax.sets import ConvexSet


class Setting(NamedTuple):
    """All that a method may know of a problem, besides what the oracle tells it."""

    domain: ConvexSet
    radius: Array
    horizon: int | None  # The number of updates, if known.
    value_fn: Callable[[PyTree], Array] | None  # For a search over beta.


class Move(NamedTuple):
    """One gliding update."""

    x: PyTree
    memory: PyTree
    alpha: Array
    beta: Array
    valid: Array  # False if a schedule or a traced parameter gave step sizes out of range.
    retreats: Array | bool = False  # Whether the move stands although the oracle failed here.
    lower: Array | None = None  # A certified bound on the optimal value, if the method has one.


class Method(Struct, abc.ABC):
    """A choice of step sizes, made by the factories of `sgm_jax.methods`."""

    uses_cuts = False  # Whether `_step` reads the trusted cut of its `Evaluation`.
    needs_radius = False  # Whether it must be told one on an unbounded set.

    @abc.abstractmethod
    def _init(self, x: PyTree, domain: ConvexSet, kinks: bool = False) -> PyTree:
        """The memory before the first update. ``kinks`` says that the objective may have some."""

    @abc.abstractmethod
    def _step(
        self, memory: PyTree, x: PyTree, seen: Evaluation, count: Array, setting: Setting
    ) -> Move:
        """The update from ``x``, where the oracle gave ``seen``, after ``count`` earlier ones."""


def as_method(method: Any) -> Method:
    if isinstance(method, Method):
        return method
    if callable(method) and getattr(method, "__module__", "").startswith("sgm_jax.methods"):
        raise TypeError(f"method is a factory: call it, as in sgm.methods.{method.__name__}(...).")
    raise TypeError(
        f"method must come from sgm.methods, as in sgm.methods.normalized(); got {method!r}."
    )
