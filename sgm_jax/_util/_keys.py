"""Keys whose draws do not depend on how trials are batched."""

import jax
from jax import Array


def batch_invariant(key: Array) -> Array:
    """``key`` if it is of a counter-based kind, and otherwise a Threefry key made from it.

    Under ``vmap`` the ``rbg`` kinds draw a whole batch from its first key, so what a trial draws
    would depend on the others in its tile.
    """
    return key if kind(key).startswith(("threefry", "philox")) else _to_threefry(key)


def kind(key: Array) -> str:
    """The name of the generator behind ``key``."""
    return str(jax.random.key_impl(key))


@jax.jit
def _to_threefry(key: Array) -> Array:
    mixed = jax.random.key(0, impl="threefry2x32")
    for word in jax.random.key_data(key).ravel():
        mixed = jax.random.fold_in(mixed, word)
    return mixed
