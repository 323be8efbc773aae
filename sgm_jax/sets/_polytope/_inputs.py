"""The checks on the arguments of `Polytope`."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sgm_jax._inputs import _arrays, _checks, _labels
from sgm_jax._util import _tree
from sgm_jax._util._tree import PyTree

MOST_UNKNOWNS, MOST_ROWS = 1024, 128


def rows(kind: str, a: Any, b: Any) -> tuple[Any, Any]:
    """One pair of a matrix and its right-hand side, or two ``None``. One row may be a vector."""
    matrix, side = f"A_{kind}", f"b_{kind}"
    if (a is None) != (b is None):
        given, missing = (side, matrix) if a is None else (matrix, side)
        raise ValueError(f"{given} is given without {missing}. Pass both, or neither.")
    if a is None:
        return None, None
    a, b = _array(matrix, a), _array(side, b)
    if a.size == b.size == 0:
        return None, None
    if a.ndim not in (1, 2):
        raise ValueError(
            f"{matrix} must be a matrix with one column for each entry of the raveled point, but "
            f"has shape {a.shape}. Pass {matrix}.reshape(rows, -1)."
        )
    count = len(a) if a.ndim == 2 else 1
    if b.size != count or max(b.shape, default=1) != count:
        raise ValueError(
            f"{side} must have one entry for each of the {count} rows of {matrix}, but has shape "
            f"{b.shape}."
        )
    _labels.check_aligned(matrix, _labels.of(a)[:-1], side, _labels.of(b))
    _require(matrix, a, np.isfinite, "finite")
    if kind == "eq":
        _require(side, b, np.isfinite, "finite")
    else:
        _require(side, b, lambda v: v > -np.inf, "a number, or inf for no limit")
    if not _checks.is_traced(a):
        _arrays.narrow(matrix, np.atleast_2d(a), trials=True)
    if not _checks.is_traced(b):
        _arrays.narrow(side, b)
    return a, b


def unknowns(a_eq: Any, a_ub: Any) -> int:
    """The number of columns, once the size of the whole is checked."""
    shapes = [(math.prod(a.shape[:-1]), a.shape[-1]) for a in (a_eq, a_ub) if a is not None]
    count, size = sum(shape[0] for shape in shapes), shapes[0][1]
    if shapes[-1][1] != size:
        raise ValueError(
            f"A_eq has {size} columns, but A_ub has {shapes[-1][1]}. Give both one column for "
            "each entry of the point."
        )
    if not 0 < size <= MOST_UNKNOWNS or count > MOST_ROWS:
        raise ValueError(
            f"Polytope takes 1 to {MOST_UNKNOWNS} unknowns and up to {MOST_ROWS} rows, but A_eq "
            f"and A_ub have {size} columns and {count} rows. Write limits on single entries as "
            "lower and upper, or split the set into a Product. Simplex and BoxSection take any "
            "size."
        )
    return size


def bound(name: str, value: Any, infinity: float, size: int) -> Any:
    """A scalar, or an array with one entry for each unknown."""

    def fill(leaf: Any) -> Any:
        if isinstance(leaf, np.ndarray) and leaf.dtype == object:
            return jax.tree.map(fill, leaf.tolist(), is_leaf=lambda v: v is None)
        return infinity if leaf is None else leaf

    value = _checks.parameter(name, jax.tree.map(fill, value, is_leaf=lambda v: v is None))
    if not jax.tree_util.all_leaves([value]):
        value = join(
            [jnp.ravel(v) if _checks.is_traced(v) else np.ravel(v) for v in jax.tree.leaves(value)]
        )
    if np.size(value) not in (1, size):
        raise ValueError(
            f"{name} must be a scalar or have one entry for each of the {size} columns, but has "
            f"shape {np.shape(value)}. Broadcast it to the shape of the point."
        )
    _require(name, value, lambda v: (v == v) & (v != -infinity), f"a number, {infinity} or None")
    return value


def check_order(lower: Any, upper: Any) -> None:
    if not _checks.is_traced((lower, upper)) and np.any(crossed := lower > upper):
        at = np.argmax(crossed)
        raise ValueError(
            f"The polytope is empty: at entry {at}, lower is {lower[at]:g} and upper is "
            f"{upper[at]:g}. Swap them, or pass lower=None for no lower bound."
        )


def precision(*given: Any) -> float:
    """The rounding of the coarsest numbers that the user gave, or that JAX will hold."""
    dtypes = [getattr(leaf, "dtype", None) for leaf in jax.tree.leaves(given)]
    coarse = any(isinstance(d, np.dtype) and d == np.float32 for d in dtypes)
    return float(jnp.finfo(np.float32 if coarse else jax.dtypes.canonicalize_dtype(float)).eps)


def check_point(domain: Any, x: PyTree) -> None:
    leaves = jax.tree.leaves(x)
    name, a = ("A_ub", domain.A_ub) if domain.A_eq is None else ("A_eq", domain.A_eq)
    if _tree.size(x) != a.shape[-1]:
        raise ValueError(
            f"{name} has {a.shape[-1]} columns, but the point has {_tree.size(x)} entries. Give it "
            "one column for each entry of the raveled point."
        )
    if len(leaves) > 1:
        return
    _labels.check_aligned(name, _labels.of(a)[-1:], "the point", _labels.of(leaves[0]))
    for name in ("lower", "upper"):
        shape = np.shape(getattr(domain, name))
        if sum(n > 1 for n in shape) > 1 and leaves[0].ndim > 1 and shape != leaves[0].shape:
            raise ValueError(
                f"{name} has shape {shape}, but the point has shape {leaves[0].shape}. Match the "
                "shapes."
            )


def check_precision(survey: Any, like: PyTree) -> None:
    """Refuse a set that is too thin for the point's dtype, or that only a coarser one can meet."""
    survey, eps = jax.tree.map(np.asarray, survey), _tree.eps(like)
    a, b, lower, upper = survey.numbers
    x, tight = survey.center, survey.tight > 0
    unit = (1.5 + x.size**0.5 / 8) * eps * (abs(a) @ abs(x) + abs(b))
    slack = np.where(b < np.inf, b - a @ x, 0)
    leak = eps * abs(a).max(1) * abs(x).max()
    if np.any(tight & (abs(slack) > 2 * (unit + leak))):
        raise ValueError(
            "The rows of the polytope agree only to the rounding of float32, but the point is "
            "float64. Compute A_eq and b_eq in float64, or drop the rows that are redundant."
        )
    room = np.minimum(x - lower, upper - x)
    cramped = (survey.low < survey.high) & (room < eps * abs(x) / 2)
    if eps < 1e-6 and (cramped.any() or np.any(~tight & (slack <= 2 * unit))):
        raise ValueError(
            "The polytope is too thin for the dtype of the point. Write inequalities that are all "
            f"but tight as equalities, or use float64: {_arrays.ENABLE_X64}."
        )


def spread(bound: Any, size: int) -> Any:
    xp = jnp if _checks.is_traced(bound) else np
    return xp.broadcast_to(xp.ravel(xp.asarray(bound, float)), size)


def join(parts: list[Any]) -> Any:
    return (jnp if _checks.is_traced(parts) else np).concatenate(parts)


def _array(name: str, value: Any) -> Any:
    array = _arrays.read(name, value)
    array = _checks.parameter(name, array)
    return np.array(array) if isinstance(array, float) else array


def _require(name: str, value: Any, holds: Any, wanted: str) -> None:
    if not _checks.is_traced(value) and not np.all(good := holds(np.asarray(value))):
        bad = np.ravel(value)[np.argmin(good)]
        raise ValueError(f"Every entry of {name} must be {wanted}, but one is {bad}.")
