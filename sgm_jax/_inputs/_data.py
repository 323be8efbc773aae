"""A problem's ``args`` as a pytree of arrays, for one data set or for one in each trial."""

import numbers
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array

from sgm_jax._inputs import _arrays, _sparse
from sgm_jax._inputs._sparse import Entries
from sgm_jax._util._tree import PyTree

Objective = TypeVar("Objective", bound=Callable[..., Any])
# From data that were read, the problem's real dtype, and whether they have a trial axis.
Prepare = Callable[[PyTree, np.dtype, bool], PyTree]


class Prepared:
    """A pytree that stands in ``args`` for one of the user's arrays, which ``matrix`` is like."""

    matrix: Any

    @property
    def shape(self) -> tuple[int, ...]:
        return self.matrix.shape

    @property
    def ndim(self) -> int:
        return self.matrix.ndim

    @property
    def dtype(self) -> np.dtype:
        return self.matrix.dtype

    def as_given(self) -> PyTree:
        """The user's own numbers, as far as they can be told."""
        return self


def as_given(args: PyTree) -> PyTree:
    def is_prepared(node: object) -> bool:
        return isinstance(node, Prepared)

    return jax.tree.map(lambda v: v.as_given() if is_prepared(v) else v, args, is_leaf=is_prepared)


def is_number_list(value: object) -> bool:
    """Whether ``value`` is a (nested) list or tuple of plain numbers, and so means one array."""
    if type(value) not in (list, tuple):
        return False
    assert isinstance(value, list | tuple)
    return len(value) > 0 and all(
        type(v) is float or isinstance(v, numbers.Number) or is_number_list(v) for v in value
    )


def prepared_by(prepare: Prepare) -> Callable[[Objective], Objective]:
    """Give one of our objectives a step that its data take once, before they are narrowed."""

    def mark(fun: Objective) -> Objective:
        vars(fun)["sgm_prepare"] = prepare
        return fun

    return mark


def prepare(fun: Any, args: PyTree, dtype: np.dtype, trials: bool = False) -> PyTree:
    step = getattr(fun, "sgm_prepare", None)
    return args if step is None else step(args, dtype, trials)


def shared(args: PyTree, fun: Any, dtype: np.dtype) -> PyTree:
    """``args`` as JAX arrays. Lists of numbers become arrays, and tuples stay tuples."""
    if args is None or isinstance(args, Array):
        return args
    arrays = jax.tree.leaves(args, is_leaf=_sparse.is_jax)
    if not hasattr(fun, "sgm_prepare") and all(isinstance(leaf, Array) for leaf in arrays):
        return jax.tree.map(lambda leaf: leaf, args)  # The caller may change its own containers.
    args = prepare(fun, _named_map(read, args, is_leaf=is_array), dtype)
    return _named_map(_place, args, is_leaf=_sparse.is_jax)


def _named_map(fn: Callable[[str, Any], Any], args: PyTree, is_leaf: Any = None) -> PyTree:
    def apply(path: Any, leaf: Any) -> Any:
        return leaf if isinstance(leaf, Array) else fn(f"args{jax.tree_util.keystr(path)}", leaf)

    return jax.tree.map_with_path(apply, args, is_leaf=is_leaf)


def is_array(node: object) -> bool:
    return (type(node) is list and is_number_list(node)) or _sparse.is_jax(node)


def read(name: str, leaf: Any) -> Any:
    """As `_arrays.read`, but a sparse matrix stays sparse, and a Python number stays one."""
    if type(leaf) in (int, float, Entries):
        return leaf
    if _sparse.is_jax(leaf):
        return _sparse.as_bcoo(leaf)
    return _sparse.entries(leaf) if _sparse.is_sparse(leaf) else _arrays.read(name, leaf)


def _place(name: str, leaf: Any) -> Any:
    if _sparse.is_jax(leaf):
        return _sparse.adopt(leaf)
    if isinstance(leaf, Entries):
        values = _arrays.to_device(_arrays.narrow(name, leaf.values))
        indices = _arrays.to_device(leaf.indices)
        return _sparse.to_bcoo(values, indices, leaf.shape, spmatrix=leaf.spmatrix)
    if type(leaf) in (int, float):  # Weakly typed, so that it does not widen a float32 problem.
        number = _arrays.narrow(name, _arrays.read(name, leaf))
        return jax.device_put(leaf if number.dtype.kind == "i" else float(leaf))
    return _arrays.to_device(_arrays.narrow(name, leaf))


def take_rows(args: PyTree, rows: Array) -> PyTree:
    """Those ``rows`` of each array in ``args``. Scalars are passed on."""

    def take(leaf: Any) -> Any:
        if _sparse.is_jax(leaf):
            return _sparse.dense_rows(leaf, rows)
        return leaf[rows] if leaf.ndim else leaf

    return jax.tree.map(take, args, is_leaf=_sparse.is_jax)
