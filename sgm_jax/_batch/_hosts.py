"""The one exchange between the processes of a ``jax.distributed`` job."""

import numpy as np
from jax.experimental import multihost_utils


def total(counts: np.ndarray) -> np.ndarray:
    """The sum over all processes of ``counts``, each of which fits 32 bits."""
    return multihost_utils.process_allgather(counts.astype(np.int32)).sum(0, dtype=np.int64)
