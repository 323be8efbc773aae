"""Problems that maximize a mean of logs of linear forms over the simplex."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from sgm_jax._objective._problem import Problem
from sgm_jax.problems import _inputs, _scaling
from sgm_jax.problems._matrices import times
from sgm_jax.problems._shared import Data, mean_log_loss, on_simplex, prepares


def _log_loss(rows: Any, x: Array, weights: Array) -> Array:
    matrix, log_scale = _scaling.split(rows)
    return mean_log_loss(times(matrix, x), weights, log_scale)


@prepares(likelihoods=_scaling.rows, weights=_scaling.weights)
def _mixture(x: Array, args: Data) -> Array:
    return _log_loss(args["likelihoods"], x, args["weights"])


@prepares(likelihoods=_scaling.rows_of_logs, weights=_scaling.weights)
def _mixture_of_logs(x: Array, args: Data) -> Array:
    return _log_loss(_scaling.rows_of_logs(args["likelihoods"], x.dtype), x, args["weights"])


def mixture_weights(likelihoods: Any, weights: Any = None, *, log: bool = False) -> Problem:
    """The maximum-likelihood proportions of a mixture whose components are known.

    Minimizes ``-sum(w * log(likelihoods @ x)) / sum(w)`` over the simplex.

    Args:
        likelihoods: Shape (observations, components): each component's density at each
            observation. Scaling a row changes the value by a constant, and ``x`` not at all.
            It may be sparse.
        weights: ``w``, how often each observation was made. By default once.
        log: Whether ``likelihoods`` holds the logarithms of the densities, here and in
            `solve_batch`. They may be far below what ``exp`` can represent, or ``-inf``.

    Examples:
        >>> import sgm_jax as sgm
        >>> problem = mixture_weights([[0.9, 0.1], [0.1, 0.9]], weights=[7, 3])
        >>> print(sgm.solve(problem).x.round(3))
        [0.75 0.25]
    """
    layout = "a matrix of shape (observations, components)"
    if not isinstance(log, bool | np.bool_):
        raise TypeError(f"log must be True or False, got {log!r}.")
    if log:
        fun, zero = _mixture_of_logs, -np.inf
        matrix = _inputs.logarithms("likelihoods", likelihoods, layout)
    else:
        fun, zero, fix = _mixture, 0, ". Pass densities and not their logs, or set log=True"
        matrix = _inputs.nonnegative("likelihoods", likelihoods, 2, layout, fix)
    weights = _inputs.optional_weights(weights, "likelihoods", matrix, zero)
    return on_simplex(fun, matrix, 1, likelihoods=matrix, weights=weights)


@prepares(kernel=_scaling.kernel, counts=_scaling.weights)
def _poisson(x: Array, args: Data) -> Array:
    matrix, log_scale = _scaling.split(args["kernel"])
    scales = jnp.ones(matrix.shape[0], matrix.dtype) if log_scale is None else jnp.exp(log_scale)
    sensitivity = times(matrix, scales, transposed=True)
    return _log_loss(args["kernel"], x / jnp.where(sensitivity > 0, sensitivity, 1), args["counts"])


def poisson_deconvolution(kernel: Any, counts: Any) -> Problem:
    """The maximum-likelihood ``source >= 0`` behind ``counts ~ Poisson(kernel @ source)``.

    At the maximum, the expected and observed counts have one total. So the unknown ``x`` is the
    share of the counts that each source explains, a point of the simplex, and

        ``source = counts.sum() * x / kernel.sum(0)``.

    Minimizes ``-sum(counts * log(kernel @ (x / kernel.sum(0)))) / sum(counts)``.

    Args:
        kernel: Shape (bins, sources): the mean count in each bin from one unit of each source.
            Columns need not sum to 1. A column of zeros cannot be estimated, and gets no share.
            It may be sparse.
        counts: Shape (bins,).

    Examples:
        >>> import numpy as np
        >>> import sgm_jax as sgm
        >>> kernel, counts = np.array([[1.0, 0.1], [0.2, 0.4]]), np.array([32, 14])
        >>> x = sgm.solve(poisson_deconvolution(kernel, counts)).x
        >>> print((counts.sum() * x / kernel.sum(0)).round(1))
        [30. 20.]
    """
    kernel = _inputs.nonnegative("kernel", kernel, 2, "a matrix of shape (bins, sources)")
    counts = _inputs.row_weights("counts", counts, "kernel", kernel)
    return on_simplex(_poisson, kernel, 1, kernel=kernel, counts=counts)


@prepares(returns=_scaling.rows, weights=_scaling.weights)
def _portfolio(x: Array, args: Data) -> Array:
    return _log_loss(args["returns"], x, args["weights"])


def log_optimal_portfolio(returns: Any, weights: Any = None) -> Problem:
    """The constantly rebalanced, long-only portfolio whose wealth grows fastest.

    Minimizes ``-sum(w * log(returns @ x)) / sum(w)`` over the simplex: minus the mean growth of
    log wealth in a period.

    Args:
        returns: Shape (periods, assets): gross returns, so 1.02 for a gain of 2%, and 0 for ruin.
            It may be sparse.
        weights: ``w``, the probability or count of each period or scenario. By default equal.

    Examples:
        Kelly's bet: cash, or double or nothing with a 60% chance.

        >>> import sgm_jax as sgm
        >>> print(sgm.solve(log_optimal_portfolio([[1, 2], [1, 0]], [0.6, 0.4])).x.round(3))
        [0.8 0.2]
    """
    layout, fix = "a matrix of shape (periods, assets)", ". Add 1 to net returns: 0.98 is a 2% loss"
    returns = _inputs.nonnegative("returns", returns, 2, layout, fix)
    weights = _inputs.optional_weights(weights, "returns", returns)
    return on_simplex(_portfolio, returns, 1, returns=returns, weights=weights)
