"""The paths of a pytree's parts, as the author of a model would spell them: ``encoder/0/kernel``.

Two trees with the same paths hold the same model, whether in a dict, a ``FrozenDict`` or an
``nnx.State``, and whether or not Flax has wrapped each array in a variable.
"""

import difflib
from collections.abc import Callable, Iterable
from typing import Any

import jax

from sgm_jax._inputs import _checks
from sgm_jax._util._tree import PyTree


def map_paths(
    fn: Callable[[str, Any], Any],
    tree: PyTree,
    stop: Callable[[str, Any], bool] = lambda path, node: False,
    path: str = "",
) -> PyTree:
    """Apply ``fn(path, part)`` to each leaf, or to a whole part at which ``stop`` holds."""
    if stop(path, tree) or _checks.is_number_list(tree) or jax.tree_util.all_leaves([tree]):
        return fn(path, tree)
    parts, structure = jax.tree.flatten_with_path(tree, is_leaf=lambda node: node is not tree)

    def extend(keys: Any) -> str:
        if _is_variable(tree, keys):
            return path
        return f"{path}/" * bool(path) + jax.tree_util.keystr(keys, simple=True)

    return jax.tree.unflatten(structure, [map_paths(fn, v, stop, extend(k)) for k, v in parts])


def by_path(
    tree: PyTree, stop: Callable[[str, Any], bool] = lambda path, node: False
) -> dict[str, Any]:
    """The parts that `map_paths` visits."""
    found: dict[str, Any] = {}
    map_paths(found.setdefault, tree, stop)
    return found


def nearest(name: str, paths: Iterable[str]) -> str:
    """The few ``paths`` that are most like ``name``, for a message."""
    paths = list(paths)
    containing = [path for path in paths if name.strip("*/") in path]
    similar = difflib.get_close_matches(name, paths, n=5, cutoff=0)
    return listing(list(dict.fromkeys(containing + similar))[:5])


def listing(paths: list[str]) -> str:
    more = f" and {len(paths) - 5} more" if len(paths) > 5 else ""
    return ", ".join(map(repr, paths[:5])) + more if paths else "none"


def _is_variable(node: Any, keys: Any) -> bool:
    """Whether ``node`` is one of Flax's boxes around a value. Flax itself is not imported."""
    boxes = ("Variable", "VariableState", "AxisMetadata")
    return keys == (jax.tree_util.GetAttrKey("value"),) and any(
        cls.__name__ in boxes and cls.__module__.startswith("flax.") for cls in type(node).__mro__
    )
