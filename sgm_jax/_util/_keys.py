"""Keys whose draws do not depend on how trials are batched."""

import jax
import numpy as np
from jax import Array


def batch_invariant(key: Array) -> Array:
    """``key`` if it is of a counter-based kind, and otherwise a Threefry key made from it.

    Under ``vmap`` the ``rbg`` kinds draw a whole batch from its first key, so what a trial draws
    would depend on the others in its tile.
    """
    return key if kind(key).startswith(("threefry", "philox")) else _to_threefry(key)


def stream_numbers(high: Array, with_instances: bool) -> Array:
    """What to fold into a study's key for the starts, the noise and perhaps the problems.

    ``high``, below 2**30, is the upper word of a trial's index. Its lower word is folded in next.
    Stored estimates name trials by their indices, so this may not change between releases.
    """
    return 2 * high + np.array([0, 1, 2**31][: 2 + with_instances], np.uint32)


def kind(key: Array) -> str:
    """The name of the generator behind ``key``."""
    return str(jax.random.key_impl(key))


@jax.jit
def _to_threefry(key: Array) -> Array:
    mixed = jax.random.key(0, impl="threefry2x32")
    for word in jax.random.key_data(key).ravel():
        mixed = jax.random.fold_in(mixed, word)
    return mixed
