"""The precision of matrix products."""

import contextlib

import jax


def full_precision() -> contextlib.AbstractContextManager[None]:
    """A block whose matrix products use every bit, unless the user has chosen a precision.

    Accelerators would otherwise multiply float32 with ten bits, and the certificate would notice.
    """
    if jax.default_matmul_precision.value is not None:
        return contextlib.nullcontext()
    return jax.default_matmul_precision("highest")
