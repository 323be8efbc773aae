"""When `auto` changes from one kind of step to another.

    AFFINE -> PLAIN -> LEVEL -> AFFINE ...     as each one stalls
    AFFINE or PLAIN -> AFFINE                  with new scales, if steps are slow in the old ones
    AFFINE or PLAIN -> BUNDLE -> AFFINE        on signs of kinks, or a stall, if the bundle is due

A gap here is only a measure of progress. It may trust the radius, and it certifies nothing.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from sgm_jax._util import _tree
from sgm_jax.methods._adaptive import Point, View
from sgm_jax.methods._auto._secant import Origin
from sgm_jax.methods._bundle import _proximal

AFFINE, PLAIN, LEVEL, BUNDLE = range(4)

_EPOCH = 50  # Steps between two looks at the progress of spectral steps.
_SIGNS_OF_KINKS = 4
_PATIENCE, _PATIENCE_PER_CUT = 40, 3  # Bundle steps in which the gap must halve.
_BACK_OFF = 4  # After a bundle has stalled, the next waits until the run is so many times as long.
_NEVER = 2**31 - 1


class Progress(NamedTuple):
    """How spectral steps are doing. The gaps are those of single cuts."""

    record: Array  # The best value when this epoch began.
    gain: Array  # How much the last one lowered it.
    gap: Array  # The least in this epoch,
    last_gap: Array  # in the one before,
    first_gap: Array  # and in the very first.


def review_spectral(
    old: Progress, best: Array, gap: Array, age: Array
) -> tuple[Progress, Array, Array]:
    """The progress with one more step, whether it is slow, and whether it has even stalled."""
    gap, gain = jnp.fmin(old.gap, gap), old.record - best
    first = jnp.where(old.first_gap < jnp.inf, old.first_gap, gap)
    ends = age % _EPOCH == 0
    slow = ends & (gap >= old.last_gap / 2)
    # Where f is smooth, gains shrink with the square of the gap. At a kink the gap stays.
    stalled = slow & (gain <= 1e-3 * gap * jnp.fmin(gap / first, 1))
    fresh = Progress(best, gain, jnp.full_like(gap, jnp.inf), gap, first)
    return _tree.where(ends, fresh, old._replace(gap=gap)), slow, stalled


class Watch(NamedTuple):
    """What decides when bundle steps begin and end."""

    gap: Array  # The gap when it last halved.
    tally: Array  # Since then: the signs of kinks, or during bundle steps, all steps.
    due: Array  # The first step at which they may begin.


def first_watch(like: Array) -> Watch:
    return Watch(jnp.full_like(like, jnp.inf), *[jnp.zeros((), jnp.int32)] * 2)


def shows_kink(origin: Origin, here: Point) -> Array:
    """Whether the trapezoid rule fails over a step.

    It is exact for a quadratic. Across a kink it is off by up to half the change of slope.
    """
    s = _tree.sub(here.x, origin.x)
    before, after = _tree.dot(origin.grad, s), _tree.dot(here.grad, s)
    defect = abs(here.value - origin.value - (before + after) / 2)
    return defect > 0.2 * (after - before) + 16 * here.error


def count(old: Watch, counts: Array, gap: Array) -> Watch:
    """The watch after one more step, which ``counts`` if it is a bundle step or shows a kink."""
    halved = gap < old.gap / 2
    tally = jnp.where(halved, 0, old.tally + counts.astype(jnp.int32))
    return Watch(jnp.where(halved, gap, old.gap), tally, old.due)


def has_seen_kinks(watch: Watch) -> Array:
    return watch.tally >= _SIGNS_OF_KINKS


def review_bundle(
    watch: Watch, bundle: _proximal.State, bundling: Array, view: View
) -> tuple[Array, Watch]:
    """Whether bundle steps end here, and the watch that says when they may begin again.

    They end for good if the gap is down to rounding, or if they stall with all cuts in use.
    """
    weights = bundle.cuts.weights
    done = view.best.value - bundle.floor <= 4 * view.best.error
    ends = bundling & (done | (watch.tally >= _PATIENCE + _PATIENCE_PER_CUT * len(weights)))
    full = jnp.sum(weights > 0, dtype=jnp.int32) >= len(weights) - 1
    later = _BACK_OFF * jnp.minimum(view.updates, _NEVER // _BACK_OFF)
    due = jnp.where(ends, jnp.where(done | full, _NEVER, later), watch.due)
    return ends, watch._replace(due=due)
