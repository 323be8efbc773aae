"""The five step rules of Zhu, Zhang and Xia (arXiv:2602.14139), and a rule of your own."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from sgm_jax._inputs import _checks
from sgm_jax._util import _tree
from sgm_jax._util._tree import PyTree
from sgm_jax.methods._base import Method, Setting
from sgm_jax.methods._beta import Beta
from sgm_jax.methods._rule import Rule
from sgm_jax.methods._weights import Weights
from sgm_jax.sets import ConvexSet

_Alpha = tuple[Array, PyTree]


def _nonzero(norm: Array) -> Array:
    # A zero subgradient moves nothing, so any finite alpha will do, and 0/0 will not.
    return jnp.where(norm > 0, norm, 1)


class Diminishing(Rule):
    def __init__(self, lipschitz: float | Array, beta: Beta, weights: Weights | None) -> None:
        self.lipschitz = _checks.positive("lipschitz", lipschitz)
        super().__init__(beta, weights)

    def _alpha(self, memory: None, s: Array, norm: Array, beta: Array, setting: Setting) -> _Alpha:
        return setting.radius / (jnp.asarray(self.lipschitz, s.dtype) * jnp.sqrt(s)), None

    def _valid(self, alpha: Array, setting: Setting) -> Array:
        return super()._valid(alpha, setting) & (self.lipschitz > 0)


class Constant(Diminishing):
    def _alpha(self, memory: None, s: Array, norm: Array, beta: Array, setting: Setting) -> _Alpha:
        assert setting.horizon is not None
        return super()._alpha(memory, jnp.asarray(setting.horizon, s.dtype), norm, beta, setting)


class Normalized(Rule):
    def _alpha(self, memory: None, s: Array, norm: Array, beta: Array, setting: Setting) -> _Alpha:
        return setting.radius / jnp.sqrt(s) / _nonzero(norm), None

    def _default_weight(self, s: Array, alpha: Array, beta: Array) -> Array:
        return alpha * beta


class LipschitzFree(Rule):
    def __init__(self, a: float | Array, beta: Beta, weights: Weights | None) -> None:
        self.a = _checks.number("a", a, lambda v: 0 <= v <= 1, "in [0, 1]")
        super().__init__(beta, weights)

    def _init(self, x: PyTree, domain: ConvexSet, kinks: bool = False) -> Array:
        return jnp.zeros((), _tree.scalar_dtype(x))

    def _alpha(self, memory: Array, s: Array, norm: Array, beta: Array, setting: Setting) -> _Alpha:
        decay = s ** (jnp.asarray(self.a, s.dtype) / 2)
        newest = norm * (jnp.sqrt(s) / decay)
        largest = jnp.where(memory > newest, memory, newest)  # One instruction, unlike `maximum`.
        return setting.radius / decay / _nonzero(largest), largest

    def _valid(self, alpha: Array, setting: Setting) -> Array:
        return super()._valid(alpha, setting) & (self.a >= 0) & (self.a <= 1)


class StronglyConvex(Rule):
    needs_radius = False

    def __init__(self, mu: float | Array, beta: Beta, weights: Weights | None) -> None:
        self.mu = _checks.positive("mu", mu)
        super().__init__(beta, weights)

    def _alpha(self, memory: None, s: Array, norm: Array, beta: Array, setting: Setting) -> _Alpha:
        return 2 / (jnp.asarray(self.mu, s.dtype) * (s + 1) * beta), None

    def _default_weight(self, s: Array, alpha: Array, beta: Array) -> Array:
        return s

    def _valid(self, alpha: Array, setting: Setting) -> Array:
        return jnp.asarray(self.mu > 0)


class Custom(Rule):
    def __init__(self, alpha: Callable[..., Any], beta: Beta, weights: Weights | None) -> None:
        if not _checks.accepts(_checks.function("alpha", alpha), 3):
            raise TypeError("alpha must take three arguments: alpha(s, grad_norm, radius).")
        self.alpha = alpha
        super().__init__(beta, weights)

    def _alpha(self, memory: None, s: Array, norm: Array, beta: Array, setting: Setting) -> _Alpha:
        alpha = self.alpha(s, _nonzero(norm), setting.radius)
        if jnp.ndim(alpha) != 0:
            raise ValueError(f"alpha must return a scalar, but returned shape {jnp.shape(alpha)}.")
        return alpha, None

    def _valid(self, alpha: Array, setting: Setting) -> Array:
        return alpha >= 0


def constant(
    lipschitz: float | Array, beta: Beta = 0.5, *, weights: Weights | None = None
) -> Method:
    """``alpha = R / (L sqrt(t))`` for a run of ``t`` steps, with weights ``beta_s``.

    The error of ``x_avg`` is at most ``R L / (c sqrt(t))``, where ``c`` is the smallest beta.

    Args:
        lipschitz: ``L``, a bound on the norms of the subgradients.
        beta: The gliding step size: a number in (0, 1], a schedule of the count of updates made
            (from 0, as in optax), or a `search`. 1 is the projected subgradient method.
        weights: Ergodic `weights`, in place of the default.
    """
    return Constant(lipschitz, beta, weights)


def diminishing(
    lipschitz: float | Array, beta: Beta = 0.5, *, weights: Weights | None = None
) -> Method:
    """``alpha_s = R / (L sqrt(s))``, with weights ``beta_s``.

    The error of ``x_avg`` is at most ``3 R L / (2 c sqrt(t))``. See `constant` for the arguments.
    """
    return Diminishing(lipschitz, beta, weights)


def normalized(beta: Beta = 0.5, *, weights: Weights | None = None) -> Method:
    """``alpha_s = R / (|g_s| sqrt(s))``, with weights ``alpha_s beta_s``.

    The error of ``x_avg`` falls as ``log(t) / sqrt(t)``. See `constant` for the arguments.

    Examples:
        >>> import sgm_jax as sgm
        >>> problem = sgm.problems.renegar()
        >>> [bool(sgm.solve(problem, normalized(beta)).alive) for beta in (1.0, 0.5)]
        [False, True]
    """
    return Normalized(beta, weights)


def lipschitz_free(
    a: float | Array = 1.0, beta: Beta = 0.5, *, weights: Weights | None = None
) -> Method:
    """``alpha_s = R / (G_s s^(a/2))``, where ``G_s = max(G_(s-1), |g_s| s^((1-a)/2))``.

    With the default weights ``beta_s``, the error of ``x_avg`` is at most
    ``3 R max|g_s| / (2 c sqrt(t))``. No Lipschitz constant need exist.

    Args:
        a: In [0, 1]. At 1 the step shrinks with time; at 0, only when subgradients are large.
        beta: As in `constant`.
        weights: As in `constant`.
    """
    return LipschitzFree(a, beta, weights)


def strongly_convex(
    mu: float | Array, beta: Beta = 0.5, *, weights: Weights | None = None
) -> Method:
    """``alpha_s = 2 / (mu (s + 1) beta_s)``, for a ``mu``-strongly convex objective.

    With the default weights ``s``, the error of ``x_avg`` is at most
    ``2 max|g_s|^2 / (c mu (t + 1))``. See `constant` for ``beta`` and ``weights``.
    """
    return StronglyConvex(mu, beta, weights)


def custom(
    alpha: Callable[[Array, Array, Array], Any], beta: Beta = 0.5, *, weights: Weights | None = None
) -> Method:
    """Your own ``alpha(s, grad_norm, radius)``, where ``s`` counts from 1, with weights ``beta_s``.

    A zero subgradient is reported with norm 1, so that it is safe to divide by. See `constant` for
    ``beta`` and ``weights``.

    Examples:
        >>> method = custom(lambda s, grad_norm, radius: radius / (grad_norm * s))
    """
    return Custom(alpha, beta, weights)
