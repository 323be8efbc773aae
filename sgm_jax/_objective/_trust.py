"""Cuts that can be trusted.

Where no choice between pieces is tied, the objective is smooth and autodiff gives its gradient.
At a tie the cut is taken at a point close by instead. That is as true a cut as any, and nearly as
tight.

Some ties hold all around a point, as in ``max(f(x), f(x))`` or for a row of zeros in the data. They
are harmless, since the pieces are one function there. They show by outlasting every move, and their
hash is then remembered, so that they cost no more calls.
"""

import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from sgm_jax._objective._cut import Cut
from sgm_jax._objective._problem import Evaluation, Problem
from sgm_jax._util import _tree
from sgm_jax._util._inlining import reused
from sgm_jax._util._tree import PyTree
from sgm_jax.sets import ConvexSet

_FARTHEST = 1e-3  # In radii. The last try is the first that goes this far.


class Doubts(NamedTuple):
    """What a run has learnt of the objective's ties."""

    harmless: Array  # The hash of those that hold all around.
    any: Array  # Whether the oracle ever gave a slope that could not be trusted.


class _Search(NamedTuple):
    share: Array  # Of a radius, in the last try: 0 before the first, and infinite after a success.
    cut: Cut
    ties: Array


def first_doubts(problem: Problem, x: PyTree) -> Doubts | None:
    """The doubts at the start. ``None`` if there can be none, which spares all code for them."""
    if problem.subgradient is not None:  # The user vouches for it.
        return None
    if jax.eval_shape(lambda x: problem._analyse(x), x).ties is None:
        return None
    return Doubts(jnp.zeros((), jnp.uint32), jnp.array(False))


def raw_cut(problem: Problem, x: PyTree, thorough: bool = False) -> tuple[Cut, Array | None]:
    """The oracle's cut at ``x``, and the hash of the ties that put it in doubt."""
    value, slope = problem._value_and_subgradient(x, problem.args, mends_norms=True)
    # Cheaper to compile than the norm in an `Evaluation`.
    ok = jnp.isfinite(value) & _tree.every(jax.tree.map(jnp.isfinite, slope))
    if problem.has_subgradient is not None:
        ok = problem._evaluate(x, None, mends_norms=True).ok
    return _as_cut(problem, x, value, slope, ok, thorough)


def _as_cut(
    problem: Problem, x: PyTree, value: Array, slope: PyTree, ok: Array, thorough: bool = False
) -> tuple[Cut, Array | None]:
    error, ties = problem._analyse(x, thorough)
    error = jnp.maximum(error, 4 * _tree.eps(x) * abs(value))
    return Cut(x, value, slope, jnp.where(ok & (error < jnp.inf), error, jnp.inf)), ties


def trusted_cut(
    problem: Problem,
    x: PyTree,
    seen: Evaluation,
    doubts: Doubts | None,
    seed: Array,
    wanted: Array,
    mends_nan: bool,
) -> tuple[Cut, Doubts | None]:
    """A cut at ``x`` or close by, and the doubts as they now stand.

    Args:
        problem: One with an exact oracle.
        x: A feasible point.
        seen: What the oracle said there.
        doubts: What the last call returned, or at first `first_doubts`.
        seed: An integer that picks the direction in which to look.
        wanted: Whether the cut will be used. If not, no other point is tried.
        mends_nan: Whether to look close by also where only the slope is not finite.
    """
    cut, ties = _as_cut(problem, x, seen.value, seen.grad, seen.ok)
    if doubts is None or ties is None:
        return cut, doubts
    harmless = doubts.harmless
    doubted = jnp.where(seen.ok, (ties != 0) & (ties != harmless), mends_nan)
    epsilon = _tree.eps(x)

    def look(old: _Search) -> _Search:
        first, radius = old.share == 0, working_radius(problem.radius, x)
        nearest = jnp.fmin(32 * epsilon * _tree.dot(x, x) ** 0.5 / radius + epsilon**2, _FARTHEST)
        share = jnp.where(first, nearest, old.share * epsilon**-0.125)
        # The first try may go any way, so that a method that stays put gets cuts from all sides.
        push = scatter(problem.domain, x, radius, seed, inward=~first)
        point = approach(problem.domain, x, _tree.add_scaled(x, share, push))
        # A tie can hold all over a face of the set, so the point must be sure to leave the face.
        middle = _tree.sub(problem.domain.interior_point(x), point)
        pace = share / 8 * jnp.minimum(radius / _tree.dot(middle, middle) ** 0.5, 1)
        point = _tree.add_scaled(point, pace, middle)
        cut, ties = raw_cut(problem, point)
        assert ties is not None
        clean = (cut.error < jnp.inf) & ((ties == 0) | (ties == harmless))
        return _Search(jnp.where(clean, jnp.inf, share), cut, ties)

    looks = wanted & doubted & jnp.isfinite(seen.value)
    start = _Search(jnp.where(looks, jnp.zeros_like(cut.value), jnp.inf), cut, ties)
    end = lax.while_loop(lambda search: search.share < _FARTHEST, look, start)
    harmless = jnp.where(end.share < jnp.inf, end.ties, harmless)
    return end.cut, Doubts(harmless, doubts.any | (looks & (ties != harmless)))


@reused
def working_radius(radius: ArrayLike, x: PyTree) -> Array:
    """``radius``, or if that is infinite, a length in keeping with the size of ``x``."""
    dtype = _tree.scalar_dtype(x)
    given, largest = jnp.asarray(radius, dtype), float(jnp.finfo(dtype).max) ** 0.5 / 16
    size = jnp.sqrt(_tree.dot(x, x))
    return jnp.where(given == jnp.inf, jnp.where(size > 0, jnp.fmin(4 * size, largest), 1), given)


def scatter(domain: ConvexSet, x: PyTree, radius: Array, seed: Array, inward: ArrayLike) -> PyTree:
    """A move from ``x`` in no special direction, of at most about a radius in any coordinate.

    If ``inward``, each coordinate also goes towards the middle of the set, at a pace of its own.
    """
    spread, salts = radius / (8 * _tree.size(x)), itertools.count()

    def move(way: Array) -> Array:
        if jnp.iscomplexobj(way):
            return lax.complex(move(way.real), move(way.imag))
        u = _uniform(way.shape, seed, next(salts)).astype(radius.dtype)
        bounded = jnp.clip(way.astype(radius.dtype), -radius, radius)
        return (jnp.where(inward, u + 2, u) * bounded / 3 + u * spread).astype(way.dtype)

    return jax.tree.map(move, _tree.sub(domain.interior_point(x), x))


def approach(domain: ConvexSet, x: PyTree, y: PyTree) -> PyTree:
    """Most of the way from ``x`` to the projection of ``y``, so as to stay off the boundary."""
    return _tree.add_scaled(x, 0.875, _tree.sub(domain.project(y), x))


def _uniform(shape: tuple[int, ...], seed: Array, salt: int) -> Array:
    """Numbers in [-1, 1) from a hash of their places, which compiles far faster than a key."""
    word = jnp.uint32
    bits = lax.iota(word, math.prod(shape)).reshape(shape)
    bits += (seed.astype(word) + word(1)) * word(0x9E3779B1) + word(salt * 0x632BE5AB % 2**32)
    for factor in (0x85EBCA6B, 0xC2B2AE35):
        bits = (bits ^ (bits >> 15)) * word(factor)
    return (bits >> 8).astype(jnp.float32) / 2**23 - 1
