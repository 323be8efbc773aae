"""Runs a trial on one vector, where its point has many small leaves.

Otherwise each operation of a method would be traced and compiled once for each leaf. Only the
user's functions, and sets that read the shapes, still see the pytree.
"""

from typing import Any

from jax import Array

from sgm_jax._objective._analysis import Analysis
from sgm_jax._objective._problem import Problem
from sgm_jax._util._struct import fields
from sgm_jax._util._tree import PyTree
from sgm_jax.sets._packed import pack, suits


class _Packed(Problem):
    """The ``whole`` problem, for points that are vectors. It lives within one trace."""

    def __init__(self, whole: Problem) -> None:
        domain, layout = pack(whole.domain, whole.x0)
        vars(self).update(fields(whole), domain=domain)
        self.whole, self.layout = whole, layout

    def value(self, x: Array) -> Array:
        return self.whole.value(self.layout.unpack(x))

    def _analyse(self, x: Array, thorough: bool = False) -> Analysis:
        return self.whole._analyse(self.layout.unpack(x), thorough)

    def _value_and_slope(self, x: Array, args: PyTree, mends_norms: bool) -> tuple[Array, Array]:
        value, grad = self.whole._value_and_slope(self.layout.unpack(x), args, mends_norms)
        return value, self.layout.pack(grad)

    def _draw(self, x: Array, key: Array) -> Array:
        return self.layout.pack(self.whole._draw(self.layout.unpack(x), key))

    def _allows(self, x: Array) -> Array:
        return self.whole._allows(self.layout.unpack(x))


def problem(whole: Problem) -> Problem:
    """The problem that a trial runs on."""
    return _Packed(whole) if suits(whole.x0) else whole


def packed(problem: Problem, x: PyTree) -> Any:
    """The user's point ``x`` as a point of that ``problem``."""
    return problem.layout.pack(x) if isinstance(problem, _Packed) else x


def unpacked(problem: Problem, x: Any) -> PyTree:
    return problem.layout.unpack(x) if isinstance(problem, _Packed) else x
