"""The numbers of an experiment, at full precision: its data, its set and its method."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sgm_jax._formats import _sketch
from sgm_jax._trial._trial import Trial
from sgm_jax._util import _tree
from sgm_jax._util._struct import Struct, public_fields
from sgm_jax._util._tree import PyTree

_SUMS = 4  # For an array. One with no more entries than this is kept whole.
_ULPS = 16  # How far apart two machines may compute a number.
_COMPUTED_ULPS = 256  # A diameter or a random draw comes out of a longer computation.


def sketches(trial: Trial, drawn: bool) -> dict[str, _sketch.Sketch]:
    """``drawn`` says that the trial's problem is one of many, drawn at a fixed key."""
    problem, ulps = trial.problem, _COMPUTED_ULPS if drawn else _ULPS
    dtype = _tree.scalar_dtype(problem.x0)
    shapes = [f"{leaf.shape}{leaf.dtype.name}" for leaf in jax.tree.leaves(problem.x0)]
    # A beta of 1 is another method than the float just below it.
    beta = getattr(trial.method, "beta", None)
    projects = [bool(v) for b in _parts(beta) if not isinstance(b, str) for v in (b == 1).flat]
    return {
        "x0's shape": _sketch.make(shapes, []),
        "domain": _of(problem.domain, dtype, ulps),
        "args": _of(problem.args, dtype, ulps),
        "oracle": _of(problem.oracle, dtype, ulps),
        "f_star": _of(problem.f_star, dtype, ulps),
        "radius": _of(problem.radius, dtype, _COMPUTED_ULPS),
        "method": _of((trial.method, str(projects)), np.dtype(float)),
    }


def _of(tree: PyTree, dtype: np.dtype, ulps: int = _ULPS) -> _sketch.Sketch:
    parts = list(_parts(tree))
    arrays = [part for part in parts if not isinstance(part, str)]
    layout = (part if isinstance(part, str) else part.shape for part in parts)
    return _sketch.make(layout, (g for array in arrays for g in _groups(array, dtype, ulps)))


def _parts(tree: PyTree) -> Iterator[str | np.ndarray]:
    """The names and the public numbers in ``tree``. Functions are probed instead."""
    for path, leaf in jax.tree.leaves_with_path(
        tree, lambda v: isinstance(v, Struct) or callable(v)
    ):
        if leaf is not None:
            yield "/".join(str(k.key) for k in path if isinstance(k, jax.tree_util.DictKey))
        if isinstance(leaf, Struct):
            yield type(leaf).__name__
            yield from _parts(public_fields(leaf))
        elif isinstance(leaf, str):
            yield leaf
        elif not callable(leaf):
            yield as_numpy(leaf)


def as_numpy(leaf: Any) -> np.ndarray:
    is_key = isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(leaf) if is_key else leaf)


def _groups(array: np.ndarray, dtype: np.dtype, ulps: int) -> list[tuple[np.ndarray, np.ndarray]]:
    parts = (array.real, array.imag) if np.iscomplexobj(array) else (array,)
    values = np.concatenate([part.ravel() for part in parts]).astype(float)
    sizes = abs(values[np.isfinite(values) & (values != 0)])
    # An entry that cancelled to nearly zero has the error of its neighbors.
    typical = np.quantile(sizes, 0.5, method="lower") if sizes.size else 0.0
    slack = ulps * _epsilon(array, values, dtype) * np.maximum(abs(values), typical)
    if values.size <= _SUMS:
        return list(zip(values[:, None], slack[:, None], strict=True))
    return [(values, slack)] * _SUMS


def _epsilon(array: np.ndarray, values: np.ndarray, dtype: np.dtype) -> float:
    """The precision in which ``array`` may have been computed, for a problem in ``dtype``."""
    if not jnp.issubdtype(array.dtype, jnp.inexact):
        return float(np.finfo(float).eps)
    with np.errstate(over="ignore"):
        fits = np.array_equal(values.astype(np.float32), values, equal_nan=True)
    single = jnp.finfo(array.dtype).bits <= 32 or (fits and dtype == np.float32)
    return float(np.finfo(np.float32 if single else float).eps)
