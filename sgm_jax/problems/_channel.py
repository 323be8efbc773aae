"""The capacity of a channel."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import xlogy

from sgm_jax._inputs import _sparse
from sgm_jax._objective._problem import Problem
from sgm_jax.problems import _inputs, _matrices, _scaling
from sgm_jax.problems._matrices import entrywise, times
from sgm_jax.problems._shared import Data, on_simplex, prepares


def _surprise(p: Array) -> Array:
    return -p * jnp.log(jnp.where(p > 0, p, 1))


@prepares(channel=lambda matrix, dtype: _scaling.cast(_matrices.as_floats(matrix), dtype))
def _channel(x: Array, args: Data) -> Array:
    channel = args["channel"]
    if _sparse.is_jax(channel):
        likeliest = jax.ops.segment_max(channel.data, channel.indices[:, 1], channel.shape[1])
        noise = times(entrywise(_surprise, channel), jnp.ones(channel.shape[1], channel.dtype))
    else:
        likeliest, noise = jnp.max(channel, 0), jnp.sum(_surprise(channel), 1)
    # An output that no input reaches, or whose probability may underflow, carries nothing.
    reached = likeliest > float(jnp.finfo(x.dtype).tiny) ** 0.5
    output = jnp.where(reached, times(channel, x, transposed=True), 1)
    return (jnp.sum(xlogy(output, output)) + jnp.sum(x * noise)) / math.log(2)


def channel_capacity(channel: Any) -> Problem:
    """The input law that carries the most information through a discrete memoryless channel.

    Minimizes minus the mutual information over the simplex, so the capacity is ``-value`` bits.

    Args:
        channel: Shape (inputs, outputs): the probability of each output given each input.
            It may be sparse.

    Examples:
        >>> import sgm_jax as sgm
        >>> erasure = [[0.7, 0.3, 0], [0, 0.3, 0.7]]
        >>> print(f"{-sgm.solve(channel_capacity(erasure)).value:.6f} bits")
        0.700000 bits
    """
    channel = _inputs.nonnegative("channel", channel, 2, "a matrix of shape (inputs, outputs)")
    if not _inputs.is_traced(channel):
        sums = _matrices.reduce(np.add, channel, _matrices.values(channel).astype(float), 0)
        row = np.argmax(abs(sums - 1))
        if abs(sums[row] - 1) > _inputs.slack(channel):
            raise ValueError(
                f"Each row of channel must sum to 1, but row {row} sums to {sums[row]:g}. Divide "
                "the rows by their sums, or transpose it if its columns are the inputs."
            )
    return on_simplex(_channel, channel, 0, channel=channel)
