"""The weighted average of the iterates, and the paper's bound on its error."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sgm_jax._util import _tree
from sgm_jax._util._tree import PyTree
from sgm_jax.methods._base import Move
from sgm_jax.methods._paper import Diminishing, Normalized, StronglyConvex
from sgm_jax.methods._rule import Rule


class Average(NamedTuple):
    """A running weighted mean, in at least float32."""

    mean: PyTree
    # What rounding dropped from `mean`. Without it a float32 mean stalls after some 1e5 steps.
    # None in float64.
    residual: PyTree
    weight: Array


def init_average(x: PyTree) -> Average:
    dtype = _tree.scalar_dtype(x)
    mean = jax.tree.map(lambda leaf: jnp.array(_tree.widen(leaf)), x)
    residual = jax.tree.map(jnp.zeros_like, mean) if dtype == jnp.float32 else None
    return Average(mean, residual, jnp.zeros((), dtype))


def add_to_average(average: Average, x: PyTree, weight: Array) -> Average:
    total = average.weight + weight
    share = weight / jnp.where(total > 0, total, 1)
    offset = _tree.sub(_tree.cast_like(x, average.mean), average.mean)
    if average.residual is None:
        return Average(_tree.add_scaled(average.mean, share, offset), None, total)
    change = _tree.add_scaled(average.residual, share, _tree.sub(offset, average.residual))
    mean = jax.tree.map(jnp.add, average.mean, change)
    return Average(mean, _tree.sub(change, _tree.sub(mean, average.mean)), total)


class ConvexBound(NamedTuple):
    """Theorem 3.1: ``(R^2 w_t / (alpha_t beta_t) + sum w_s alpha_s |g_s|^2) / (2 sum w_s)``.

    Under condition (C1) the ratio ``w_s / (alpha_s beta_s)`` never falls, and its last value is
    the sum of its rises. The proof needs only that sum, so we keep it, and the bound holds
    without (C1) too.
    """

    ratio: Array
    rises: Array
    squares: Array

    def add(self, move: Move, weight: Array, norm: Array) -> "ConvexBound":
        ratio = jnp.where(weight > 0, weight / (move.alpha * move.beta), 0)
        rises = self.rises + jnp.maximum(ratio - self.ratio, 0)
        return ConvexBound(ratio, rises, self.squares + (weight * norm) * (move.alpha * norm))

    def value(self, rule: Rule, radius: Array, weight: Array, steps: Array) -> Array:
        return (radius * (radius * self.rises) + self.squares) / (2 * weight)


class StronglyConvexBound(NamedTuple):
    """Theorem 4.1: ``2 max|g_s|^2 / (c mu (t + 1))``, where ``c`` is the smallest beta."""

    largest_norm: Array
    smallest_beta: Array

    def add(self, move: Move, weight: Array, norm: Array) -> "StronglyConvexBound":
        return StronglyConvexBound(
            jnp.maximum(self.largest_norm, norm), jnp.minimum(self.smallest_beta, move.beta)
        )

    def value(self, rule: Rule, radius: Array, weight: Array, steps: Array) -> Array:
        assert isinstance(rule, StronglyConvex)
        mu, t = jnp.asarray(rule.mu, weight.dtype), steps.astype(weight.dtype)
        return 2 * self.largest_norm * (self.largest_norm / (self.smallest_beta * mu * (t + 1)))


def weights_ignore_noise(rule: Rule) -> Array | bool:
    """Whether ``w_s`` is free of ``g_s``. If not, ``w_s g_s`` is biased, and no bound holds."""
    if rule.weights is None:
        return not isinstance(rule, Normalized)
    return isinstance(rule, Diminishing | StronglyConvex) or rule.weights.k >= 0


def init_bound(rule: Rule, x: PyTree) -> ConvexBound | StronglyConvexBound:
    zero = jnp.zeros((), _tree.scalar_dtype(x))
    if isinstance(rule, StronglyConvex) and rule.weights is None:
        return StronglyConvexBound(zero, zero + 1)
    return ConvexBound(zero, zero, zero)
