"""`auto`: decide on the kind of step, and take it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sgm_jax._util import _control, _tree
from sgm_jax._util._tree import PyTree
from sgm_jax.methods._adaptive import BETA, Adaptive, Choice, View
from sgm_jax.methods._auto import _affine, _barrier, _jacobi, _level, _schedule, _spectral
from sgm_jax.methods._auto._schedule import AFFINE, BUNDLE, LEVEL, PLAIN
from sgm_jax.methods._auto._secant import Origin, Secant
from sgm_jax.methods._base import Method
from sgm_jax.methods._bundle import _proximal
from sgm_jax.sets import ConvexSet

_MOST_BUNDLED = 20_000  # Unknowns. Beyond this, a bundle takes too much memory and time.


class Memory(NamedTuple):
    phase: Array
    age: Array  # Steps since the phase began.
    origin: Origin  # Of the last spectral or level step.
    curved: Array  # Whether it was in the barrier's metric, where a long step looks like a kink.
    scaling: _jacobi.Scaling
    progress: _schedule.Progress
    search: _spectral.Search
    target: _level.Target
    watch: _schedule.Watch | None  # None if the objective has no kinks.
    bundle: _proximal.State | None  # Likewise, or if it has too many unknowns.


class Auto(Adaptive):
    def _start(self, x: PyTree, domain: ConvexSet, kinks: bool) -> Memory:
        inf, zero = jnp.full((), jnp.inf, _tree.scalar_dtype(x)), jnp.zeros((), jnp.int32)
        bundles = kinks and _tree.size(x) <= _MOST_BUNDLED
        return Memory(
            phase=zero + AFFINE,
            age=zero,
            origin=Origin(x, x, inf, jax.tree.map(lambda v: jnp.ones_like(v.real), x)),
            curved=jnp.array(False),
            scaling=_jacobi.init(x),
            progress=_schedule.Progress(*[inf] * 5),
            search=_spectral.init(x, domain.has_flat_faces(x)),
            target=_level.aim(inf, inf),
            watch=_schedule.first_watch(inf) if kinks else None,
            bundle=_proximal.init(x, _proximal.default_size(x)) if bundles else None,
        )

    def _choose(self, memory: Memory, view: View) -> Choice:
        memory, restarts = _next_phase(memory, view)
        choice = _gradient_step(memory, view, restarts)
        if memory.bundle is None:
            return choice
        bundling, point = memory.phase == BUNDLE, _tree.where(restarts, view.best, view.here)
        best, count, setting = view.best.value, view.updates, view.setting
        bundle = _control.update_if(
            bundling,
            lambda old: _proximal.step(old, point, best, count, restarts, setting),
            memory.bundle,
        )
        own = (bundle.center, bundle.candidate, bundle.control.t)
        origin, z, alpha = _tree.where(bundling, own, choice[:3])
        return Choice(origin, z, alpha, choice.memory._replace(bundle=bundle), bundle.lower)


def _next_phase(memory: Memory, view: View) -> tuple[Memory, Array]:
    """Move on if this phase is spent. Also whether to restart from the best point."""
    here, best, phase, age = view.here, view.best.value, memory.phase, memory.age + 1
    spectral, level = phase <= PLAIN, phase == LEVEL
    progress, slow, stalled = _schedule.review_spectral(memory.progress, best, here.gap, age)
    slow, stalled = slow & spectral, stalled & spectral
    watch, kinked, bundled = _watch_for_kinks(memory, view)

    # Across kinks, changes of slope say nothing of the scales. The slopes that a bundle saw do.
    slopes = None if memory.bundle is None else memory.bundle.slopes
    scaling, rescaled = _control.where_needed(
        slow & (bundled | ~kinked),
        lambda: _jacobi.review(memory.scaling, view.setting.domain, stalled, slopes, bundled),
        (memory.scaling, jnp.array(False)),
    )
    # Level steps are no cure for a smooth objective that is badly scaled.
    stays_spectral = rescaled | (phase == PLAIN) & scaling.changed & ~kinked & ~bundled
    following = jnp.where(spectral & ~stays_spectral, phase + 1, AFFINE)

    target, missed, strayed = _level.review(memory.target, best, here.value == jnp.inf)
    # Spectral steps get another turn once they had promised more than the target does.
    least = jnp.maximum(10 * memory.progress.gain, jnp.finfo(best.dtype).eps * abs(best))
    turns = stalled | rescaled | (level & missed & (target.depth <= least))

    if watch is not None and memory.bundle is not None:
        wanted = (spectral & kinked) | (stalled & ~rescaled)
        begins = wanted & (view.updates >= watch.due) & ~view.lost
        ends, watch = _schedule.review_bundle(watch, memory.bundle, phase == BUNDLE, view)
        turns, following = turns | begins | ends, jnp.where(begins, BUNDLE, following)
    if watch is not None:
        watch = _tree.where(turns, _schedule.first_watch(best)._replace(due=watch.due), watch)

    opening = _level.reopen(memory.target, best, progress.last_gap)
    waiting = _tree.where(turns & (following == LEVEL), opening, memory.target)
    memory = memory._replace(
        phase=jnp.where(turns, following, phase),
        age=jnp.where(turns, 0, age),
        scaling=scaling,
        progress=_tree.where(spectral, progress, memory.progress._replace(record=best)),
        target=_tree.where(level, target, waiting),
        watch=watch,
    )
    return memory, view.first | turns | (level & strayed)


def _watch_for_kinks(memory: Memory, view: View) -> tuple[_schedule.Watch | None, Array, Array]:
    """The watch after this step, whether it has seen kinks, and whether a bundle has had a turn."""
    if memory.watch is None:
        return None, jnp.array(False), jnp.array(False)
    bundling, gap = memory.phase == BUNDLE, view.here.gap
    if memory.bundle is not None:
        gap = jnp.where(bundling, view.best.value - memory.bundle.floor, gap)
    sign = _schedule.shows_kink(memory.origin, view.here) & ~memory.curved
    watch = _schedule.count(memory.watch, bundling | sign, gap)
    return watch, _schedule.has_seen_kinks(watch), watch.due > 0


def _gradient_step(memory: Memory, view: View, restarts: Array) -> Choice:
    """A spectral step or a level step, as the phase has it."""
    setting, scales = view.setting, memory.scaling.scales
    affine, level = (memory.phase == AFFINE) & ~view.lost, memory.phase == LEVEL
    accepted = level | _spectral.accepts(memory.search, view.here.value)
    kept = _tree.where(accepted, view.here[:3], memory.origin[:3])
    x, g, value = _tree.where(restarts, view.best[:3], kept)
    metric, g = _affine.metric_and_slope(x, g, scales, affine, memory.age, setting)
    secant = Secant(memory.origin, Origin(x, g, value, metric), restarts, view.first)

    alpha, direction, search, sy = _spectral.step(
        memory.search, secant, scales, view.updates, setting.radius, accepted, affine
    )
    alpha, direction, curved = _barrier.improve(
        setting.domain, secant, alpha, direction, accepted & affine
    )
    alpha, direction, target = _control.where_needed(
        level,
        lambda: _level.step(memory.target, secant, scales, setting),
        (alpha, direction, memory.target),
    )
    y = view.or_rescue(_tree.add_scaled(x, -alpha / BETA, direction))
    z = setting.domain.retract_in_metric(y, metric, ~affine)
    scaling = _jacobi.observe(memory.scaling, secant, jnp.where(memory.phase <= PLAIN, sy, 0))
    memory = memory._replace(
        origin=secant.end, scaling=scaling, search=search, target=target, curved=curved
    )
    return Choice(x, z, alpha / BETA, memory)


def auto() -> Method:
    """The default method, with nothing to tune. It needs an exact oracle.

    It takes spectral projected gradient steps while the objective is smooth, and the steps of
    `bundle` once it meets kinks. If there are more kinks than a bundle can hold, it turns to
    subgradient level steps. Each step glides 0.9 of the way to a projected point, and one that
    meets an overflow or NaN is taken back. An unbounded set needs no ``radius``. The paper's
    theorems do not cover it, so ``Result.bound`` is infinite: ``Result.gap`` certifies the answer.

    Examples:
        >>> import sgm_jax as sgm
        >>> result = sgm.solve(sgm.problems.ellipse(), auto(), tol=1e-9)
        >>> print(f"{result.value:.9f}", result.steps < 100)
        -10.000000000 True
    """
    return Auto()
