"""What the paper's step rules share: all but the formula for alpha."""

import abc

import jax
import jax.numpy as jnp
from jax import Array

from sgm_jax._objective._problem import Evaluation
from sgm_jax._step import gliding_step
from sgm_jax._util._tree import PyTree
from sgm_jax.methods._base import Method, Move, Setting
from sgm_jax.methods._beta import Beta, Search, as_beta, beta_at
from sgm_jax.methods._weights import Weights
from sgm_jax.sets import ConvexSet


class Rule(Method):
    """A formula for alpha, with a beta and ergodic weights."""

    needs_radius = True

    def __init__(self, beta: Beta, weights: Weights | None) -> None:
        if not isinstance(weights, Weights | None):
            raise TypeError(f"weights must be sgm.methods.weights(k) or None, got {weights!r}.")
        self.beta = as_beta(beta)
        self.weights = weights

    @abc.abstractmethod
    def _alpha(
        self, memory: PyTree, s: Array, norm: Array, beta: Array, setting: Setting
    ) -> tuple[Array, PyTree]:
        """``alpha_s`` and the new memory, given ``s`` (from 1), ``|g_s|`` and ``beta_s``."""

    def _default_weight(self, s: Array, alpha: Array, beta: Array) -> Array:
        return beta

    def _weight(self, move: Move, count: Array, setting: Setting) -> Array:
        """The weight in the ergodic average of the point that ``move`` left."""
        s = (count + 1).astype(move.alpha.dtype)
        if self.weights is None:
            return self._default_weight(s, move.alpha, move.beta)
        return self.weights.at(s, move.alpha, move.beta, setting.horizon)

    def _init(self, x: PyTree, domain: ConvexSet, kinks: bool = False) -> PyTree:
        return None

    def _step(
        self, memory: PyTree, x: PyTree, seen: Evaluation, count: Array, setting: Setting
    ) -> Move:
        dtype = seen.norm.dtype
        s = (count + 1).astype(dtype)

        def move(beta: Array) -> Move:
            alpha, new_memory = self._alpha(memory, s, seen.norm, beta, setting)
            alpha = jnp.minimum(jnp.asarray(alpha, dtype), jnp.finfo(dtype).max)
            valid = (beta > 0) & (beta <= 1) & self._valid(alpha, setting)
            x_next = gliding_step(setting.domain, x, seen.grad, alpha, beta)
            return Move(x_next, new_memory, alpha, beta, valid)

        if not isinstance(self.beta, Search):
            return move(beta_at(self.beta, count, dtype))
        assert setting.value_fn is not None
        moves = jax.vmap(move)(beta_at(self.beta.candidates, count, dtype))
        values = jax.vmap(setting.value_fn)(moves.x)
        best = jnp.argmin(jnp.where(jnp.isnan(values), jnp.inf, values))
        return jax.tree.map(lambda leaf: leaf[best], moves)

    def _valid(self, alpha: Array, setting: Setting) -> Array:
        """Whether the parameters are in range. Traced ones escape the factories' checks."""
        return (setting.radius > 0) & (setting.radius < jnp.inf)
