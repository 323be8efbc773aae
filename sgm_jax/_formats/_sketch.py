"""A few numbers that stand for many, and that compare up to rounding.

A hash would change with the last bit of any entry. A sketch holds sums of the entries under fixed
pseudo-random weights, each with a ``slack`` that says how far rounding could move it. What must
match exactly, such as shapes and the places of infinities, is hashed into its ``layout``.

Stored estimates hold sketches, so nothing here may change between releases.
"""

import hashlib
import math
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import numpy as np

Sketch: TypeAlias = dict[str, Any]


def scatter(index: Any) -> Any:
    """Pseudo-random integers below 2**24 from uint32, the same in NumPy and JAX on any machine."""
    for factor in (0x9E3779B1, 0x85EBCA6B, 0xC2B2AE35):
        index = (index + np.uint32(1)) * np.uint32(factor)
        index = index ^ index >> np.uint32(15)
    return index >> np.uint32(8)


def make(layout: Iterable[object], groups: Iterable[tuple[np.ndarray, np.ndarray]]) -> Sketch:
    """A sketch with one sum for each of the ``groups``: a vector of values, and one of slacks."""
    digest = hashlib.sha256(" ".join(map(str, layout)).encode())
    sums, slacks = [], []
    for position, (values, slack) in enumerate(groups):
        finite = np.isfinite(values) & np.isfinite(slack)
        digest.update(np.select([finite, values > 0, values < 0], [0, 1, 2], 3).astype("u1").data)
        weights = _weights(position, len(values))[finite]
        sums.append(float(np.sum(weights * values[finite])))
        # The weights have random signs, so that errors add up as their squares do.
        slacks.append(float(f"{np.hypot.reduce(weights * slack[finite], initial=0.0):.1e}"))
    return {"layout": digest.hexdigest()[:16], "values": sums, "slack": slacks}


def _weights(position: int, size: int) -> np.ndarray:
    """Signed, of one order of size, and too small for a sum to overflow. A lone number has 1."""
    if size == 1:
        return np.ones(1)
    bits = scatter(np.arange(size, dtype=np.uint32) + scatter(np.array([position], np.uint32)))
    return np.where(bits % 2, 1, -1) * (1 + bits / 2**24) / (2 * size or 1)


def agree(a: Sketch | None, b: Sketch | None, slack: Callable[[float, float], float]) -> bool:
    """Whether two sketches are equal up to rounding. ``slack`` picks one of their two."""
    if a is None or b is None:
        return a is b
    if a["layout"] != b["layout"] or len(a["values"]) != len(b["values"]):
        return False
    rows = zip(a["values"], b["values"], a["slack"], b["slack"], strict=True)
    return all(abs(u - v) <= slack(s, t) for u, v, s, t in rows)


def is_valid(data: Any) -> bool:
    values, slack = data["values"], data["slack"]
    numbers = all(type(v) in (int, float) and math.isfinite(v) for v in values + slack)
    return numbers and isinstance(data["layout"], str) and len(values) == len(slack)
