"""Polishes a minimizer by the semismooth Newton method.

Each step linearizes the gradient at ``x``, and the projection at the ``y`` that the last step
predicted. On a polyhedron that is the primal-dual active set method (Hintermüller, Ito and Kunisch,
2002), which finds the optimal face along with the point.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sgm_jax._solve._derivatives import _bounds
from sgm_jax._solve._derivatives._flat import Flat, Scales, largest
from sgm_jax._solve._derivatives._system import MOST_DENSE, Factors, System
from sgm_jax._util import _tree

_MOST_STEPS = 32
_LONGEST = 0.05  # In lengths. A step on the wrong face can be of any size.


class Polished(NamedTuple):
    x: Array
    y: Array  # It projects onto the face of `x`.
    factors: Factors
    step: Array  # The next Newton step, which is too small to take.
    gradient: Array  # As it would be after that step.
    settled: Array  # Whether the method converged.


class _State(NamedTuple):
    point: Polished
    x: Array
    aim: Array  # Where the last step would have led, but for the bounds.
    gradient: Array  # What that step predicted there.
    stride: Array  # Its length.
    error: Array
    steps: Array
    done: Array


def polish(flat: Flat, scales: Scales, x: Array, wanted: Array) -> Polished:
    """The minimizer near ``x``. Unless ``wanted``, no step is made."""
    g, n = flat.gradient(x), x.size
    dense = (jnp.eye(n, dtype=x.dtype), jnp.arange(n, dtype=jnp.int32)) if n <= MOST_DENSE else ()
    point = Polished(x, x, Factors(x, *dense), x, g, jnp.array(False))
    stride, error = flat.eps ** (1 / 3) * scales.length, jnp.full((), jnp.inf, x.dtype)
    start = _State(point, x, x, g, stride, error, jnp.int32(0), ~wanted)
    return lax.while_loop(lambda s: ~s.done, lambda s: _step(flat, scales, s), start).point


def _step(flat: Flat, scales: Scales, state: _State) -> _State:
    x, t, length, eps = state.x, scales.t, scales.length, flat.eps
    g, hessian = jax.linearize(flat.gradient, x)
    bounds = _bounds.survey(flat, scales, x, g, hessian)
    y, lag = _dual_point(flat, scales, state, bounds, g)
    system = System(flat, t, hessian, y)
    factors = system.factor()
    residual = system.nearest - x + system.jacobian(x - t * g - y)
    # At a singular optimum only the residual can be small, since the ridge magnifies rounding.
    balanced = largest(residual) <= 4 * scales.rounding
    accuracy = jnp.clip(scales.rounding / largest(residual), eps**0.75, 0.01)
    dx = system.estimate(factors, jnp.where(balanced, 0, residual), accuracy)
    # A logarithm may hold a coordinate up even within rounding of its bound, so that step is kept.
    dx = jnp.where(balanced & (bounds.order > 1.5) & system.active(), residual, dx)
    dx *= jnp.minimum(1, _LONGEST * length / largest(dx))
    moved = _bounds.advance(bounds, x, dx, eps, _LONGEST * length)

    # A step at a barrier is short however far the optimum is, so the change of force counts too.
    felt = jnp.where(abs(moved - x) > 4 * eps * abs(x), moved - x, 0)
    change, force = jax.vmap(hessian)(jnp.stack([dx, felt]))
    unsolved = residual - dx + system.jacobian(dx - t * change)
    error = jnp.maximum(largest(jnp.concatenate([dx, t * force, unsolved])), lag)
    stalled = (error <= eps**0.5 * length) & (error > state.error / 2)
    settled = stalled | (error <= jnp.maximum(eps**0.75 * length, 16 * scales.rounding))

    count = state.steps + 1
    done = settled | (count >= _MOST_STEPS)
    point = Polished(x, y, factors, dx, g + change, settled)
    ahead = _State(point, moved, x + dx, g + change, largest(dx), error, count, done)
    # The last step left the objective's domain, so half of it is taken back.
    halfway = (x + state.point.x) / 2
    back = state._replace(x=halfway, aim=halfway, steps=count, done=done | (count == 1))
    return _tree.where(jnp.isfinite(error), ahead, back)


def _dual_point(
    flat: Flat, scales: Scales, state: _State, bounds: _bounds.Bounds, g: Array
) -> tuple[Array, Array]:
    """Where to linearize the projection, and how far that lags behind ``x - t g``."""
    x, t, barrier = state.x, scales.t, bounds.barrier
    predicted = state.aim - t * state.gradient
    # A barrier's coordinates are lifted until the projection can see that they are free.
    unsure = state.stride + 2 * jnp.sum(jnp.where(barrier, abs(x - state.aim), 0))
    lift = jnp.maximum(flat.eps ** (2 / 3) * scales.length + unsure - bounds.room, 0)
    pull = _bounds.pull(flat, scales, bounds, x, state.gradient)
    lifted = x + bounds.side * lift - t * (state.gradient - pull)
    lag = jnp.where(bounds.room > 2 * bounds.least_room, predicted - (x - t * g), 0)
    lag = jnp.where(barrier, jnp.minimum(lift, unsure), lag)
    # Of two faces that rounding cannot tell apart, the larger shows if the optimum is not unique.
    y = jnp.where(barrier, lifted, predicted) + 2 * scales.rounding * scales.inward
    return y, largest(lag)
