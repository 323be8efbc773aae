"""Convex functions of a vector: each once in CVXPY, and in several ways that users write it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.nn import relu
from jax.scipy import special


class Atom(NamedTuple):
    twin: Callable[[Any], Any]
    spellings: list[Callable[[Array], Array]]


def _summed(twin: Callable[[Any], Any], *spellings: Callable[[Array], Array]) -> Atom:
    return Atom(lambda r: cp.sum(twin(r)), [lambda r, f=f: jnp.sum(f(r)) for f in spellings])


def _running_max(r: Array) -> Array:
    return lax.scan(lambda top, v: (jnp.maximum(top, v), None), r[0], r[1:])[0]


def _huber_by_branch(v: Array) -> Array:
    return lax.cond(abs(v) < 1, jnp.square, lambda v: 2 * abs(v) - 1, v)


# Of any vector.
ATOMS = {
    "abs": _summed(
        cp.abs,
        jnp.abs,
        lambda r: jnp.sign(r) * r,
        lambda r: 2 * relu(r) - r,
        lambda r: 3 * relu(r) - relu(-r) - 2 * r,
        lambda r: jnp.where(r > 0, r, 0) - jnp.where(r < 0, r, 0),
        lambda r: jnp.sqrt(r * r),
    ),
    "hinge": _summed(
        cp.pos,
        relu,
        lambda r: (r + abs(r)) / 2,
        lambda r: r * (r > 0),
        lambda r: jnp.clip(r, 0, 1) + relu(r - 1),
        lambda r: abs(r) - relu(-r),
    ),
    "pinball": _summed(
        lambda r: cp.maximum(3 * r, r),
        lambda r: 3 * relu(r) - relu(-r),
        lambda r: jnp.where(r > 0, 3 * r, 0) + jnp.where(r < 0, r, 0),
        lambda r: jax.checkpoint(jnp.maximum)(3 * r, r),
    ),
    "softplus": _summed(
        cp.logistic,
        jax.nn.softplus,
        lambda r: jnp.maximum(r, 0) + jnp.log1p(jnp.exp(-abs(r))),
        lambda r: relu(r) + jnp.log(1 + jnp.exp(-abs(r))),
        lambda r: -jnp.log(1 / (1 + jnp.exp(r))),
    ),
    "huber": _summed(
        cp.huber,
        lambda r: jnp.where(abs(r) <= 1, r * r, 2 * abs(r) - 1),
        lambda r: r * r - relu(abs(r) - 1) ** 2,
        lambda r: jnp.minimum(abs(r), 1) ** 2 + 2 * (abs(r) - jnp.minimum(abs(r), 1)),
        jax.vmap(_huber_by_branch),
    ),
    "squares": Atom(
        cp.sum_squares,
        [
            lambda r: r @ r,
            lambda r: jnp.linalg.norm(r) ** 2,
            lambda r: jnp.sum((r + 100) ** 2 - 200 * r - 1e4),
        ],
    ),
    "norm": Atom(cp.norm, [jnp.linalg.norm, lambda r: jnp.sum(r**2) ** 0.5]),
    "max": Atom(
        cp.max,
        [
            jnp.max,
            lambda r: jnp.sort(r)[-1],
            lambda r: r[jnp.argmax(r)],
            lambda r: 2 * jnp.max(r) - jnp.sort(r)[-1],
            _running_max,
        ],
    ),
    "chebyshev": Atom(
        cp.norm_inf,
        [lambda r: jnp.linalg.norm(r, jnp.inf), lambda r: jnp.maximum(r.max(), -r.min())],
    ),
    "largest two": Atom(
        lambda r: cp.sum_largest(r, 2),
        [lambda r: lax.top_k(r, 2)[0].sum(), lambda r: r.sum() - jnp.sort(r)[:-2].sum()],
    ),
    "logsumexp": Atom(
        cp.log_sum_exp,
        [
            jax.nn.logsumexp,
            lambda r: jnp.log(jnp.sum(jnp.exp(r))),
            lambda r: r.max() + jnp.log(jnp.sum(jnp.exp(r - r.max()))),
        ],
    ),
}

# Of a vector with no negative entry. Their slopes blow up at 0.
BARRIERS = {
    "entropy": _summed(
        lambda u: -cp.entr(u),
        lambda u: u * jnp.log(u),
        lambda u: special.xlogy(u, u),
        lambda u: -special.entr(u),
        lambda u: special.rel_entr(u, jnp.ones_like(u)),
    ),
    "root": _summed(lambda u: -cp.sqrt(u), lambda u: -jnp.sqrt(u), lambda u: -(u**0.5)),
}
