"""A product of sets for a model, from the names of its parameters."""

import fnmatch
from collections.abc import Mapping
from typing import Any

from sgm_jax._inputs import _checks
from sgm_jax._util._modes import entry_point
from sgm_jax._util._tree import PyTree
from sgm_jax.sets import _paths
from sgm_jax.sets._base import ConvexSet, as_set
from sgm_jax.sets._product import Product


@entry_point
def by_name(params: PyTree, sets: Mapping[str, ConvexSet]) -> Product:
    """A `Product` for ``params``, in which each leaf that a pattern names has its own set.

    Args:
        params: Any pytree, such as the parameters of a Flax model or an Equinox module.
        sets: A dict from a pattern to a set. A pattern is a glob over a leaf's path, joined by
            ``/``, and ``*`` also matches ``/``. Each pattern must match a leaf, and no leaf may
            get two different sets. Other leaves are free.

    Examples:
        >>> from sgm_jax.sets import Box
        >>> params = {"layers": [{"kernel": -1.0, "bias": -1.0}, {"kernel": 2.0}]}
        >>> x = by_name(params, {"layers/*/kernel": Box(0, None)}).project(params)
        >>> print(x["layers"][0]["kernel"], x["layers"][0]["bias"])
        0.0 -1.0
    """
    if not isinstance(sets, Mapping) or not all(isinstance(pattern, str) for pattern in sets):
        raise TypeError(
            "sets must be a dict from a pattern to a set, as in "
            f'by_name(params, {{"mix": Simplex()}}); got {sets!r}.'
        )
    paths = [path for path, leaf in _paths.by_path(params).items() if _holds_numbers(leaf)]
    chosen: dict[str, str] = {}
    for pattern, domain in sets.items():
        as_set(domain, f"sets[{pattern!r}]")
        matches = [path for path in paths if path == pattern or fnmatch.fnmatchcase(path, pattern)]
        if not matches:
            raise ValueError(
                f"The pattern {pattern!r} matches no leaf of params. The nearest paths are "
                f"{_paths.nearest(pattern, paths)}. A pattern must match a whole path, and * "
                "stands for any part of one."
            )
        for path in matches:
            if sets[chosen.setdefault(path, pattern)] is not domain:
                raise ValueError(
                    f"The leaf {path!r} matches both {chosen[path]!r} and {pattern!r}, but can "
                    "have only one set. Narrow one of the patterns."
                )
    return Product(
        _paths.map_paths(lambda path, _: sets[chosen[path]] if path in chosen else None, params)
    )


def _holds_numbers(leaf: Any) -> bool:
    """A module also has functions and settings among its leaves."""
    return hasattr(leaf, "shape") or _checks.is_number_list([leaf])
