"""The projection on a simplex, by Michelot's fixed point.

The projection is ``max(y - t, 0)``, for the threshold ``t`` that gives it the right sum. Michelot's
method is Newton's on that threshold, from below. It ends after a few passes, and is far faster
than a sort.
"""

import jax.numpy as jnp
from jax import Array, lax

from sgm_jax._util import _control, _tree
from sgm_jax.sets._derivative import in_plane, with_tangent


def project_vector(y: Array, total: Array, slack: float = 0.0) -> Array:
    """The nearest ``z >= 0`` with ``sum(z) = total``. A sum right to a relative ``slack`` stays."""
    return with_tangent(lambda total, y: _project(y, total, slack), _project_tangent, total, y)


def _project(y: Array, total: Array, slack: float) -> Array:
    # A far point is shifted to the set, or the total would be lost in its rounding. A near one
    # is not, so its small entries keep their digits.
    top = jnp.max(y)
    shift = jnp.where(abs(top) > 2 * total, top, 0)
    y, top = y - shift, top - shift
    # Rounding in a long sum must not lift the threshold over every entry.
    highest = top - _tree.eps(y) * abs(top)

    def raise_threshold(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        old, before, _ = carry
        new, count = _pass(y, old, total)
        # An entry within rounding of the threshold may drop out, and changes nothing.
        matters = (before == jnp.inf) | ((new - old) * count > 4 * _tree.eps(y) * total)
        new = _snap(jnp.minimum(new, highest), 0, slack * total / count)
        return new, count, (count < before) & matters

    def from_afar() -> tuple[Array, Array]:
        return top - total, jnp.full_like(top, jnp.inf)

    def with_head_start() -> tuple[Array, Array]:
        guess = top + jnp.fmin(_counted_passes(y, total), -_tree.eps(y) * abs(top))
        new, count = _pass(y, guess, total)
        return new, count

    first, count = lax.platform_dependent(cpu=from_afar, default=with_head_start)
    start = (first, count, top == top)
    threshold = _control.repeat_while(lambda c: c[2], raise_threshold, start, usually=1)[0]
    z = jnp.maximum(y - threshold, 0)
    return jnp.where(total == 0, 0, z * _snap(total / jnp.sum(z), 1, slack))


def _project_tangent(total: Array, y: Array, z: Array, d_total: Array, d_y: Array) -> Array:
    kept = support(y, z).astype(y.dtype)
    return in_plane(kept * d_y, kept, d_total)


def project_in_metric(y: Array, metric: Array, total: Array) -> Array:
    """As `project_vector`, in a diagonal metric: ``max(y - t * metric, 0)``.

    Only the choice of the positive entries needs the loop, so autodiff gives the exact derivative.
    """
    metric = metric.astype(y.dtype)
    fixed_y, fixed_metric, fixed_total = lax.stop_gradient((y, metric, total))
    levels = fixed_y / fixed_metric

    def above(threshold: Array) -> Array:
        return levels >= jnp.minimum(threshold, jnp.max(levels))

    def raise_threshold(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        old, kept = carry[0], above(carry[0])
        excess = jnp.sum(jnp.where(kept, fixed_y, 0)) - fixed_total
        new = jnp.maximum(excess / jnp.sum(jnp.where(kept, fixed_metric, 0)), old)
        return new, (new > old) & jnp.any(kept & ~above(new))

    start = (jnp.max((fixed_y - fixed_total) / fixed_metric), jnp.array(True))
    kept = above(_control.repeat_while(lambda carry: carry[1], raise_threshold, start)[0])
    shares = jnp.where(kept, metric, 0) / jnp.sum(jnp.where(kept, metric, 0))
    z = jnp.where(kept, y, 0)
    for _ in range(2):  # The second pass makes up for the rounding of a far point.
        z = z - shares * (jnp.sum(z) - total)
    return jnp.maximum(z, 0)


def support(y: Array, z: Array) -> Array:
    """The positive entries of the projection ``z`` of ``y``. For a total of 0, those next to be."""
    return (z > 0) | (y == jnp.max(y))


def _pass(y: Array, threshold: Array, total: Array) -> tuple[Array, Array]:
    """The threshold that would be right for the entries above this one, and their number."""
    active = y > threshold
    count = jnp.sum(jnp.where(active, jnp.ones_like(y), 0))
    return (jnp.sum(jnp.where(active, y, 0)) - total) / count, count


def _counted_passes(y: Array, total: Array) -> Array:
    """The threshold less the largest entry, as a rule. With no tests, it is one GPU kernel."""
    below, passes = y - jnp.max(y), min(y.size, 14)
    return lax.fori_loop(0, passes, lambda _, t: _pass(below, t, total)[0], -total, unroll=True)


def _snap(value: Array, target: float, within: Array | float) -> Array:
    return jnp.where(abs(value - target) <= within, target, value)
