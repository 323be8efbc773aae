"""Quantum state tomography."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from sgm_jax import sets
from sgm_jax._objective._problem import Problem
from sgm_jax._util import _checks
from sgm_jax.problems import _arrays
from sgm_jax.problems._shared import Data, matmul, mean_log_loss


def _tomography(x: Array, args: Data) -> Array:
    measured = args["measurements"].astype(x.dtype)
    if measured.ndim == 2:
        p = jnp.sum(matmul(measured.conj(), x) * measured, 1)
    else:
        p = matmul(measured.reshape(len(measured), -1), x.T.ravel())
    return mean_log_loss(p.real, args["counts"])


def _check_operators(operators: Array) -> None:
    array = np.asarray(operators)
    slack = _arrays.slack(operators) * np.abs(array).max((1, 2))
    skew = np.abs(array - array.conj().mT).max((1, 2))
    bad = (skew > slack) | (np.linalg.eigvalsh(array)[:, 0] < -slack)
    if bad.any():
        raise ValueError(
            f"measurements[{np.argmax(bad)}] is not Hermitian and positive semidefinite. Pass one "
            "projector or POVM element for each outcome, not an observable."
        )


def state_tomography(measurements: Any, counts: Any) -> Problem:
    """The maximum-likelihood quantum state behind measured counts.

    Minimizes ``-sum(counts[k] * log(trace(E[k] @ x))) / sum(counts)`` over density matrices ``x``.
    For a ket, the trace is ``ket.conj() @ x @ ket``.

    That is the likelihood if the operators of all outcomes that could have occurred sum to a
    multiple of the identity, as whole bases do. Outcomes that did not occur may be left out. If
    some could not be detected, whiten the operators first, as docs/problems.md shows.

    Args:
        measurements: Kets of shape (outcomes, d), or positive semidefinite operators ``E`` of
            shape (outcomes, d, d). Real ones give a real state.
        counts: Shape (outcomes,).

    Example:
        >>> import sgm_jax as sgm
        >>> s = 0.5**0.5
        >>> problem = state_tomography([[1, 0], [0, 1], [s, s], [s, -s]], [80, 20, 70, 30])
        >>> print(sgm.solve(problem).x.round(3))
        [[0.8 0.2]
         [0.2 0.2]]
    """
    layout = "kets of shape (outcomes, d), or operators of shape (outcomes, d, d)"
    measured = _arrays.finite("measurements", measurements, (2, 3), layout)
    d = measured.shape[1]
    if measured.shape[-1] != d:
        raise ValueError(f"measurements must be {layout}, but has shape {measured.shape}.")
    if measured.ndim == 3 and not _checks.is_traced(measured):
        _check_operators(measured)
    counts = _arrays.row_weights("counts", counts, "measurements", measured)
    args = {"measurements": measured, "counts": counts}
    return Problem(_tomography, sets.Spectraplex(), np.eye(d, dtype=measured.dtype) / d, args=args)
