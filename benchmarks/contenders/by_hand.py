"""The ceiling: Numba kernels written for one workload each, with a trial in each vector lane.

They do the job that `success_rate` does. Each trial derives its key by Threefry from its index,
draws its start and takes the same steps. They have no interior guard and keep no statuses.
Every innermost loop runs across the trials of a block, and so compiles to vector instructions.
"""

import functools
import math
import re
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba import uint32, uint64

from contenders import plain
from contenders.with_numba import OPTIONS, dome, newton_on_ellipse, project_strip, renegar
from contenders.workloads import BETA, LEVEL, Contender, K, Workload

_inline = numba.njit(forceinline=True, **OPTIONS)
_compiled = numba.njit(**OPTIONS)
_BLOCK = 128  # Trials. Their state stays in the first-level cache.
_K1, _K2 = K
_SINE = np.array([(-1) ** k / math.factorial(2 * k + 1) for k in reversed(range(11))])
_COSINE = np.array([(-1) ** k / math.factorial(2 * k) for k in reversed(range(11))])


def _on_words(arguments: str) -> Callable[..., Any]:
    """With one signature, a function compiles once and not again for each constant passed to it."""
    return numba.njit(f"UniTuple(u4, 2)({arguments})", forceinline=True, **OPTIONS)


@_on_words("u4, u4, u4")
def _round(a: int, b: int, bits: int) -> tuple[int, int]:
    a = uint32(a + b)
    return a, uint32(a ^ uint32(uint32(b << bits) | b >> (32 - bits)))


@_on_words("u4, u4, UniTuple(i8, 4), u4, u4")
def _rounds(a: int, b: int, bits: tuple[int, ...], ka: int, kb: int) -> tuple[int, int]:
    a, b = _round(a, b, bits[0])
    a, b = _round(a, b, bits[1])
    a, b = _round(a, b, bits[2])
    a, b = _round(a, b, bits[3])
    return uint32(a + ka), uint32(b + kb)


@_on_words("u4, u4, u4")
def _threefry(k0: int, k1: int, count: int) -> tuple[int, int]:
    """Threefry-2x32 (Salmon and others, 2011) of ``(0, count)``, which is JAX's ``fold_in``."""
    k2, odd, even = uint32(k0 ^ k1 ^ 0x1BD11BDA), (13, 15, 26, 6), (17, 29, 16, 24)
    a, b = _rounds(k0, uint32(count + k1), odd, k1, k2 + 1)
    a, b = _rounds(a, b, even, k2, k0 + 2)
    a, b = _rounds(a, b, odd, k0, k1 + 3)
    a, b = _rounds(a, b, even, k1, k2 + 4)
    return _rounds(a, b, odd, k2, k0 + 5)


@_inline
def _uniform(high: int, low: int) -> float:
    return np.int64(uint64(high) << uint64(20) | uint64(low) >> uint64(12)) * 2.0**-52


@_compiled
def uniform_pairs(seed: int, first: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """For trials from ``first`` on, the two numbers that the library draws for a box."""
    bits, u, v = np.empty((4, size), np.uint32), np.empty(size), np.empty(size)
    s0, s1 = _threefry(uint32(seed >> 32), uint32(seed), 0)
    for i in range(size):  # With no float64 in this loop, a vector holds twice the trials.
        k0, k1 = _threefry(s0, s1, first + i)
        bits[0, i], bits[1, i] = _threefry(k0, k1, 0)
        bits[2, i], bits[3, i] = _threefry(k0, k1, 1)
    for i in range(size):
        u[i], v[i] = _uniform(bits[0, i], bits[1, i]), _uniform(bits[2, i], bits[3, i])
    return u, v


@_compiled
def _onto_strip(u: np.ndarray, v: np.ndarray) -> None:
    for i in range(len(v)):
        v[i] = 2 * v[i] - 1


@_compiled
def onto_ellipse(u: np.ndarray, v: np.ndarray) -> None:
    """Polar coordinates. Numba's sine and cosine are scalar, so these are Taylor series."""
    for i in range(len(u)):
        half, sine, cosine = math.pi * (v[i] - 0.5), 0.0, 0.0
        for k in range(11):
            sine, cosine = sine * half * half + _SINE[k], cosine * half * half + _COSINE[k]
        sine, radius = sine * half, math.sqrt(u[i])
        u[i] = radius * math.sqrt(LEVEL / _K1) * (1 - 2 * sine * sine)
        v[i] = radius * math.sqrt(LEVEL / _K2) * 2 * sine * cosine


@_compiled
def _renegar_steps(u: np.ndarray, v: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    largest, best = np.zeros(len(u)), np.full(len(u), np.inf)
    for length in lengths:
        for i in range(len(u)):
            value, gu, gv = renegar(u[i], v[i])
            norm = math.sqrt(gu * gu + gv * gv)
            best[i], largest[i] = _best(best[i], value, norm), max(largest[i], norm)
            alpha = length / largest[i]
            zu, zv = project_strip(u[i] - alpha * gu, v[i] - alpha * gv)
            u[i], v[i] = u[i] + BETA * (zu - u[i]), v[i] + BETA * (zv - v[i])
    for i in range(len(u)):
        best[i] = _best(best[i], renegar(u[i], v[i])[0], 0.0)
    return best


@_compiled
def _ellipse_steps(u: np.ndarray, v: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    largest, best = np.zeros(len(u)), np.full(len(u), np.inf)
    zu, zv = u.copy(), v.copy()
    for length in lengths:
        outside = 0
        for i in range(len(u)):  # It begins with the last step's glide, which saves a pass.
            x, y = u[i] + BETA * (zu[i] - u[i]), v[i] + BETA * (zv[i] - v[i])
            value, gu, gv = dome(x, y)
            norm = math.sqrt(gu * gu + gv * gv)
            best[i], largest[i] = _best(best[i], value, norm), max(largest[i], norm)
            alpha = length / largest[i]
            p, q = x - alpha * gu, y - alpha * gv
            u[i], v[i], zu[i], zv[i] = x, y, p, q
            outside += _K1 * p * p + _K2 * q * q > LEVEL
        if outside:
            _project_on_ellipse(zu, zv)
    for i in range(len(u)):
        value = dome(u[i] + BETA * (zu[i] - u[i]), v[i] + BETA * (zv[i] - v[i]))[0]
        best[i] = _best(best[i], value, 0.0)
    return best


@_compiled
def _project_on_ellipse(u: np.ndarray, v: np.ndarray) -> None:
    """The points outside are gathered first, so that no lane iterates for nothing."""
    where, count = np.empty(len(u), np.int64), 0
    for i in range(len(u)):
        where[count] = i
        count += _K1 * u[i] * u[i] + _K2 * v[i] * v[i] > LEVEL
    size = -(-count // 32) * 32  # Whole vectors, or a scalar loop would take the rest.
    p, q, t = np.ones(size), np.ones(size), np.zeros(size)
    for i in range(count):
        p[i], q[i] = u[where[i]], v[where[i]]
    for _ in range(5):
        for i in range(size):
            t[i] = newton_on_ellipse(p[i], q[i], t[i])
    for i in range(size):
        p[i], q[i] = p[i] / (1 + t[i] * _K1), q[i] / (1 + t[i] * _K2)
    for i in range(count):
        u[where[i]], v[where[i]] = p[i], q[i]


@_inline
def _best(best: float, value: float, norm: float) -> float:
    """The least value so far. A trial that dies has NaN from then on."""
    return (value if value < best else best) if value + norm < np.inf else np.nan


KERNELS = {"renegar": (_onto_strip, _renegar_steps), "ellipse": (onto_ellipse, _ellipse_steps)}


def ceiling(work: Workload) -> Contender:
    onto_domain, steps = KERNELS[work.name]
    lengths = float(work.problem.radius) / np.sqrt(np.arange(1, work.steps + 1))
    goal = float(work.goal)

    @numba.njit(nogil=True, **OPTIONS)
    def share(seed: int, trials: int, first: int, stop: int) -> int:
        total = 0
        for start in range(first * _BLOCK, stop * _BLOCK, _BLOCK):
            u, v = uniform_pairs(seed, start, min(_BLOCK, trials - start))
            onto_domain(u, v)
            for value in steps(u, v, lengths):
                total += value <= goal
        return total

    def count(seed: int, trials: int) -> int:
        return plain.on_every_core(functools.partial(share, seed, trials), -(-trials // _BLOCK))

    def best(x0: np.ndarray) -> np.ndarray:
        values = steps(x0[:, 0].copy(), x0[:, 1].copy(), lengths)
        return np.where(np.isnan(values), np.inf, values)

    return Contender(count, best)


def vector_bits(kernel: Callable[..., Any]) -> int:
    """The widest x86 register in which a kernel that has run divides or shifts. 0 if in none."""
    assembly = "".join(kernel.inspect_asm().values())
    found = re.findall(r"\bv?(?:divpd|sqrtpd|prold|pslld)\s.*%([xyz])mm", assembly)
    return max(({"x": 128, "y": 256, "z": 512}[letter] for letter in found), default=0)
