"""The last move, from which spectral and level steps learn."""

from typing import NamedTuple

from jax import Array

from sgm_jax._util._tree import PyTree


class Origin(NamedTuple):
    """A point that a step sets out from."""

    x: PyTree
    grad: PyTree  # Its part along the set.
    value: Array
    metric: PyTree


class Secant(NamedTuple):
    """From the origin of the last step to that of the next."""

    start: Origin
    end: Origin
    restarts: Array  # Whether it is a jump back to the best point, which teaches nothing.
    first: Array  # Whether no step has been taken from a finite value yet.
