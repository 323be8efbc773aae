"""Reads and compares the identities of experiments, which are plain data."""

import copy
import math
from typing import Any

from sgm_jax._formats import _sketch

_DIGESTS = ("problem", "method")  # All that format 1 knows of them.
_GENERATOR = ("key_kind", "jax_threefry_partitionable")


def differences(
    settings: Any, identity: Any, other_settings: Any, other_identity: Any
) -> list[str]:
    """The names of the parts in which two experiments differ, leaving out what follows from them.

    If either is known only from format 1, its digests stand in for the identities.
    """
    names = [n for n in settings | other_settings if settings.get(n) != other_settings.get(n)]
    if identity is None or other_identity is None:
        return names
    tols = settings["tol"], other_settings["tol"]
    if all(isinstance(tol, float) for tol in tols) and math.isclose(*tols, rel_tol=4e-15):
        names = [name for name in names if name != "tol"]
    names = [name for name in names if name not in _DIGESTS]
    if names or identity is other_identity:
        return names

    def unlike(section: str, slack: Any) -> list[str]:
        ours, theirs = identity[section], other_identity[section]
        return [n for n in ours | theirs if not _sketch.agree(ours.get(n), theirs.get(n), slack)]

    # A number has the finer of its two precisions. A function has the larger of its two noises.
    names = [n for n in _GENERATOR if identity[n] != other_identity[n]] or unlike("numbers", min)
    functions = unlike("functions", max)
    moves_the_probes: list[str] = [name for name in ("set", "sampler") if name in functions]
    return names or moves_the_probes[:1] or functions


def read(data: dict[str, Any]) -> dict[str, Any]:
    """A checked copy of a stored identity."""
    identity = {name: data[name] for name in (*_GENERATOR, "numbers", "functions")}
    sketches = [*identity["numbers"].values(), *identity["functions"].values()]
    if not all(map(_sketch.is_valid, sketches)):
        raise ValueError("its identity holds something other than sketches")
    return copy.deepcopy(identity)
