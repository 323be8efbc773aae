"""How format 1 told experiments apart, so that its estimates still add and its checkpoints resume.

It knew digests of the numbers in single precision, and in a checkpoint a probe of the objective.
Both must come out as they did then.
"""

import hashlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sgm_jax._inputs import _data
from sgm_jax._montecarlo._numbers import as_numpy
from sgm_jax._objective._problem import Problem
from sgm_jax._util import _tree
from sgm_jax._util._struct import Struct, public_fields
from sgm_jax._util._tree import PyTree
from sgm_jax.methods import Method

_POINTS = 16


def settings(
    problem: Problem, method: Method, key: Array, steps: int, tol: float
) -> dict[str, Any]:
    """The `Estimate.settings` of a run."""
    args = _data.as_given(problem.args)
    numbers = (problem.domain, args, problem.oracle, problem.f_star, problem.radius)
    return {
        "key": as_numpy(key).tolist(),
        "steps": steps,
        "tol": repr(tol) if np.isinf(tol) else tol,  # JSON has no infinity.
        "dtype": _tree.scalar_dtype(problem.x0).name,
        "problem": _digest(numbers, jax.tree.map(np.shape, problem.x0)),
        "method": _digest(method),
    }


def _digest(*trees: PyTree) -> str:
    """A hash of the kinds of objects in ``trees`` and their public numbers. Not of functions."""
    digest = hashlib.sha256()

    def add(tree: PyTree) -> None:
        for leaf in jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Struct)):
            if isinstance(leaf, Struct):
                digest.update(type(leaf).__name__.encode())
                add(public_fields(leaf))
            elif isinstance(leaf, str):
                digest.update(leaf.encode())
            elif not callable(leaf) and (array := as_numpy(leaf)).dtype != object:
                with np.errstate(over="ignore"):
                    single = array.astype("<c8" if array.dtype.kind == "c" else "<f4")
                digest.update(single.tobytes())

    add(trees)
    return digest.hexdigest()[:16]


def has_probe(problem: Problem, probe: list[list[float | None]]) -> bool:
    """Whether ``problem`` has the values, norms and slopes that a checkpoint recorded."""

    def at(key: Array) -> Array:
        point_key, oracle_key = jax.random.split(key)
        x = problem.domain.sample(point_key, problem.x0)
        seen = problem._evaluate(x, oracle_key)
        numbers = jnp.stack([problem._value(x, problem.args), seen.norm, _tree.dot(seen.grad, x)])
        return jnp.where(seen.ok & jnp.isfinite(numbers), numbers, jnp.nan)

    measured = jax.jit(jax.vmap(at, out_axes=1))(jax.random.split(jax.random.key(0), _POINTS))
    a, b = np.array(measured, float), np.array(probe, float)
    slack = np.finfo(measured.dtype).eps ** 0.6 * np.nan_to_num(abs(a)).max(1, keepdims=True)
    return a.shape == b.shape and bool(np.all((abs(a - b) <= slack) | (np.isnan(a) & np.isnan(b))))
