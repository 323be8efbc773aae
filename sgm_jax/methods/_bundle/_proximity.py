"""How long the steps are: the proximal parameter ``t``, and a scale for each coordinate."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sgm_jax._util import _tree
from sgm_jax._util._tree import PyTree
from sgm_jax.methods._base import Setting
from sgm_jax.methods._scaling import log_mean, relative_squares

_MEMORY = 20  # Steps over which the size of a slope is averaged.
_MOST_LAG = 100.0
_LEEWAY = 3.0  # The factor by which slopes may differ before they change the scale.
_NEAR, _NEGLIGIBLE = 10.0, 1e-2  # See `metric`.
_LEAST_SHARE = 1e-8
_LOCAL = 1e-3  # A predicted decrease below this share of the gap says that steps are too short.


class Control(NamedTuple):
    t: Array
    streak: Array  # Serious steps since `t` last changed, or if negative, null steps.


class Forecast(NamedTuple):
    """What the model said of a candidate."""

    decrease: Array
    binds: Array  # Whether the proximal term held the step back, so that a larger `t` matters.


def review(old: Control, forecast: Forecast, fall: Array, error: Array, gap: Array) -> Control:
    """Kiwiel's proximity control, after a step over which the value had that ``fall``.

    ``error`` is the new cut's at the center. A step that failed has infinite ones.
    """
    (t, streak), ratio = old, fall / forecast.decrease
    serious, local = is_serious(forecast, fall), forecast.decrease < _LOCAL * gap
    # The t at which a parabola along the step has its minimum.
    fitted = jnp.clip(t / jnp.maximum(2 * (1 - ratio), 0.1), t / 10)
    longer = jnp.where((ratio >= 0.5) & (streak > 0), fitted, jnp.where(streak > 1, 2 * t, t))
    grows = serious & forecast.binds & (longer > t)
    shrinks = ~serious & (error > 3 * forecast.decrease) & (streak < -1)
    shrinks &= forecast.decrease > 10 * _LOCAL * gap
    t = jnp.where(grows, longer, jnp.where(shrinks, fitted, t))
    t = jnp.where(error < jnp.inf, jnp.where(local, 2 * t, t), old.t / 10)
    streak = jnp.where(grows | shrinks, 0, streak)
    return Control(t, jnp.where(serious, jnp.maximum(streak, 0) + 1, jnp.minimum(streak, 0) - 1))


def is_serious(forecast: Forecast, fall: Array) -> Array:
    return (fall > 0) & (fall >= forecast.decrease / 10)


def typical_slopes(logs: PyTree, g: PyTree) -> tuple[PyTree, Array]:
    """A running mean of the logarithm of each slope, and whether one was far too low.

    A mean is minus infinity until its slope is not zero. A slope may also be tiny by chance, so a
    mean never lags far below the newest.
    """

    def mean(old: Array, new: Array) -> Array:
        both = jnp.maximum(old + (new - old) / _MEMORY, new - math.log(_MOST_LAG))
        return jnp.where(jnp.isfinite(new), jnp.where(jnp.isfinite(old), both, new), old)

    def is_close(old: Array, new: Array) -> Array:
        return ~(jnp.isfinite(old) & (new - old > 2 * math.log(_MOST_LAG)))

    news = jax.tree.map(lambda old, slope: jnp.log(abs(slope).astype(old.dtype)), logs, g)
    return jax.tree.map(mean, logs, news), ~_tree.every(jax.tree.map(is_close, logs, news))


def metric(logs: PyTree, center: PyTree, t: Array, gap: Array, setting: Setting) -> PyTree:
    """The metric of the proximal term, from the set and from `typical_slopes`.

    A coordinate's scale is its width in the set. That is corrected where the objective would vary
    far more, or far less, over that width than over the others.

    Then a coordinate is slowed if a typical step is many times its distance to a bound, as in
    affine scaling. An entropy curves that much there. A distance over which the objective changes
    by a negligible share of the ``gap`` does not count, so a run can leave a bound at once.
    """
    dtype, sides = t.dtype, setting.domain.room_to_bounds(center)

    def log_width(below: Array, above: Array) -> Array:
        width = (below + above).astype(dtype)
        return jnp.log(jnp.where(width > 0, jnp.minimum(width, setting.radius), setting.radius))

    widths = jax.tree.map(log_width, *sides)
    spans = jax.tree.map(jnp.add, widths, logs)
    usual, leeway = log_mean(spans), jnp.log(jnp.asarray(_LEEWAY, dtype))

    def log_scale(width: Array, span: Array) -> Array:
        excess = jnp.where(jnp.isfinite(span), span - usual, 0)
        return width - (excess - jnp.clip(excess, -leeway, leeway))

    def slowed(d: Array, log: Array, below: Array, above: Array) -> Array:
        slope = jnp.exp(log)
        room = jnp.minimum(below, above).astype(dtype) + _NEGLIGIBLE * gap / slope
        return d * jnp.fmax(jnp.fmin(_NEAR * room / (t * d * slope), 1), _LEAST_SHARE)

    squares = relative_squares(jax.tree.map(log_scale, widths, spans), log_mean(widths))
    return setting.domain.usable_metric(jax.tree.map(slowed, squares, logs, *sides))


def first_t(g: PyTree, metric: PyTree, gap: Array) -> Array:
    """The ``t`` at which a step against ``g`` would close a hundredth of the ``gap``."""
    norm = _tree.norm(jax.tree.map(lambda v, d: abs(v).astype(d.dtype) * jnp.sqrt(d), g, metric))
    t = gap / norm / norm / 100
    return jnp.where((t > 0) & (t < jnp.inf), t, 1)
