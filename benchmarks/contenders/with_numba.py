"""Numba: a loop for each trial under ``prange``."""

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from contenders.with_numpy import counting
from contenders.workloads import BETA, LEVEL, UPPER, Contender, K, Workload

# Sums may be reordered, so that they vectorize. NaN and infinity keep their meaning.
OPTIONS: dict[str, Any] = {"fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy"}
_inline = numba.njit(inline="always", **OPTIONS)
_parallel = numba.njit(parallel=True, **OPTIONS)
_K1, _K2 = K


@_inline
def dome(u: float, v: float) -> tuple[float, float, float]:
    root = math.sqrt(LEVEL - _K1 * u * u - _K2 * v * v)
    inverse = 1 / root
    return -root, _K1 * u * inverse, _K2 * v * inverse


@_inline
def newton_on_ellipse(u: float, v: float, t: float) -> float:
    """The next multiplier ``t`` of the projection of a point outside."""
    p, q = 1 / (1 + t * _K1), 1 / (1 + t * _K2)
    a, b = _K1 / LEVEL * (u * p) ** 2, _K2 / LEVEL * (v * q) ** 2
    return t + (math.sqrt(a + b) - 1) * (a + b) / (a * _K1 * p + b * _K2 * q)


@_inline
def _project_ellipse(u: float, v: float) -> tuple[float, float]:
    if _K1 * u * u + _K2 * v * v <= LEVEL:
        return u, v
    t = 0.0
    for _ in range(5):
        t = newton_on_ellipse(u, v, t)
    return u / (1 + t * _K1), v / (1 + t * _K2)


@_inline
def renegar(u: float, v: float) -> tuple[float, float, float]:
    slope = v / u
    return u + v * slope, 1 - slope * slope, 2 * slope


@_inline
def project_strip(u: float, v: float) -> tuple[float, float]:
    return min(max(u, 0.0), 1.0), min(max(v, -1.0), 1.0)


def _in_the_plane(oracle: Callable[..., Any], project: Callable[..., Any]) -> Callable[..., Any]:
    @_parallel
    def run(x0: np.ndarray, lengths: np.ndarray, args: Any) -> np.ndarray:
        out = np.empty(len(x0))
        for trial in numba.prange(len(x0)):
            u, v, largest, best, alive = x0[trial, 0], x0[trial, 1], 0.0, np.inf, True
            for length in lengths:
                value, gu, gv = oracle(u, v)
                norm = math.sqrt(gu * gu + gv * gv)
                alive &= value + norm < np.inf
                largest, best = max(largest, norm), min(best, value)
                alpha = length / largest
                zu, zv = project(u - alpha * gu, v - alpha * gv)
                u, v = u + BETA * (zu - u), v + BETA * (zv - v)
            out[trial] = min(best, oracle(u, v)[0]) if alive else np.inf
        return out

    return run


@_inline
def _entropy(x: np.ndarray, grad: np.ndarray, args: Any) -> float:
    value = 0.0
    for i in range(len(x)):
        log = math.log(x[i])
        value += x[i] * log
        grad[i] = 1 + log
    return value


@_inline
def _project_box(y: np.ndarray) -> None:
    for i in range(len(y)):
        y[i] = min(max(y[i], 0.0), UPPER)


@_inline
def _likelihood(x: np.ndarray, grad: np.ndarray, args: Any) -> float:
    matrix, weights = args
    value, grad[:] = 0.0, 0.0
    for row in range(len(matrix)):
        mean = 0.0
        for i in range(len(x)):
            mean += matrix[row, i] * x[i]
        value -= weights[row] * math.log(mean)
        ratio = weights[row] / mean
        for i in range(len(x)):
            grad[i] -= ratio * matrix[row, i]
    return value


@_inline
def _project_simplex(y: np.ndarray) -> None:
    """Michelot's fixed point."""
    threshold, before = y.max() - 1, len(y) + 1
    while True:
        total, count = 0.0, 0
        for i in range(len(y)):
            total += y[i] if y[i] > threshold else 0.0
            count += y[i] > threshold
        if not 0 < count < before:
            break
        threshold, before = (total - 1) / count, count
    for i in range(len(y)):
        y[i] = max(y[i] - threshold, 0.0)


def _on_vectors(oracle: Callable[..., Any], project: Callable[..., Any]) -> Callable[..., Any]:
    @numba.njit(**OPTIONS)
    def trial(x: np.ndarray, lengths: np.ndarray, args: Any) -> float:
        work, largest, best, alive = np.empty_like(x), 0.0, np.inf, True
        for length in lengths:
            value, square = oracle(x, work, args), 0.0
            for i in range(len(x)):
                square += work[i] * work[i]
            alive &= value + square < np.inf
            largest, best = max(largest, math.sqrt(square)), min(best, value)
            alpha = length / largest
            for i in range(len(x)):
                work[i] = x[i] - alpha * work[i]
            project(work)
            for i in range(len(x)):
                x[i] += BETA * (work[i] - x[i])
        return min(best, oracle(x, work, args)) if alive else np.inf

    @_parallel
    def run(x0: np.ndarray, lengths: np.ndarray, args: Any) -> np.ndarray:
        out = np.empty(len(x0))
        for index in numba.prange(len(x0)):
            out[index] = trial(x0[index].copy(), lengths, args)
        return out

    return run


def _contender(work: Workload, kernel: Callable[..., np.ndarray]) -> Contender:
    lengths = work.problem.radius / np.sqrt(np.arange(1, work.steps + 1))
    args = tuple(map(np.array, work.problem.args)) if work.name == "flu" else 0
    return counting(work, lambda x0: kernel(np.ascontiguousarray(x0), lengths, args))


def per_trial(work: Workload) -> Contender:
    make, oracle, project = {
        "ellipse": (_in_the_plane, dome, _project_ellipse),
        "renegar": (_in_the_plane, renegar, project_strip),
        "entropy": (_on_vectors, _entropy, _project_box),
        "flu": (_on_vectors, _likelihood, _project_simplex),
    }[work.name]
    return _contender(work, make(oracle, project))
