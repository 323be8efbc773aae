"""What a solver reports, and how it is timed."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np


class Budget(NamedTuple):
    calls: int  # Of the oracle, for a value, a gradient or both.
    repeats: int


class Run(NamedTuple):
    """The lowest value so far, against the oracle calls and the seconds spent on it."""

    best: np.ndarray
    calls: np.ndarray | None  # None for a solver that has no oracle.
    seconds: np.ndarray
    setup_seconds: float  # Compiling, or CVXPY's translation. It is not part of `seconds`.
    settings: str = ""
    lower: float = -np.inf  # A certified lower bound on f*.


def timed(fn: Callable[[], Any], repeats: int = 1) -> tuple[Any, float]:
    """The result of ``fn``, and its median seconds."""
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        out = jax.block_until_ready(fn())
        seconds.append(time.perf_counter() - began)
    return out, float(np.median(seconds))


def lowest_so_far(values: Any) -> np.ndarray:
    return np.minimum.accumulate(np.where(np.isfinite(values), values, np.inf))


def first_order_run(
    values: Any, calls: Any, seconds: float, first_seconds: float, settings: str = ""
) -> Run:
    """A compiled loop has no clock inside, so its time is spread evenly over its calls."""
    calls = np.asarray(calls)
    setup = max(first_seconds - seconds, 0)
    return Run(lowest_so_far(values), calls, seconds * calls / calls[-1], setup, settings)
