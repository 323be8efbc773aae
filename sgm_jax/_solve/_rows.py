"""Checks the starts and the data that a call puts in the place of the problem's own.

Rows that come from the host stay there, as NumPy arrays, for the batching layer to cut into tiles.
"""

from typing import Any

import jax
import numpy as np
from jax import Array
from jax.tree_util import keystr

from sgm_jax._engine import _limits
from sgm_jax._inputs import _arrays, _checks, _data, _labels, _sparse
from sgm_jax._inputs._sparse import Entries
from sgm_jax._objective._problem import Problem
from sgm_jax._util import _tree
from sgm_jax._util._tree import PyTree


def start(problem: Problem, x0: PyTree) -> PyTree:
    """The ``x0`` of `solve`, in the dtypes of the problem's."""
    x0 = _checks.point("x0", x0)
    got, wanted = jax.tree.map(np.shape, x0), jax.tree.map(np.shape, problem.x0)
    if jax.tree.flatten(got) != jax.tree.flatten(wanted):
        raise ValueError(
            f"x0 has shape {got}, and must have the problem's, {wanted}. For many starts use "
            "solve_batch, and for another shape problem.replace(x0=...)."
        )
    _labels.check_order({"x0": x0, "problem.domain": problem.domain, "problem.args": problem.args})

    def convert(leaf: Array, target: Array) -> Array:
        _labels.check_aligned("x0", _labels.of(leaf), "problem.x0", _labels.of(target))
        if leaf.dtype.kind == "c" and target.dtype.kind != "c":
            raise TypeError("x0 is complex, but the problem's is real. Take its `.real`.")
        if leaf.dtype == target.dtype:
            return leaf
        return _arrays.without_compiling(lambda v: v.astype(target.dtype), leaf)

    return jax.tree.map(convert, x0, problem.x0)


def check(problem: Problem, x0: PyTree, args: PyTree) -> tuple[PyTree, PyTree, int]:
    """``x0`` and ``args`` as arrays, and the number of trials."""
    x0 = None if x0 is None else _starts(problem.x0, x0)
    args = None if args is None else _data_sets(problem, args)
    lengths = [{len(leaf) for leaf in jax.tree.leaves(rows)} for rows in (x0, args)]
    trials = lengths[0] | lengths[1]
    if not trials:
        raise ValueError("solve_batch needs x0=, args= or both, each with a leading trial axis.")
    if len(trials) > 1 or 0 in trials:
        raise ValueError(
            "All arrays in x0 and args must have one leading trial axis, of length at least 1; "
            f"got lengths {sorted(lengths[0])} in x0 and {sorted(lengths[1])} in args."
        )
    if _labels.in_use():
        kept = problem.args if args is None else None
        if isinstance(args, dict) and isinstance(problem.args, dict):
            kept = {name: part for name, part in problem.args.items() if args.get(name) is None}
        own = {"problem.domain": problem.domain, "problem.x0": problem.x0, "problem.args": kept}
        _labels.check_order({"x0": x0, "args": args} | own)
    return x0, args, trials.pop()


def _read(name: str, rows: PyTree, like: PyTree, is_array: Any) -> PyTree:
    """``rows`` as arrays. Where the problem has one array, a list has one for each trial."""
    arrays = dict(jax.tree.leaves_with_path(like, is_leaf=_is_matrix))

    def is_leaf(path: Any, node: Any) -> bool:
        listed = type(node) in (list, tuple) and path in arrays
        return listed or is_array(node) or _sparse.is_jax(node)

    def read(path: Any, leaf: Any) -> Any:
        label = name + keystr(path)
        if type(leaf) in (list, tuple) and leaf:
            return _stacked(label, leaf, name == "args")
        # A sparse matrix whose rows stand for dense vectors is made dense, as they are.
        if _sparse.is_sparse(leaf) and (leaf.ndim > 2 or _is_matrix(arrays.get(path))):
            return _sparse.by_trial(leaf)
        return _arrays.read(label, leaf)

    return jax.tree.map_with_path(read, rows, is_leaf=is_leaf, is_leaf_takes_path=True)


def _is_matrix(node: object) -> bool:
    """Whether this pytree is one array to the user, as a sparse or a rescaled matrix is."""
    return _sparse.is_jax(node) or isinstance(node, _data.Prepared)


def _stacked(name: str, rows: Any, keep_sparse: bool) -> Any:
    sparse = keep_sparse and all(map(_sparse.is_sparse, rows))
    parts = [
        _sparse.entries(row) if sparse else _arrays.read(f"{name}[{i}]", row)
        for i, row in enumerate(rows)
    ]
    for i, part in enumerate(parts):
        if part.shape != parts[0].shape:
            raise ValueError(
                f"{name} must list arrays of one shape, one for each trial, but {name}[0] has "
                f"shape {parts[0].shape} and {name}[{i}] has {part.shape}. Pad the smaller ones "
                "to one shape, as with np.pad, and pass weights that are zero on the padding. "
                "Or solve each shape in a call of its own."
            )
    return _sparse.stack(parts) if sparse else _arrays.stack(name, parts)


def _starts(like: PyTree, x0: PyTree) -> PyTree:
    x0 = _read("x0", x0, like, _data.is_number_list)
    (leaves, structure), (targets, wanted) = _tree.flatten(x0), _tree.flatten(like)
    pairs = list(zip(leaves, targets, strict=False))
    if structure != wanted or any(v.ndim == 0 or v.shape[1:] != t.shape for v, t in pairs):
        raise ValueError(
            f"x0 has shape {jax.tree.map(np.shape, x0)}, and must have the problem's, "
            f"{jax.tree.map(np.shape, like)}, after a leading trial axis. Stack the starts."
        )
    _limits.check_results(like, len(leaves[0]))

    def convert(rows: Any, target: Array) -> Any:
        _labels.check_aligned("x0", _labels.of(rows), "problem.x0", _labels.of(target))
        if rows.dtype == target.dtype:
            return rows
        with np.errstate(over="ignore"):  # A start that overflows fails its own trial.
            cast = _arrays.without_compiling(lambda v: v.astype(target.dtype), rows)
        return _labels.attach(cast, _labels.of(rows))

    return jax.tree.unflatten(wanted, [convert(*pair) for pair in pairs])


def _data_sets(problem: Problem, args: PyTree) -> PyTree:
    args = _read("args", args, problem.args, _data.is_array)
    shared = dict(jax.tree.leaves_with_path(problem.args, is_leaf=_is_matrix))
    for path, leaf in jax.tree.leaves_with_path(args, is_leaf=_is_matrix):
        name, sparse = f"args{keystr(path)}", isinstance(leaf, Entries)
        if shared and path not in shared:
            known = ", ".join(f"args{keystr(p)}" for p in shared)
            raise ValueError(
                f"The problem has no {name}. Give args its structure, {known}, with the trials "
                "stacked along the first axis of each array. Pad arrays of unequal shapes."
            )
        shape = (len(leaf.values), *leaf.shape) if sparse else leaf.shape
        if not shape or (shared and len(shape) != shared[path].ndim + 1):
            raise ValueError(
                f"{name} has shape {shape}, and needs a leading trial axis on top of the "
                "problem's shape. Leave it out, or pass None for it, to share the problem's."
            )
        _limits.check_results(problem.x0, shape[0])

    def narrow(path: Any, leaf: Any) -> Any:
        name = f"args{keystr(path)}"
        real = path in shared and jax.dtypes.issubdtype(shared[path].dtype, np.inexact)
        if not isinstance(leaf, Entries):
            return _arrays.narrow(name, leaf, trials=True, real=real)
        values = _arrays.narrow(name, leaf.values, trials=True, real=real)
        return _sparse.to_bcoo(values, leaf.indices, leaf.shape)

    args = _data.prepare(problem.fun, args, _tree.scalar_dtype(problem.x0), trials=True)
    return jax.tree.map_with_path(narrow, args)
