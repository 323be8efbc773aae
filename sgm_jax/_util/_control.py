"""Branches and loops for one trial that stay cheap, and end, when trials are batched."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

Carry = TypeVar("Carry")


@jax.custom_batching.custom_vmap
def anywhere(condition: Array) -> Array:
    """``condition``, or under ``vmap``, whether it holds for any member of the batch."""
    return condition


@anywhere.def_vmap
def _anywhere_in_batch(size: int, batched: list[bool], conditions: Array) -> tuple[Array, bool]:
    return anywhere(conditions.any()), False


def where_needed(condition: Array, compute: Callable[[], Any], otherwise: Any) -> Any:
    """``where(condition, compute(), otherwise)``, at no cost if no trial of a batch needs it."""

    def chosen() -> Any:
        return jax.tree.map(lambda a, b: jnp.where(condition, a, b), compute(), otherwise)

    return lax.cond(anywhere(condition), chosen, lambda: otherwise)


def update_if(condition: Array, update: Callable[[Carry], Carry], carry: Carry) -> Carry:
    """``update(carry)`` if ``condition`` holds, and else ``carry``.

    It is a loop of at most one pass, since a branch would copy ``carry`` even when it is skipped.
    """
    loop = (condition, carry)
    return lax.while_loop(lambda loop: loop[0], lambda loop: (~loop[0], update(loop[1])), loop)[1]


def repeat_while(
    holds: Callable[[Carry], Array],
    body: Callable[[Carry], Carry],
    carry: Carry,
    usually: int = 0,
) -> Carry:
    """``lax.while_loop`` for a test that rounding can tip, and that ``usually`` so many passes end.

    Under vmap that one tests twice: to go on, and to pick the trials that do. If the two round
    differently, it never ends. This one tests once. On an accelerator each test of a loop waits
    for the host, so there the usual passes are counted, and the loop is a rare branch.
    """
    Loop = tuple[Array, Any]

    def turn(loop: Loop) -> Loop:
        carry = body(loop[1])
        return holds(carry), carry

    def to_the_end(loop: Loop) -> Carry:
        return lax.while_loop(lambda loop: loop[0], turn, loop)[1]

    def counted(loop: Loop) -> Carry:
        def masked(_: Array, loop: Loop) -> Loop:
            return jax.tree.map(lambda a, b: jnp.where(loop[0], a, b), turn(loop), loop)

        loop = lax.fori_loop(0, usually, masked, loop, unroll=True) if usually else loop
        return lax.cond(anywhere(loop[0]), to_the_end, lambda loop: loop[1], loop)

    return lax.platform_dependent((holds(carry), carry), cpu=to_the_end, default=counted)
