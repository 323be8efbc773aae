"""Tests what the implicit function theorem assumes, along one direction with no special structure.

The problem is pushed by a small force, and the linear system says how the minimizer yields. That
answer must not rest on the ridge, and must hold on both sides of the point. Each way in which it
may fail is a *defect* in the system's equation, and is judged by how far it would move the answer.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sgm_jax._objective._user_sets import is_built_in
from sgm_jax._solve._derivatives._flat import Flat, Scales, largest, pattern
from sgm_jax._solve._derivatives._newton import Polished
from sgm_jax._solve._derivatives._system import System

_FARTHEST = 0.03  # Of its own size, that a result may be from the optimum.
_MARGIN = 1e3  # By which the direction may understate what the system can magnify.


class Verdict(NamedTuple):
    x: Array  # Whether the minimizer has a derivative that the system gives.
    value: Array  # Whether the envelope theorem gives that of the value.


def judge(
    flat: Flat, scales: Scales, system: System, point: Polished, found: Array, shift: Array
) -> Verdict:
    """Which derivatives can be trusted.

    Args:
        flat: The problem.
        scales: Its scales.
        system: Its linearization at ``point``.
        point: The polished minimizer.
        found: The one that the run returned.
        shift: The right-hand side for some change of the numbers that are being differentiated.
    """
    eps, t, length = flat.eps, scales.t, scales.length
    tolerance, push = eps**0.2, pattern(point.x, 2)
    dx = system.estimate(point.factors, system.jacobian(push), eps**0.4)
    dy = dx - t * system.hessian(dx) - system.ridge * dx + push
    size = largest(dx) + tolerance
    # The optimum is known to within `blur`. Over `span`, differences rise above rounding.
    noise = scales.rounding * jnp.maximum(size, 1)
    blur = jnp.minimum(4 * noise + 2 * largest(point.step), eps**0.5 * length)
    span = jnp.minimum(
        8 * jnp.maximum(noise / eps ** (1 / 3), blur / tolerance), eps**0.25 * length
    )

    bend, jump, misses = _objective_defects(flat, system, point.x, dx / size, blur, span)
    faces = jax.vmap(lambda h: jax.jvp(flat.project, (point.y + h * scales.inward,), (dy,))[1])
    inner, outer = faces(jnp.stack([blur, -blur]))
    forces = jnp.stack([system.ridge * dx / size, t * (bend + jump), *(t * misses)])
    shift = system.ridge * shift / jnp.maximum(largest(shift), float(jnp.finfo(t.dtype).tiny))
    defects = jnp.vstack([jax.vmap(system.jacobian)(forces), (inner - outer) / size, shift])
    harmless = _MARGIN * jnp.maximum(size, 1) * largest(defects) <= tolerance
    solve = jax.vmap(lambda b: system.estimate(point.factors, b, tolerance / 16))
    unique, smooth, *secants, one_face, consistent = (
        largest(solve(jnp.where(harmless[:, None], 0, defects))) <= tolerance
    )

    usable = point.settled & _is_near(found, point.x, length, flat.problem.radius)
    if not is_built_in(flat.problem.domain):
        usable &= _projection_miss(flat, system, point.y, dy, span) <= tolerance
    regular = unique & smooth & jnp.any(jnp.stack(secants)) & one_face
    # By Danskin's theorem the value has a derivative if all minimizers agree on it, and they do if
    # the system has a solution. It needs no second derivative, but the gradient must not jump.
    steady = (t * largest(jump) <= tolerance) & (t * jnp.min(largest(misses)) <= tolerance)
    return Verdict(usable & regular, usable & (regular | (steady & consistent)))


def _is_near(found: Array, x: Array, length: Array, radius: Array) -> Array:
    size = jnp.clip(jnp.linalg.norm(x), length / 10, jnp.maximum(radius, length))
    return jnp.linalg.norm(found - x) <= _FARTHEST * size


def _objective_defects(
    flat: Flat, system: System, x: Array, way: Array, blur: Array, span: Array
) -> tuple[Array, Array, Array]:
    """The jumps of the Hessian and the gradient across ``x``, and the miss of each secant."""
    below, above = flat.rooms(x)

    def look(distance: Array) -> tuple[Array, Array]:
        moved = x + jnp.clip(distance * way, -below / 2, above / 2)
        g, bent = jax.jvp(flat.gradient, (moved,), (way,))
        return g - flat.gradient(x) - system.hessian(moved - x), bent

    # One true secant is enough. Another may cross a kink nearby, or bend with a steep barrier.
    spans = jnp.stack([span, -span, span * flat.eps ** (1 / 6)])
    misses, bent = jax.vmap(look)(jnp.concatenate([jnp.stack([blur, -blur]), spans]))
    return bent[0] - bent[1], (misses[0] - misses[1]) / span, misses[2:] / spans[:, None]


def _projection_miss(flat: Flat, system: System, y: Array, dy: Array, span: Array) -> Array:
    """How far a user's Jacobian is from the nearer secant. That of a bisection is just wrong."""

    def miss(distance: Array) -> Array:
        moved = y + distance * dy / largest(dy)
        return largest(flat.project(moved) - system.nearest - system.jacobian(moved - y)) / span

    return jnp.min(jax.vmap(miss)(jnp.stack([span, -span])))
