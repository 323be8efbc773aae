"""The labels of pandas objects, kept only to refuse arrays that do not line up.

Arrays are combined by position. The set, the start and the data arrive in separate calls, so the
labels of each wait in a table, for as long as the array made from it lives. No pytree holds them,
and so they never reach compiled code.
"""

import itertools
import weakref
from collections.abc import Mapping
from typing import Any, TypeVar

import jax
import numpy as np

Labelled = TypeVar("Labelled")
Axes = tuple[Any, ...]  # A pandas index for each axis, or None where it has no labels.

_TABLE: dict[int, Axes] = {}


def is_pandas(value: object) -> bool:
    return hasattr(value, "to_numpy") and hasattr(value, "isna")


def in_use() -> bool:
    """Whether any array has labels. Most programs have none, and skip every check."""
    return bool(_TABLE)


def on(tree: Any) -> bool:
    return in_use() and any(map(of, jax.tree.leaves(tree)))


def of(array: object) -> Axes:
    return _TABLE.get(id(array), ())


def attach(array: Labelled, axes: Axes) -> Labelled:
    """``array``, which must be our own and not the user's, with those labels."""
    if axes and id(array) not in _TABLE:
        _TABLE[id(array)] = axes
        weakref.finalize(array, _TABLE.pop, id(array), None)
    return array


def check_aligned(name: str, axes: Axes, other: str, other_axes: Axes) -> None:
    """Refuse different labels on axes that broadcasting pairs up. Default ones fit any names."""
    for a, b in zip(reversed(axes), reversed(other_axes), strict=False):
        if _differ(a, b) and (_is_shuffle(a, b) or not (_is_default(a) or _is_default(b))):
            raise _mismatch(name, a, other, b)


def check_order(trees: Mapping[str, Any]) -> None:
    """Refuse the same labels in two orders, on any two axes of the arrays in ``trees``."""
    if not in_use():
        return
    found = [
        (name + jax.tree_util.keystr(path), axis)
        for name, tree in trees.items()
        for path, leaf in jax.tree.leaves_with_path(tree)
        for axis in of(leaf) or (leaf.axes if is_pandas(leaf) and hasattr(leaf, "axes") else ())
    ]
    for (name, a), (other, b) in itertools.combinations(found, 2):
        chance = name == other and (_is_default(a) or _is_default(b))  # As in a square frame.
        if _differ(a, b) and _is_shuffle(a, b) and not chance:
            raise _mismatch(name, a, other, b)


def _differ(a: Any, b: Any) -> bool:
    return a is not None and b is not None and len(a) == len(b) and not a.equals(b)


def _is_shuffle(a: Any, b: Any) -> bool:
    return set(a) == set(b)


def _is_default(axis: Any) -> bool:
    return axis is None or np.array_equal(axis, np.arange(len(axis)))


def _mismatch(name: str, a: Any, other: str, b: Any) -> ValueError:
    at = next((i for i, (u, v) in enumerate(zip(a, b, strict=True)) if u != v), 0)
    return ValueError(
        f"The labels of {name} and {other} disagree: position {at} is {a[at]} in one and {b[at]} "
        "in the other. Arrays are combined by position. Give both one order with .reindex(...), "
        "or drop the labels with .to_numpy()."
    )
