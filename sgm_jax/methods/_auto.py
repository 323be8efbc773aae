"""The default method: spectral gliding, and restarted subgradient gliding at kinks."""

import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sgm_jax import _tree
from sgm_jax._problem import Evaluation
from sgm_jax._step import glide_towards
from sgm_jax._tree import PyTree
from sgm_jax.methods import _metric
from sgm_jax.methods._base import Method, Move, Setting

_BETA = 0.9
_EPOCH = 200


class Memory(NamedTuple):
    x: PyTree
    grad: PyTree
    value: Array
    alpha: Array
    ceiling: Array
    recent: Array
    kinked: Array
    length: Array
    origin: PyTree
    origin_value: Array


class Auto(Method):
    def _init(self, x: PyTree) -> Memory:
        zero = jnp.zeros((), _tree.scalar_dtype(x))
        inf = zero + jnp.inf
        return Memory(x, x, inf, zero, inf, -inf, zero > 0, zero + 0.02, x, inf)

    def _step(
        self, memory: Memory, x: PyTree, seen: Evaluation, count: Array, setting: Setting
    ) -> Move:
        m, domain, radius = memory, setting.domain, setting.radius
        info, first = jnp.finfo(radius.dtype), count == 0
        s, y = _tree.sub(x, m.x), _tree.sub(seen.grad, m.grad)
        ceiling = jnp.where(m.kinked, m.value, jnp.maximum(m.ceiling, m.recent))
        accept = seen.value <= ceiling + 4 * info.eps * abs(ceiling)
        anchor, grad, value = _tree.where(accept, (x, seen.grad, seen.value), m[:3])

        ends = (count + 1) % _EPOCH == 0
        stalled = m.origin_value - value < 1e-5 * _tree.dot(
            grad, _tree.sub(anchor, domain.linear_min(grad))
        )
        kinked = m.kinked | (ends & stalled)
        moved = _tree.norm(_tree.sub(anchor, m.origin)) / radius
        length = jnp.where(ends & m.kinked & (moved < 4 * m.length), m.length / 2, m.length)

        base, g = _tree.where(kinked & ~ends, (x, seen.grad), (anchor, grad))
        d = jax.tree.map(lambda v: jnp.where(kinked, 1, v), _metric.metric(domain, base, radius))
        y = _metric.tangent(domain, d, y)
        sy = _tree.dot(s, y)
        long = _tree.dot(s, jax.tree.map(operator.truediv, s, d)) / sy
        short = sy / _tree.dot(y, jax.tree.map(operator.mul, y, d))
        alpha = jnp.where(sy > 0, jnp.where(count % 2 == 0, long, short) / _BETA, 4 * m.alpha)
        alpha = jnp.where(accept, alpha, 0.3 * m.alpha)
        direction = jax.tree.map(operator.mul, d, _metric.tangent(domain, d, g))
        reach = radius / jnp.maximum(_tree.norm(direction), info.tiny**0.5)
        alpha = jnp.where(kinked, length * reach, jnp.where(first, 0.1 * reach, alpha))
        alpha = jnp.fmin(alpha, 1e6 * reach)
        z = _metric.land(domain, base, _tree.add_scaled(base, -alpha, direction), ~kinked)

        recent = jnp.maximum(m.recent, value)
        turn = count % 10 == 0
        memory = Memory(
            anchor,
            grad,
            value,
            alpha,
            jnp.where(turn, recent, m.ceiling),
            jnp.where(turn, value, recent),
            kinked,
            length,
            *_tree.where(ends, (anchor, value), (m.origin, m.origin_value)),
        )
        beta = jnp.full_like(alpha, _BETA)
        valid = (radius > 0) & (radius < jnp.inf)
        return Move(glide_towards(domain, base, z, beta), memory, alpha, beta, valid)


def auto() -> Method:
    """Spectral gliding that turns to restarted subgradient gliding at kinks. Nothing to tune."""
    return Auto()
