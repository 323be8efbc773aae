"""What `auto` and `bundle` share. They choose their steps from the values and cuts they have seen.

Each names a point to set out from and a feasible point to glide towards. This module keeps the best
point and the radius for them, and takes the gliding step.
"""

import abc
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sgm_jax._objective._problem import Evaluation
from sgm_jax._objective._trust import working_radius
from sgm_jax._step import glide_towards
from sgm_jax._util import _control, _tree
from sgm_jax._util._tree import PyTree
from sgm_jax.methods import _rescue
from sgm_jax.methods._base import Method, Move, Setting
from sgm_jax.sets import ConvexSet

BETA = 0.9


class Point(NamedTuple):
    """A point with its cut: ``f(z) >= value - error + grad . (z - x)``.

    One with no finite value, or with no slope even close by, has an infinite ``value``.
    """

    x: PyTree
    grad: PyTree
    value: Array
    error: Array
    gap: Array  # How far the cut falls over the set, or within the radius if that is less.


class View(NamedTuple):
    """What is known before a step."""

    here: Point
    best: Point
    updates: Array  # The number made so far.
    first: Array  # Whether no step has been taken from a finite value yet.
    setting: Setting  # With a finite radius.
    seen: Evaluation

    @property
    def lost(self) -> Array:
        """Whether no finite value has been seen, even here."""
        return self.best.value == jnp.inf

    def or_rescue(self, y: PyTree) -> PyTree:
        """``y``, or if the trial is lost, the point to project in search of a finite value."""
        return _control.where_needed(
            self.lost, lambda: _rescue.target(self.here.x, self.seen, self.updates, self.setting), y
        )


class Choice(NamedTuple):
    """The ends of a gliding step."""

    origin: PyTree
    target: PyTree
    alpha: Array
    memory: PyTree
    lower: Array | None = None  # A certified bound on the optimal value.


class _Memory(NamedTuple):
    best: Point
    radius: Array  # On an unbounded set, it grows with the best point.
    own: PyTree


class Adaptive(Method):
    uses_cuts = True

    @abc.abstractmethod
    def _start(self, x: PyTree, domain: ConvexSet, kinks: bool) -> PyTree:
        """The method's own memory before the first update."""

    @abc.abstractmethod
    def _choose(self, memory: PyTree, view: View) -> Choice:
        """The next step."""

    def _init(self, x: PyTree, domain: ConvexSet, kinks: bool = False) -> _Memory:
        inf = jnp.full((), jnp.inf, _tree.scalar_dtype(x))
        best = Point(x, x, inf, inf, inf)
        return _Memory(best, working_radius(inf, x), self._start(x, domain, kinks))

    def _step(
        self, memory: _Memory, x: PyTree, seen: Evaluation, count: Array, setting: Setting
    ) -> Move:
        grown = working_radius(jnp.inf, memory.best.x)
        grown = jnp.where(grown > 2 * memory.radius, grown, memory.radius)
        radius = jnp.where(setting.radius == jnp.inf, grown, setting.radius)
        setting = setting._replace(radius=radius)

        here, first = _point(x, seen, setting), memory.best.value == jnp.inf
        best = _tree.where(first | (here.value < memory.best.value), here, memory.best)
        view = View(here, best, count, first, setting, seen)
        origin, z, alpha, own, lower = self._choose(memory.own, view)

        finite = _tree.every(jax.tree.map(jnp.isfinite, z))  # The step itself may have overflowed.
        z = _tree.where(finite, z, origin)
        beta = jnp.full_like(alpha, BETA)
        gives_up = view.lost & (count >= min(_rescue.TRIES, setting.horizon or 0))
        return Move(
            glide_towards(setting.domain, origin, z, beta),
            _Memory(best, radius, own),
            alpha,
            beta,
            valid=radius > 0,
            retreats=~gives_up,
            lower=lower,
        )


def _point(x: PyTree, seen: Evaluation, setting: Setting) -> Point:
    cut = seen.cut
    assert cut is not None
    fails = ~seen.ok & (cut.error == jnp.inf)
    # After a tie, the cut is from a point close by.
    rise = _tree.dot(cut.slope, _tree.sub(x, cut.point))
    error = (seen.value - cut.value) - rise + cut.error + 4 * _tree.eps(x) * abs(rise)
    gap = _tree.dot(cut.slope, _tree.sub(x, seen.corner))
    gap = jnp.fmin(gap, setting.radius * seen.norm)
    return Point(x, cut.slope, *_tree.where(fails, (jnp.inf,) * 3, (seen.value, error, gap)))
