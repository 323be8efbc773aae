"""One step of the proximal bundle method: take in a cut, and propose a candidate."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sgm_jax._objective import _cut
from sgm_jax._util import _tree
from sgm_jax._util._tree import PyTree
from sgm_jax.methods._adaptive import BETA, Point
from sgm_jax.methods._base import Setting
from sgm_jax.methods._bundle import _cuts, _dual, _proximity
from sgm_jax.methods._bundle._cuts import times
from sgm_jax.methods._bundle._space import Space, vector

_MOST_CUTS, _SPARE_CUTS = 64, 5
# Now and then one step is far longer. Its aggregate is flatter, which tightens the bound.
_PROBE_EVERY, _PROBE_LENGTH = 16, 100.0


class State(NamedTuple):
    cuts: _cuts.Cuts
    center: PyTree
    value: Array  # At the center.
    candidate: PyTree
    forecast: _proximity.Forecast
    control: _proximity.Control
    slopes: PyTree  # See `_proximity.typical_slopes`.
    metric: PyTree
    lower: Array  # A certified bound on the optimal value.
    floor: Array  # One that also trusts the radius. It steers the steps, and proves nothing.


def default_size(x: PyTree) -> int:
    """A minimum in n unknowns rests on at most n + 1 cuts. A few more spare some null steps."""
    return min(jax.eval_shape(vector, x).size + _SPARE_CUTS, _MOST_CUTS)


def init(x: PyTree, size: int) -> State:
    dtype = _tree.scalar_dtype(x)
    zero, ones = jnp.zeros((), dtype), jax.tree.map(lambda v: jnp.ones(v.shape, dtype), x)
    return State(
        cuts=_cuts.empty(size, vector(x)),
        center=x,
        value=zero,
        candidate=x,
        forecast=_proximity.Forecast(zero, jnp.array(False)),
        control=_proximity.Control(zero, jnp.zeros((), jnp.int32)),
        slopes=jax.tree.map(lambda v: -jnp.inf * v, ones),
        metric=ones,
        lower=zero - jnp.inf,
        floor=zero - jnp.inf,
    )


def step(
    state: State, here: Point, best: Array, count: Array, restarts: Array, setting: Setting
) -> State:
    """Take in the cut from ``here``, or if it ``restarts``, begin there with no other cut.

    ``best`` is the lowest value so far.
    """
    state = _observe(state, here, best, count, restarts, setting)
    return _propose(state, best, count, setting)


def _observe(
    state: State, here: Point, best: Array, count: Array, restarts: Array, setting: Setting
) -> State:
    fall, move = state.value - here.value, vector(_tree.sub(here.x, state.center))
    slope, epsilon = vector(here.grad), _tree.eps(here.x)
    terms = slope * move
    error = fall + here.error + jnp.sum(terms + 2 * epsilon * abs(terms)) + epsilon * abs(fall)
    usable = jnp.where(restarts, here.value < jnp.inf, abs(error) < jnp.inf)
    serious = restarts | (usable & _proximity.is_serious(state.forecast, fall))

    cuts = _cuts.cleared(state.cuts, restarts)
    moved = _cuts.recentered(cuts, move, -fall).errors
    cuts = cuts._replace(errors=jnp.where(serious & ~restarts, moved, cuts.errors))
    new_error = jnp.where(usable, jnp.where(serious, here.error, error), jnp.inf)
    cuts = _cuts.add(cuts, jnp.where(usable, slope, 0), new_error, count, first=restarts)
    center, value = _tree.where(serious, (here.x, here.value), (state.center, state.value))

    floor = jnp.where(restarts, best - here.gap, state.floor)
    gap = jnp.where(restarts, here.gap, jnp.maximum(best - floor, 0))
    control = _proximity.review(
        state.control, state.forecast, fall, jnp.where(usable, error, jnp.inf), gap
    )
    control = _tree.where(_probes(count - 1), state.control, control)
    slopes, misjudged = _proximity.typical_slopes(state.slopes, here.grad)
    # The metric seldom changes over null steps, or they need not converge.
    t = jnp.where(restarts, 0, control.t)
    metric = _proximity.metric(slopes, center, t, gap, setting)
    metric = _tree.where(serious | misjudged, metric, state.metric)
    opening = _proximity.Control(_proximity.first_t(here.grad, metric, gap), jnp.int32(0))
    return state._replace(
        cuts=cuts,
        center=center,
        value=value,
        control=_tree.where(restarts, opening, control),
        slopes=slopes,
        metric=metric,
        floor=floor,
    )


def _propose(state: State, best: Array, count: Array, setting: Setting) -> State:
    cuts, space = state.cuts, Space(setting.domain, state.metric, state.center)
    center, diagonal, epsilon = vector(state.center), space.diagonal(), _tree.eps(state.center)
    # Slopes cancel in the aggregate, but their rounding errors do not.
    sizes = times(cuts.weights, abs(cuts.slopes))
    longest = setting.radius / epsilon**0.5 / jnp.max(diagonal * sizes)
    info = jnp.finfo(center.dtype)
    t = jnp.clip(jnp.fmin(state.control.t, longest), info.tiny, info.max**0.75)
    length = jnp.where(_probes(count), _PROBE_LENGTH * t, t)
    noise = 4 * epsilon * (abs(state.value) + jnp.sum(sizes * abs(center)))

    weights, z = _dual.solve(cuts, space, center, length, noise)
    slope, way = times(weights, cuts.slopes), z - center
    descent = -jnp.sum(slope * way)
    decrease = jnp.sum(weights * jnp.maximum(cuts.errors, 0)) + descent

    error = jnp.sum(weights * (cuts.errors + 8 * epsilon * abs(cuts.errors)))
    sizes = space.point(times(weights, abs(cuts.slopes)))
    aggregate = _cut.Plane(state.value - error - epsilon * abs(state.value), space.point(slope))
    corner = setting.domain.linear_min(aggregate.slope)
    lower, _ = _cut.least(aggregate, state.center, corner, sizes)
    # The step over t is a subgradient of the model plus the set's indicator function.
    residual = way / (length * diagonal)
    guess = state.value - decrease - setting.radius * jnp.sqrt(jnp.sum(residual * residual))
    guess = jnp.where(lower > -jnp.inf, lower, guess)
    return state._replace(
        cuts=cuts._replace(weights=weights),
        candidate=space.point(z),
        forecast=_proximity.Forecast(BETA * decrease, descent > 1e-3 * decrease),
        control=state.control._replace(t=t),
        lower=jnp.fmax(state.lower, lower),
        floor=jnp.where(state.floor > best + noise, guess, jnp.fmax(state.floor, guess)),
    )


def _probes(count: Array) -> Array:
    return count & (_PROBE_EVERY - 1) == _PROBE_EVERY - 1
