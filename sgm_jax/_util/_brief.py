"""Short printed forms, for objects whose arrays may be large, traced or stood in for."""

import sys
import textwrap
from typing import Any

import jax
import numpy as np

from sgm_jax._util._tree import PyTree

_WIDTH = 100


def is_known(leaf: object) -> bool:
    """Whether ``leaf`` is an array of numbers that can be read now."""
    if isinstance(leaf, jax.core.Tracer):
        return False
    if isinstance(leaf, jax.Array):
        readable = leaf.is_fully_addressable and not leaf.is_deleted()
        return readable and isinstance(leaf.dtype, np.dtype)
    return isinstance(leaf, np.ndarray | np.generic)


class _Verbatim(str):
    def __repr__(self) -> str:
        return str(self)


def _leaf(leaf: Any) -> _Verbatim:
    if isinstance(leaf, float):
        return _Verbatim(f"{leaf:.10g}")
    if is_known(leaf) and (leaf.ndim < 2 or leaf.size <= 6):
        array = np.asarray(jax.device_get(leaf))
        digits = 4 if array.ndim else 10 if array.itemsize > 4 else 7
        number: Any = dict.fromkeys(("float_kind", "complex_kind"), lambda v: f"{v:.{digits}g}")
        text = np.array2string(array, sys.maxsize, formatter=number, threshold=6, edgeitems=3)
        return _Verbatim(text)
    if hasattr(leaf, "shape") and hasattr(leaf, "dtype"):
        return _Verbatim(f"{leaf.dtype}{list(leaf.shape)}")
    return _Verbatim(repr(leaf))


def of(tree: PyTree) -> str:
    """A pytree with the ends of each vector, and the dtype and shape of each larger array."""
    try:
        return repr(jax.tree.map(_leaf, tree, is_leaf=lambda node: hasattr(node, "shape")))
    except (TypeError, ValueError, AttributeError):  # A container that checks what it holds.
        return repr(tree)


def record(name: str, rows: list[dict[str, str]]) -> str:
    """``name(key=text, ...)``, with one line for each of the ``rows``."""
    lines = (", ".join(f"{key}={text}" for key, text in row.items()) for row in rows if row)
    body = "".join(f"  {textwrap.shorten(line, _WIDTH, placeholder=' ...')},\n" for line in lines)
    return f"{name}(\n{body})"
