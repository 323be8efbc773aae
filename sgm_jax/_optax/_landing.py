"""Updates that are still interior after ``optax.apply_updates`` has rounded ``params + updates``.

The plain ``target - x`` is not: from 1 towards 1e-9, float32 stores exactly 0.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from sgm_jax._optax._leaves import clip
from sgm_jax._util import _tree
from sgm_jax._util._control import where_needed
from sgm_jax._util._tree import PyTree
from sgm_jax.sets import ConvexSet, _inward
from sgm_jax.sets._box import inner_bounds


def land(
    domain: ConvexSet, x: PyTree, target: PyTree, moves: Array, beta: Array, pull: bool = False
) -> PyTree:
    """The update that takes ``x`` to ``target`` if ``moves``, in the dtypes of ``x``.

    Otherwise it is zero, except that gliding brings in an ``x`` that is not interior: a run that
    starts where the gradient is not finite would never move. It goes in a little way, or with
    ``pull`` as far as `ConvexSet.pull_inside` does.
    """
    glides = (beta > 0) & (beta < 1)
    target = _tree.where(moves, target, x)
    update = jax.tree.map(_up_to, x, target)

    def lands_inside(update: PyTree) -> Array:
        return domain.is_interior(jax.tree.map(_stored, x, update))

    def come_in() -> PyTree:
        share = _inward.PULL if pull else _inward.start_share(x)
        return jax.tree.map(_up_to, x, _inward.step_inside(domain, domain.project(x), share))

    def stay() -> PyTree:
        return _tree.where(domain.is_interior(x), jax.tree.map(jnp.zeros_like, x), come_in())

    def shorten() -> PyTree:
        halfway = domain.nudge(_tree.add_scaled(x, 0.5, _tree.sub(target, x)))
        shorter = jax.tree.map(_up_to, x, halfway)
        return _tree.where(moves & lands_inside(shorter), shorter, stay())

    if domain.entrywise_bounds(x) is not None:  # Each entry lands between two interior ones.
        return where_needed(glides & ~moves, stay, update)
    return where_needed(glides & ~lands_inside(update), shorten, update)


def glide_between(
    x: Array, u: Array, lower: Array, upper: Array, *, moves: Array, beta: Array, pull: bool
) -> Array:
    """What `land` makes of a gliding step in a box, entry by entry and with no branch.

    It aims at the box that `nudge` clips to, a float or two smaller. A factor below 1 takes back
    more than the subtraction can round up, so the step ends between two interior points.
    """
    floor, ceiling = inner_bounds(lower, upper, _tree.widen(upper) - _tree.widen(lower))
    down, up = floor - x, ceiling - x
    factor = jnp.minimum(beta.astype(x.dtype), _below_one(x.dtype))
    rest: Any = 0
    if pull:
        # `constrain` has checked the gradient, of which an optimizer can still make a NaN.
        moves, rest = moves & (u == u), _inward.pull_between(x, lower, upper) - x
    # Only an entry that is not yet inside is cut a second time.
    step = clip(jnp.where(moves, factor * clip(u, down, up), rest), down, up)
    stranded = (beta > 0) & (beta < 1) & ((x <= lower) | (x >= upper))
    # Where beta is a constant, the compiler drops the side not taken.
    step = jnp.where(beta < 1, step, _up_to(x, clip(x + u, lower, upper)))
    return jnp.where(moves | stranded, step, 0)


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
