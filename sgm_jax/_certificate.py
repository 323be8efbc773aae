"""A certified lower bound on the optimal value, from the cuts that the oracle gave."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from sgm_jax import _tree
from sgm_jax._problem import Evaluation
from sgm_jax._tree import PyTree
from sgm_jax.methods._base import Move
from sgm_jax.sets import ConvexSet


class Certificate(NamedTuple):
    lower: Array
    contradicted: Array


def init(x: PyTree) -> Certificate:
    return Certificate(jnp.full((), -jnp.inf, _tree.scalar_dtype(x)), jnp.array(False))


def update(
    certificate: Certificate,
    domain: ConvexSet,
    x: PyTree,
    seen: Evaluation,
    move: Move,
    best: Array,
    count: Array,
) -> Certificate:
    """Take in the cut at ``x``. ``best`` is the lowest value so far, this one included."""
    drop = _tree.dot(seen.grad, _tree.sub(domain.linear_min(seen.grad), x))
    rounding = 8 * _tree.eps(x) * (abs(seen.value) + abs(drop))
    lower = jnp.fmax(certificate.lower, seen.value + drop - rounding)
    return Certificate(lower, certificate.contradicted)


def gap(certificate: Certificate, best: Array) -> Array:
    """An upper bound on ``best - f*``."""
    return jnp.where(certificate.contradicted, jnp.inf, jnp.maximum(best - certificate.lower, 0))
