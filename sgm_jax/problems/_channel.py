"""The capacity of a channel."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import xlogy

from sgm_jax._objective._problem import Problem
from sgm_jax._util import _checks
from sgm_jax.problems import _arrays
from sgm_jax.problems._shared import Data, matmul, on_simplex


def _channel(x: Array, args: Data) -> Array:
    channel = args["channel"]
    # An output that no input reaches, or whose probability may underflow, carries nothing.
    reached = jnp.max(channel, 0) > float(jnp.finfo(x.dtype).tiny) ** 0.5
    output = jnp.where(reached, matmul(x, channel), 1)
    noise = -jnp.sum(channel * jnp.log(jnp.where(channel > 0, channel, 1)), 1)
    return (jnp.sum(xlogy(output, output)) + jnp.sum(x * noise)) / math.log(2)


def channel_capacity(channel: Any) -> Problem:
    """The input law that carries the most information through a discrete memoryless channel.

    Minimizes minus the mutual information over the simplex, so the capacity is ``-value`` bits.

    Args:
        channel: Shape (inputs, outputs): the probability of each output given each input.

    Example:
        >>> import sgm_jax as sgm
        >>> erasure = [[0.7, 0.3, 0], [0, 0.3, 0.7]]
        >>> print(f"{-sgm.solve(channel_capacity(erasure)).value:.6f} bits")
        0.700000 bits
    """
    channel = _arrays.nonnegative("channel", channel, 2, "a matrix of shape (inputs, outputs)")
    if not _checks.is_traced(channel):
        sums = np.asarray(channel, np.float64).sum(1)
        row = np.argmax(abs(sums - 1))
        if abs(sums[row] - 1) > _arrays.slack(channel):
            raise ValueError(
                f"Each row of channel must sum to 1, but row {row} sums to {sums[row]:g}. Divide "
                "the rows by their sums, or transpose it if its columns are the inputs."
            )
    return on_simplex(_channel, len(channel), channel, channel=channel)
