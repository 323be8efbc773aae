"""Subgradient level steps, for more kinks than a bundle can hold.

Each is Polyak's step to a target level a little below the best value. The target comes closer when
it proves out of reach (Goffin and Kiwiel). Each step is also deflected, so that it does not undo
the one before (Camerini, Fratta and Maffioli).
"""

import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sgm_jax._util import _tree
from sgm_jax._util._tree import PyTree
from sgm_jax.methods._auto._secant import Secant
from sgm_jax.methods._base import Setting

_PATIENCE = 180  # Steps for each target.
_DEFLECTION = 1.3


class Target(NamedTuple):
    record: Array  # The best value when the target was set.
    depth: Array  # How far below that it lies.
    age: Array
    path: Array  # The sum of squared steps towards it, in radii.


def aim(best: Array, depth: Array) -> Target:
    return Target(best, depth, jnp.zeros((), jnp.int32), jnp.zeros_like(best))


def reopen(old: Target, best: Array, gap: Array) -> Target:
    """The first target of a new turn. One that is too near never crosses a long, narrow valley."""
    return aim(best, jnp.minimum(0.3 * gap, 1000 * old.depth))


def review(target: Target, best: Array, overflows: Array) -> tuple[Target, Array, Array]:
    """The next target, whether this one was missed, and whether the iterates strayed after it.

    Only strays restart from the best point. Others are nearer a minimizer than their values show.
    """
    met = target.record - best >= target.depth / 2
    strayed = overflows | (~met & (target.path > 1))
    missed = strayed | (~met & (target.age >= _PATIENCE))
    depth = target.depth * jnp.where(missed, 0.5, 1.2)
    return _tree.where(met | missed, aim(best, depth), target), missed, strayed


def step(
    target: Target, secant: Secant, scales: PyTree, setting: Setting
) -> tuple[Array, PyTree, Target]:
    """How far and against what direction to step from the end of ``secant``, and the new target."""
    (x, g, value, metric), radius = secant.end, setting.radius
    excess, tiny = value - target.record + target.depth, jnp.finfo(radius.dtype).tiny
    scales = _tree.cast_like(scales, x)

    # Slopes, directions and lengths here are in scaled coordinates.
    def unscaled(v: PyTree) -> PyTree:
        return jax.tree.map(operator.mul, v, scales)

    def moved(a: PyTree, b: PyTree, over: Array | float = 1.0) -> PyTree:
        return jax.tree.map(lambda u, v, d: (u - v) / d / jnp.asarray(over, u.dtype), a, b, scales)

    def polyak(direction: PyTree, longest: Array) -> Array:
        norm = jnp.maximum(_tree.norm(direction), tiny**0.5)
        return jnp.minimum(excess / norm, longest) / norm

    # What points out of the set would only shorten the step.
    g = unscaled(g)
    probe = polyak(g, radius)
    landing = setting.domain.retract_in_metric(
        _tree.add_scaled(x, -probe, unscaled(g)), metric, True
    )
    g = moved(x, landing, jnp.maximum(probe, tiny))

    last = moved(x, _tree.where(secant.restarts, x, secant.start.x))
    square = _tree.dot(last, last)
    undoing = jnp.maximum(_tree.dot(g, last), 0) / jnp.maximum(square, tiny)
    direction = _tree.add_scaled(g, -_DEFLECTION * undoing, last)
    target = target._replace(age=target.age + 1, path=target.path + square / radius**2)
    return polyak(direction, radius / 4), unscaled(direction), target
