"""Refuses a job that cannot fit in memory, before anything of its size is allocated.

Each figure is one that the job cannot do without, so no job that could have run is refused.
"""

from collections.abc import Callable
from typing import Any

import jax

from sgm_jax._util import _memory, _tree
from sgm_jax._util._tree import PyTree

_COPIES = 6  # Of the point, at the least: the start, iterate, subgradient, step and two results.
_LARGE_POINT = 2**22  # Bytes. For a smaller one, a method's memory is not worth tracing.
_RESULT_POINTS, _RESULT_SCALARS = 3, 21  # x, x_last and x_avg, and the bytes of the other fields.


def check_unknowns(count: int, dtype: Any, fix: str) -> None:
    needed = _COPIES * count * jax.dtypes.canonicalize_dtype(dtype).itemsize
    _memory.require(needed, f"A problem of {count:,} unknowns", fix)


def check_method(x0: PyTree, init: Callable[[PyTree], PyTree]) -> None:
    """Refuse a run from ``x0`` whose method, with the memory ``init(x0)``, cannot fit."""
    size = point_bytes(x0)
    if size > _LARGE_POINT:
        needed = _COPIES * size + point_bytes(jax.eval_shape(init, x0))
        fix = "Use fewer unknowns, float32, or one of the paper's rules, which keep the least."
        _memory.require(needed, f"A run on {_tree.size(x0):,} unknowns", fix)


def check_results(x0: PyTree, trials: int) -> None:
    needed = trials * (_RESULT_POINTS * point_bytes(x0) + _RESULT_SCALARS)
    fix = "Solve fewer trials in each call, or use success_rate, which keeps only counts."
    _memory.require(needed, f"The results of {trials:,} trials", fix)


def point_bytes(x0: PyTree) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(x0))
