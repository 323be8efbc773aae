"""Gives a method of a set its exact derivative, in the point and in the set's own numbers.

A projection is found by a loop and guarded against rounding. Neither has a useful derivative, so
each set states the derivative of the answer instead. At a kink it gives that of one adjoining
piece, or a mean of them.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from sgm_jax._inputs._checks import is_traced
from sgm_jax._util._modes import entry_point
from sgm_jax._util._tree import PyTree


def with_tangent(
    method: Callable[[Any, PyTree], PyTree],
    rule: Callable[[Any, PyTree, PyTree, Any, PyTree], PyTree],
    domain: Any,
    y: PyTree,
) -> PyTree:
    """``x = method(domain, y)``, whose tangent is ``rule(domain, y, x, d_domain, d_y)``.

    ``d_domain`` is a copy of the set that holds the tangents in place of its numbers.
    """
    leaves, structure = jax.tree.flatten(domain)
    # The other leaves stay as they are, so that they can still be checked and folded.
    traced = {i: leaf for i, leaf in enumerate(leaves) if isinstance(leaf, jax.core.Tracer)}
    known = [None if i in traced else leaf for i, leaf in enumerate(leaves)]

    def rebuilt(numbers: dict[int, Any], others: list[Any]) -> Any:
        return jax.tree.unflatten(structure, [numbers.get(i, v) for i, v in enumerate(others)])

    @jax.custom_jvp
    def answer(numbers: dict[int, Array], y: PyTree) -> PyTree:
        return method(rebuilt(numbers, known), y)

    @answer.defjvp
    @entry_point  # JAX may call it long after the set's own method has returned.
    def answer_jvp(primals: tuple[Any, PyTree], tangents: tuple[Any, PyTree]) -> tuple[Any, Any]:
        (numbers, y), (moves, d_y) = primals, tangents
        moves = {i: _zero(d) if d.dtype == jax.dtypes.float0 else d for i, d in moves.items()}
        d_domain = rebuilt(moves, list(map(_zero, known)))
        x = answer(numbers, y)
        return x, rule(rebuilt(numbers, known), y, x, d_domain, d_y)

    return answer(*(_staged((traced, y)) if is_traced((traced, y)) else (traced, y)))


# Under jit, a custom_jvp fails on a NumPy array that is being mapped over, unless a jit is between.
_staged = jax.jit(lambda tree: tree)


def _zero(leaf: Any) -> np.ndarray:
    return np.zeros(np.shape(leaf), np.float32)  # The narrowest, so that it widens nothing.


def between(y: Array, lower: ArrayLike, upper: ArrayLike) -> Array:
    """``jnp.clip`` for bounds that are not NaN. On a CPU it takes half the instructions."""
    y = jnp.where(y < lower, lower, y)
    return jnp.where(y > upper, upper, y)


@jax.custom_jvp
def _clip(y: Array, lower: Array, upper: Array) -> Array:
    """``jnp.clip``, whose derivative is also right for equal bounds and for infinite ones."""
    return between(y, lower, upper)


@_clip.defjvp
def _clip_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    (y, lower, upper), (d_y, d_lower, d_upper) = primals, tangents
    from_below = jnp.where(y <= lower, d_lower, jnp.where(y <= upper, d_y, d_upper))
    from_above = jnp.where(y >= upper, d_upper, jnp.where(y >= lower, d_y, d_lower))
    return _clip(y, lower, upper), from_below / 2 + from_above / 2


clip = jax.jit(_clip)


def in_plane(d_y: Array, normal: Array, d_level: Array) -> Array:
    """The tangent of the projection on the plane ``normal . x = level``, for a fixed normal."""
    return d_y - normal * ((jnp.sum(normal * d_y) - d_level) / jnp.sum(normal * normal))
