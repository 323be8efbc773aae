"""What both kinds of step are told of the way so far."""

from typing import NamedTuple

from jax import Array

from sgm_jax._util._tree import PyTree


class Point(NamedTuple):
    x: PyTree
    grad: PyTree
    value: Array


class Leg(NamedTuple):
    """From the origin of the last step to that of the next. Gradients lie along the set."""

    start: Point
    end: Point
    start_metric: PyTree
    end_metric: PyTree
    restarts: Array  # Whether it is a jump back to the best point, which teaches nothing.
    first: Array  # Whether no step has been taken from a finite value yet.
