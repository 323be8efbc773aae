"""Quantum state tomography."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sgm_jax import sets
from sgm_jax._inputs import _arrays, _data, _sparse
from sgm_jax._inputs._sparse import Entries
from sgm_jax._objective._problem import Problem
from sgm_jax.problems import _inputs, _matrices, _scaling
from sgm_jax.problems._matrices import entrywise, matmul, times
from sgm_jax.problems._shared import Data, mean_log_loss


def _prepare(args: Data, dtype: np.dtype, trials: bool) -> Data:
    measured, counts = args.get("measurements"), args.get("counts")
    if counts is not None:
        args = args | {"counts": _scaling.weights(counts, dtype)}
    if measured is None or isinstance(measured, _scaling.Scaled):
        return args
    measured = _matrices.as_floats(measured)
    if isinstance(measured, Entries) or measured.ndim == 2 + trials:
        return args | {"measurements": _scaling.rows(measured, dtype, span=1 / 8)}
    flat, log_scale = _scaling.split(
        _scaling.rows(measured.reshape(*measured.shape[:-2], -1), dtype)
    )
    measured = flat.reshape(measured.shape)
    scaled = measured if log_scale is None else _scaling.Scaled(measured, log_scale)
    return args | {"measurements": scaled}


@_data.prepared_by(_prepare)
def _tomography(x: Array, args: Data) -> Array:
    measured, log_scale = _scaling.split(args["measurements"])
    measured = entrywise(lambda v: v.astype(x.dtype), measured)
    if measured.ndim == 3:
        p = matmul(measured.reshape(len(measured), -1), x.T.ravel())
        return mean_log_loss(p.real, args["counts"], log_scale)
    if _sparse.is_jax(measured):
        p = _sparse_expectations(measured, x)
    else:
        p = jnp.sum(matmul(measured.conj(), x) * measured, 1)
    return mean_log_loss(p.real, args["counts"], None if log_scale is None else 2 * log_scale)


def _sparse_expectations(kets: Any, x: Array) -> Array:
    """``ket.conj() @ x @ ket`` for each row, summed over one column of ``x`` at a time."""
    bras = entrywise(jnp.conj, kets)

    @jax.checkpoint
    def term(j: Array) -> Array:
        return times(bras, x[:, j]) * times(kets, jax.nn.one_hot(j, len(x), dtype=x.dtype))

    return lax.fori_loop(0, len(x), lambda j, p: p + term(j), jnp.zeros(kets.shape[0], x.dtype))


def _check_operators(operators: np.ndarray) -> None:
    array = np.asarray(operators)
    slack = _inputs.slack(operators) * np.abs(array).max((1, 2))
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
            shape (outcomes, d, d). Real ones give a real state. Kets may be a sparse matrix.
        counts: Shape (outcomes,).

    Examples:
        >>> import sgm_jax as sgm
        >>> s = 0.5**0.5
        >>> problem = state_tomography([[1, 0], [0, 1], [s, s], [s, -s]], [80, 20, 70, 30])
        >>> print(sgm.solve(problem).x.round(3))
        [[0.8 0.2]
         [0.2 0.2]]
    """
    layout = "kets of shape (outcomes, d), or operators of shape (outcomes, d, d)"
    measured = _inputs.finite("measurements", measurements, (2, 3), layout)
    d = measured.shape[1]
    if measured.shape[-1] != d:
        raise ValueError(f"measurements must be {layout}, but has shape {measured.shape}.")
    if measured.ndim == 3 and not _inputs.is_traced(measured):
        _check_operators(measured)
    counts = _inputs.row_weights("counts", counts, "measurements", measured)
    args = {"measurements": measured, "counts": counts}
    x0 = np.eye(d, dtype=_arrays.float_dtype(measured.dtype)) / d
    return Problem(_tomography, sets.Spectraplex(), x0, args=args)
