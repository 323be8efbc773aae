"""Updates that are still interior after ``optax.apply_updates`` has rounded ``params + updates``.

The plain ``target - x`` is not: from 1 towards 1e-9, float32 stores exactly 0.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from sgm_jax._util import _tree
from sgm_jax._util._tree import PyTree
from sgm_jax.sets import ConvexSet


def land(domain: ConvexSet, x: PyTree, target: PyTree, moves: Array, beta: Array) -> PyTree:
    """The update that takes ``x`` to ``target`` if ``moves``, in the dtypes of ``x``.

    Otherwise it is zero, except that gliding steps a little way off the boundary: a run that
    starts where the gradient is not finite would never move.
    """
    glides = (beta > 0) & (beta < 1)
    share = jnp.where(_stranded(domain, x, moves, beta), max(_tree.eps(x) ** 0.5, 1e-6), 0)
    resting = _tree.add_scaled(x, share, _tree.sub(domain.interior_point(x), x))
    target = _tree.where(moves, target, resting)
    update = jax.tree.map(_up_to, x, target)
    if domain.entrywise_bounds(x) is not None:  # Each entry lands between two interior ones.
        return update

    def lands_inside(update: PyTree) -> Array:
        return domain.is_interior(jax.tree.map(_stored, x, update))

    def shorten() -> PyTree:
        halfway = domain.nudge(_tree.add_scaled(x, 0.5, _tree.sub(target, x)))
        shorter = jax.tree.map(_up_to, x, halfway)
        last_resort = _tree.where(domain.is_interior(x), jax.tree.map(jnp.zeros_like, x), update)
        return _tree.where(lands_inside(shorter), shorter, last_resort)

    return lax.cond(lands_inside(update) | ~glides, lambda: update, shorten)


def glide_in_box(box: ConvexSet, x: PyTree, u: PyTree, moves: Array, beta: Array) -> PyTree:
    """What `land` makes of a gliding step with ``beta < 1``, in a third of the arithmetic.

    It aims at the box that `nudge` clips to, a float or two smaller. A factor below 1 takes back
    more than the subtraction can round up, so the step ends between two interior points.
    """
    acts = moves | _stranded(box, x, moves, beta)

    def corner(end: float) -> PyTree:
        return box.nudge(jax.tree.map(lambda leaf: jnp.full_like(leaf, end), x))

    def part_way(x: Array, u: Array, lower: Array, upper: Array) -> Array:
        factor = jnp.minimum(beta.astype(x.dtype), _below_one(x.dtype))
        down, up = lower - x, upper - x
        step = jnp.where(moves, factor * _clip(u, down, up), 0)
        return jnp.where(acts, _clip(step, down, up), 0)  # Only an entry not yet inside is cut.

    return jax.tree.map(part_way, x, u, corner(-jnp.inf), corner(jnp.inf))


def _stranded(domain: ConvexSet, x: PyTree, moves: Array, beta: Array) -> Array:
    """Whether gliding is stuck on the boundary. A step that moves does not pay for the test."""
    glides = (beta > 0) & (beta < 1)
    return lax.cond(moves | ~glides, lambda: False, lambda: ~domain.is_interior(x))


def _clip(value: Array, lower: Array, upper: Array) -> Array:
    """Two instructions on CPU, where ``jnp.clip`` spends more on NaN."""
    value = jnp.where(value > lower, value, lower)
    return jnp.where(value < upper, value, upper)


def promote(new: PyTree, old: PyTree) -> PyTree:
    """``new`` in dtypes no narrower than those of ``old``, as ``optax.apply_if_finite`` needs."""
    return jax.tree.map(lambda a, b: a.astype(jnp.result_type(a, b)), new, old)


def _below_one(dtype: jnp.dtype) -> float:
    return 1 - float(jnp.finfo(dtype).epsneg)


def _up_to(x: Array, target: Array) -> Array:
    """``target - x``, rounded so that adding it to ``x`` does not pass ``target``."""
    if jnp.iscomplexobj(x):
        return lax.complex(_up_to(x.real, target.real), _up_to(x.imag, target.imag))
    dtype = x.dtype
    x, target = _tree.widen(x), rounded(target, dtype)
    step = rounded(target - x, dtype)
    passes = jnp.where(step > 0, x + step > target, x + step < target)
    return jnp.where(passes, rounded(step * _below_one(dtype), dtype), step).astype(dtype)


def _stored(x: Array, update: Array) -> Array:
    return rounded(_tree.widen(x) + _tree.widen(update), x.dtype).astype(x.dtype)


def rounded(value: Array, dtype: jnp.dtype) -> Array:
    """``value`` in at least float32, with the digits of ``dtype``. XLA may skip a mere cast."""
    value = _tree.widen(value)
    if value.dtype == dtype:
        return value
    return lax.reduce_precision(value, exponent_bits=8, mantissa_bits=jnp.finfo(dtype).nmant)
