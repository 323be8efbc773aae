"""The default method. It turns from one kind of gliding step to the next when progress stalls."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sgm_jax._objective._problem import Evaluation
from sgm_jax._objective._trust import working_radius
from sgm_jax._step import glide_towards
from sgm_jax._util import _control, _tree
from sgm_jax._util._tree import PyTree
from sgm_jax.methods._auto import _barrier, _level, _metric, _rescue, _spectral
from sgm_jax.methods._auto._leg import Leg, Point
from sgm_jax.methods._base import Method, Move, Setting
from sgm_jax.sets import ConvexSet

_BETA = 0.9
_SCALED, _PLAIN, _KINKED = range(3)  # The phases, in the order in which they take turns.
_EPOCH = 50  # Steps between two looks at the progress of a spectral phase.
# The lift of the metric waits, since it would unsettle an entropy's tiniest entries.
_LIFT, _LIFT_AFTER = 1e-7, 200


class Progress(NamedTuple):
    """How a spectral phase is doing. A gap here is that of a single cut."""

    record: Array  # The best value when this epoch began.
    gain: Array  # How much the last one lowered it.
    gap: Array  # The least in this epoch,
    last_gap: Array  # in the one before,
    first_gap: Array  # and in the very first.


class Memory(NamedTuple):
    best: Point
    origin: Point  # Where the last step was taken from.
    radius: Array  # On an unbounded set, it grows with the best point.
    metric: PyTree
    phase: Array
    age: Array
    progress: Progress
    search: _spectral.Search
    target: _level.Target


def _review(old: Progress, best: Array, gap: Array, age: Array) -> tuple[Progress, Array]:
    """The progress with one more step, and whether it has stalled."""
    gap, gain = jnp.fmin(old.gap, gap), old.record - best
    first = jnp.where(old.first_gap < jnp.inf, old.first_gap, gap)
    # Where f is smooth, gains shrink with the square of the gap. At a kink the gap stays.
    stalled = (gain <= 1e-3 * gap * jnp.fmin(gap / first, 1)) & (gap >= old.last_gap / 2)
    ends = age % _EPOCH == 0
    fresh = Progress(best, gain, jnp.full_like(gap, jnp.inf), gap, first)
    return _tree.where(ends, fresh, old._replace(gap=gap)), ends & stalled


class Auto(Method):
    uses_cuts = True

    def _init(self, x: PyTree, domain: ConvexSet) -> Memory:
        inf, zero = jnp.full((), jnp.inf, _tree.scalar_dtype(x)), jnp.zeros((), jnp.int32)
        point = Point(x, x, inf)
        return Memory(
            best=point,
            origin=point,
            radius=working_radius(inf, x),
            metric=jax.tree.map(lambda v: jnp.ones_like(v.real), x),
            phase=zero + _SCALED,
            age=zero,
            progress=Progress(*[inf] * 5),
            search=_spectral.init(x, domain.has_flat_faces(x)),
            target=_level.aim(inf, inf),
        )

    def _step(
        self, memory: Memory, x: PyTree, seen: Evaluation, count: Array, setting: Setting
    ) -> Move:
        grown = working_radius(jnp.inf, memory.best.x)
        grown = jnp.where(grown > 2 * memory.radius, grown, memory.radius)
        domain, radius = setting.domain, jnp.where(setting.radius == jnp.inf, grown, setting.radius)
        memory, setting = memory._replace(radius=radius), setting._replace(radius=radius)
        assert seen.cut is not None
        # A point with no finite value, or with no slope even close by, counts as infinitely bad.
        fails = ~seen.ok & (seen.cut.error == jnp.inf)
        here = Point(x, seen.cut.slope, jnp.where(fails, jnp.inf, seen.value))
        first = memory.best.value == jnp.inf
        lost = first & fails
        best = _tree.where(first | (here.value < memory.best.value), here, memory.best)
        gap = _tree.dot(here.grad, _tree.sub(x, domain.linear_min(here.grad)))
        gap = jnp.where(fails, jnp.inf, jnp.fmin(gap, radius * seen.norm))
        memory, restarts = _turn(memory._replace(best=best), gap, first, fails)
        scaled, kinked = (memory.phase == _SCALED) & ~lost, memory.phase == _KINKED

        accepted = kinked | _spectral.accepts(memory.search, here.value)
        base = _tree.where(restarts, best, _tree.where(accepted, here, memory.origin))
        lift = jnp.where(memory.age >= _LIFT_AFTER, _LIFT, jnp.zeros_like(radius))
        metric, g = _metric.scale(domain, base.x, base.grad, radius, scaled, lift)
        leg = Leg(memory.origin, base._replace(grad=g), memory.metric, metric, restarts, first)

        alpha, direction, search = _spectral.step(
            memory.search, leg, count, radius, accepted, scaled
        )
        alpha, direction = _barrier.improve(domain, leg, alpha, direction, accepted & scaled)
        alpha, direction, target = _control.where_needed(
            kinked,
            lambda: _level.step(memory.target, leg, setting),
            (alpha, direction, memory.target),
        )
        beta = jnp.full_like(alpha, _BETA)
        y = _tree.add_scaled(base.x, -alpha / beta, direction)
        y = _control.where_needed(lost, lambda: _rescue.target(x, seen, count, setting), y)
        z = domain.retract_in_metric(y, metric)
        z = _tree.where(_tree.norm(z) < jnp.inf, z, base.x)  # If the step itself overflowed.

        memory = memory._replace(origin=leg.end, metric=metric, search=search, target=target)
        valid = (radius > 0) & (radius < jnp.inf)
        x_next = glide_towards(domain, base.x, z, beta)
        gives_up = lost & (count >= min(_rescue.TRIES, setting.horizon or 0))
        return Move(x_next, memory, alpha / beta, beta, valid, retreats=~gives_up)


def _turn(memory: Memory, gap: Array, first: Array, fails: Array) -> tuple[Memory, Array]:
    """Move on to the next phase if this one is spent. Also whether to restart from the best."""
    best, kinked, age = memory.best.value, memory.phase == _KINKED, memory.age + 1
    progress, stalled = _review(memory.progress, best, gap, age)
    target, missed, strayed = _level.review(memory.target, best, fails)
    # Spectral steps get another turn once they had promised more than the target does.
    least = jnp.maximum(10 * memory.progress.gain, jnp.finfo(best.dtype).eps * abs(best))
    turns = jnp.where(kinked, missed & (target.depth <= least), stalled)
    # A first target that is too near would never cross a long, narrow valley.
    opening = _level.aim(best, jnp.minimum(0.3 * progress.last_gap, 4 * memory.target.depth))
    waiting = _tree.where(turns & (memory.phase == _PLAIN), opening, memory.target)
    memory = memory._replace(
        phase=(memory.phase + turns) % 3,
        age=jnp.where(turns, 0, age),
        progress=_tree.where(kinked, memory.progress._replace(record=best), progress),
        target=_tree.where(kinked, target, waiting),
    )
    return memory, first | turns | (kinked & strayed)


def auto() -> Method:
    """The default method, with nothing to tune. It needs an exact oracle.

    It takes spectral steps, in a metric that shrinks near the bounds where the set has one, and
    turns to restarted subgradient steps at kinks. Each step glides 0.9 of the way to a projected
    point, and one that meets an overflow or NaN is taken back. The paper's theorems do not cover
    it, so ``Result.bound`` is infinite: ``Result.gap`` certifies the answer.

    Example:
        >>> import sgm_jax as sgm
        >>> result = sgm.solve(sgm.problems.ellipse(), auto(), tol=1e-9)
        >>> print(f"{result.value:.9f}", result.steps < 100)
        -10.000000000 True
    """
    return Auto()
