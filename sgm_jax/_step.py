"""The gliding update, for one trial. Every solver and optax wrapper goes through it."""

from jax import Array

from sgm_jax._util import _tree
from sgm_jax._util._tree import PyTree
from sgm_jax.sets import ConvexSet


def gliding_step(domain: ConvexSet, x: PyTree, g: PyTree, alpha: Array, beta: Array) -> PyTree:
    """The paper's three lines: step against ``g``, project, and go part of the way."""
    y = _tree.add_scaled(x, -alpha, g)
    z = domain.project(y)
    return glide_towards(domain, x, z, beta)


def glide_towards(domain: ConvexSet, x: PyTree, z: PyTree, beta: Array) -> PyTree:
    """``(1 - beta) x + beta z``, for an interior ``x`` and a feasible ``z``.

    With ``beta < 1`` that is interior in exact arithmetic, and `nudge` makes it so as stored.
    ``beta = 1`` is the classical projected method, which gets no such help.
    """
    glided = _tree.add_scaled(x, beta, _tree.sub(z, x))
    return _tree.where(beta < 1, domain.nudge(glided), z)
