"""Checks the arguments of `solve_batch` that have a row for each trial."""

import jax
import jax.numpy as jnp
from jax import Array

from sgm_jax._objective._problem import Problem
from sgm_jax._util import _checks, _tree
from sgm_jax._util._tree import PyTree


def check(problem: Problem, x0: PyTree, args: PyTree) -> tuple[PyTree, PyTree, int]:
    """``x0`` and ``args`` as arrays, and the number of trials."""
    x0 = None if x0 is None else _starts(problem.x0, x0)
    args = None if args is None else _data(problem.args, args)
    lengths = [{len(leaf) for leaf in jax.tree.leaves(rows)} for rows in (x0, args)]
    trials = lengths[0] | lengths[1]
    if not trials:
        raise ValueError("solve_batch needs x0=, args= or both, each with a leading trial axis.")
    if len(trials) > 1 or 0 in trials:
        raise ValueError(
            "All arrays in x0 and args must have one leading trial axis, of length at least 1; "
            f"got lengths {sorted(lengths[0])} in x0 and {sorted(lengths[1])} in args."
        )
    return x0, args, trials.pop()


def _stacked(name: str, rows: PyTree, like: PyTree) -> PyTree:
    """A list with an array for each trial, as one array."""
    if isinstance(like, Array) and isinstance(rows, list | tuple):
        try:
            return jnp.asarray(rows)
        except (TypeError, ValueError):
            raise ValueError(f"{name} must list arrays of one shape, one for each trial.") from None
    return rows


def _starts(like: PyTree, x0: PyTree) -> PyTree:
    x0 = _checks.point("x0", _stacked("x0", x0, like))
    (leaves, structure), (targets, wanted) = _tree.flatten(x0), _tree.flatten(like)
    pairs = list(zip(leaves, targets, strict=False))
    if structure != wanted or any(v.ndim == 0 or v.shape[1:] != t.shape for v, t in pairs):
        raise ValueError(
            f"x0 has shape {jax.tree.map(jnp.shape, x0)}, and must have the problem's, "
            f"{jax.tree.map(jnp.shape, like)}, after a leading trial axis. Stack the starts."
        )
    return jax.tree.unflatten(
        wanted, [v if v.dtype == t.dtype else v.astype(t.dtype) for v, t in pairs]
    )


def _data(like: PyTree, args: PyTree) -> PyTree:
    args = _checks.data("args", _stacked("args", args, like))
    shared = dict(jax.tree.leaves_with_path(like))
    for path, leaf in jax.tree.leaves_with_path(args):
        name = f"args{jax.tree_util.keystr(path)}"
        if shared and path not in shared:
            known = ", ".join(f"args{jax.tree_util.keystr(p)}" for p in shared)
            raise ValueError(f"The problem has no {name}. Give args its structure: {known}.")
        if leaf.ndim == 0 or (shared and leaf.ndim != shared[path].ndim + 1):
            raise ValueError(
                f"{name} has shape {leaf.shape}, and needs a leading trial axis on top of the "
                "problem's shape. Leave it out, or pass None for it, to share the problem's."
            )
    return args
