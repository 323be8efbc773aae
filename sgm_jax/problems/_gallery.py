"""Applied problems on the user's own arrays.

Each keeps its data in a dict of ``args`` under the factory's argument names. `solve_batch` may
replace any of them with raw data, so each objective does its own normalizing.
"""

import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import xlogy

from sgm_jax import _checks, sets
from sgm_jax._problem import Problem
from sgm_jax.problems import _arrays

_Data = dict[str, Array]

# Accelerators would otherwise multiply float32 with ten bits, and the certificate would notice.
_matmul = functools.partial(jnp.matmul, precision="highest")


def _on_simplex(fun: Any, size: int, like: Array, **args: Array) -> Problem:
    return Problem(fun, sets.Simplex(), np.full(size, 1 / size, like.dtype), args=args)


def _mean_log_loss(p: Array, weights: Array) -> Array:
    """``-sum(w log p) / sum(w)``. A row with no weight adds nothing, even where its p is 0."""
    weights = weights.astype(p.dtype)
    # Weights that reach us through a batch are unchecked: a negative one fails its own trial.
    total = jnp.sum(jnp.where(weights >= 0, weights, jnp.nan))
    return -jnp.sum(weights * jnp.log(jnp.where(weights > 0, p, 1))) / total


def _weights_or_ones(weights: Any, rows_name: str, rows: Array) -> Array:
    weights = np.ones(len(rows)) if weights is None else weights
    return _arrays.row_weights("weights", weights, rows_name, rows)


def _mixture(x: Array, args: _Data) -> Array:
    return _mean_log_loss(_matmul(args["likelihoods"], x), args["weights"])


def mixture_weights(likelihoods: Any, weights: Any = None) -> Problem:
    """The maximum-likelihood proportions of a mixture whose components are known.

    Minimizes ``-sum(w * log(likelihoods @ x)) / sum(w)`` over the simplex.

    Args:
        likelihoods: Shape (observations, components): each component's density at each
            observation. Scaling a row changes the value by a constant, and ``x`` not at all.
        weights: ``w``, how often each observation was made. By default once.

    Example:
        >>> import sgm_jax as sgm
        >>> problem = mixture_weights([[0.9, 0.1], [0.1, 0.9]], weights=[7, 3])
        >>> print(sgm.solve(problem).x.round(3))
        [0.75 0.25]
    """
    layout, fix = "a matrix of shape (observations, components)", ". Pass densities, not their logs"
    matrix = _arrays.nonnegative("likelihoods", likelihoods, 2, layout, fix)
    weights = _weights_or_ones(weights, "likelihoods", matrix)
    return _on_simplex(_mixture, matrix.shape[1], matrix, likelihoods=matrix, weights=weights)


def _poisson(x: Array, args: _Data) -> Array:
    kernel = args["kernel"]
    sensitivity = _matmul(jnp.ones(len(kernel), kernel.dtype), kernel)
    source = x / jnp.where(sensitivity > 0, sensitivity, 1)
    return _mean_log_loss(_matmul(kernel, source), args["counts"])


def poisson_deconvolution(kernel: Any, counts: Any) -> Problem:
    """The maximum-likelihood ``source >= 0`` behind ``counts ~ Poisson(kernel @ source)``.

    At the maximum, the expected and observed counts have one total. So the unknown ``x`` is the
    share of the counts that each source explains, a point of the simplex, and

        ``source = counts.sum() * x / kernel.sum(0)``.

    Minimizes ``-sum(counts * log(kernel @ (x / kernel.sum(0)))) / sum(counts)``.

    Args:
        kernel: Shape (bins, sources): the mean count in each bin from one unit of each source.
            Columns need not sum to 1. A column of zeros cannot be estimated, and gets no share.
        counts: Shape (bins,).

    Example:
        >>> import sgm_jax as sgm
        >>> kernel, counts = np.array([[1.0, 0.1], [0.2, 0.4]]), np.array([32, 14])
        >>> x = sgm.solve(poisson_deconvolution(kernel, counts)).x
        >>> print((counts.sum() * x / kernel.sum(0)).round(1))
        [30. 20.]
    """
    kernel = _arrays.nonnegative("kernel", kernel, 2, "a matrix of shape (bins, sources)")
    counts = _arrays.row_weights("counts", counts, "kernel", kernel)
    return _on_simplex(_poisson, kernel.shape[1], kernel, kernel=kernel, counts=counts)


def _portfolio(x: Array, args: _Data) -> Array:
    return _mean_log_loss(_matmul(args["returns"], x), args["weights"])


def log_optimal_portfolio(returns: Any, weights: Any = None) -> Problem:
    """The constantly rebalanced, long-only portfolio whose wealth grows fastest.

    Minimizes ``-sum(w * log(returns @ x)) / sum(w)`` over the simplex: minus the mean growth of
    log wealth in a period.

    Args:
        returns: Shape (periods, assets): gross returns, so 1.02 for a gain of 2%, and 0 for ruin.
        weights: ``w``, the probability or count of each period or scenario. By default equal.

    Example:
        Kelly's bet: cash, or double or nothing with a 60% chance.

        >>> import sgm_jax as sgm
        >>> print(sgm.solve(log_optimal_portfolio([[1, 2], [1, 0]], [0.6, 0.4])).x.round(3))
        [0.8 0.2]
    """
    layout, fix = "a matrix of shape (periods, assets)", ". Add 1 to net returns: 0.98 is a 2% loss"
    returns = _arrays.nonnegative("returns", returns, 2, layout, fix)
    weights = _weights_or_ones(weights, "returns", returns)
    return _on_simplex(_portfolio, returns.shape[1], returns, returns=returns, weights=weights)


def _d_optimal(x: Array, args: _Data) -> Array:
    features = args["features"]
    factor = jnp.linalg.cholesky(_matmul(features.T, x[:, None] * features))
    value = -2 * jnp.sum(jnp.log(jnp.diagonal(factor)))
    return jnp.where(jnp.isnan(value), jnp.inf, value)


def d_optimal_design(features: Any) -> Problem:
    """The share of a budget to spend on each experiment, for the smallest confidence ellipsoid.

    Minimizes ``-log det(features.T @ diag(x) @ features)`` over the simplex.

    Args:
        features: Shape (experiments, parameters), with independent columns. They need no scaling:
            the problem keeps an orthogonal basis of them that has the same objective.

    Example:
        A line is best measured at its ends.

        >>> import sgm_jax as sgm
        >>> print(sgm.solve(d_optimal_design([[1, -1], [1, 0], [1, 1]])).x.round(3))
        [0.5 0.  0.5]
    """
    features = _arrays.real("features", features, 2, "a matrix of shape (experiments, parameters)")
    rows, columns = features.shape
    traced = _checks.is_traced(features)
    xp: Any = jnp if traced else np
    wide = features if traced else np.asarray(features, np.float64)
    rank = min(rows, columns)
    if not traced:
        size = np.abs(wide).max(0)
        cutoff = 4 * columns * np.finfo(features.dtype).eps
        values = np.linalg.svd(wide / np.where(size > 0, size, 1), compute_uv=False)
        rank = int(np.sum(values > cutoff * values[0]))
    if rank < columns:
        raise ValueError(
            f"features has {columns} columns but rank {rank} in {features.dtype}, so every design "
            "is singular. Drop dependent columns, or add rows."
        )
    # The objective squares the condition number. Any basis of equal volume leaves it unchanged.
    q, r = xp.linalg.qr(wide)
    basis = jnp.asarray(q * xp.exp(xp.mean(xp.log(abs(xp.diagonal(r))))), features.dtype)
    return _on_simplex(_d_optimal, rows, basis, features=basis)


def _channel(x: Array, args: _Data) -> Array:
    channel = args["channel"]
    # An output that no input reaches, or whose probability may underflow, carries nothing.
    reached = jnp.max(channel, 0) > float(jnp.finfo(x.dtype).tiny) ** 0.5
    output = jnp.where(reached, _matmul(x, channel), 1)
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
    return _on_simplex(_channel, len(channel), channel, channel=channel)


def _total_operator(measured: Array) -> Array:
    return _matmul(measured.T, measured.conj()) if measured.ndim == 2 else measured.sum(0)


def _unwhiten(x: Array, measured: Array) -> Array:
    """``G^(-1/2) x G^(-1/2)``, where ``G`` is the sum of the measurement operators."""
    values, vectors = jnp.linalg.eigh(_total_operator(measured))
    root = _matmul(vectors / jnp.sqrt(values)[None], vectors.conj().T)
    return _matmul(root, _matmul(x, root))


def _tomography(x: Array, args: _Data) -> Array:
    measured = args["kets_or_operators"]
    state = _unwhiten(x, measured)
    if measured.ndim == 2:
        p = jnp.sum(_matmul(measured.conj(), state) * measured, 1)
    else:
        p = _matmul(measured.reshape(len(measured), -1), state.T.ravel())
    return _mean_log_loss(p.real, args["counts"])


def _measurements(value: Any) -> Array:
    name = "kets_or_operators"
    layout = "kets of shape (outcomes, d), or operators of shape (outcomes, d, d)"
    measured = _arrays.finite(name, value, (2, 3), layout)
    if measured.ndim == 3 and measured.shape[1] != measured.shape[2]:
        raise ValueError(f"{name} must be {layout}, but has shape {measured.shape}.")
    if _checks.is_traced(measured):
        return measured
    array = np.asarray(measured)
    if array.ndim == 3:
        slack = _arrays.slack(measured) * np.abs(array).max((1, 2))
        skew = np.abs(array - array.conj().swapaxes(1, 2)).max((1, 2))
        bad = (skew > slack) | (np.linalg.eigvalsh(array)[:, 0] < -slack)
        if bad.any():
            raise ValueError(
                f"{name}[{np.argmax(bad)}] is not Hermitian and positive semidefinite. Pass one "
                "projector or POVM element for each outcome, not an observable."
            )
    values = np.linalg.eigvalsh(array.T @ array.conj() if array.ndim == 2 else array.sum(0))
    if values[0] <= 4 * len(values) * np.finfo(array.dtype).eps * values[-1]:
        raise ValueError(
            f"{name} does not span all {len(values)} dimensions, so some states are never "
            "detected. Include the outcomes that had no counts, or work in the subspace measured."
        )
    return measured


def state_tomography(kets_or_operators: Any, counts: Any) -> Problem:
    """The maximum-likelihood quantum state behind measured counts.

    Minimizes ``-sum(counts[k] * log(trace(E[k] @ x))) / sum(counts)`` over density matrices,
    where the operators ``E[k]`` have been rescaled to sum to the identity.

    If yours sum to a multiple of the identity, as complete bases do, ``x`` is the state.
    **Otherwise the state is** ``density_matrix(x, kets_or_operators)``: see `density_matrix`.

    Args:
        kets_or_operators: Kets of shape (outcomes, d), or positive semidefinite operators of shape
            (outcomes, d, d), in proportion to each outcome's exposure. Real ones give a real state.
        counts: Shape (outcomes,).

    Example:
        >>> import sgm_jax as sgm
        >>> s = 0.5**0.5
        >>> problem = state_tomography([[1, 0], [0, 1], [s, s], [s, -s]], [80, 20, 70, 30])
        >>> print(sgm.solve(problem).x.round(3))
        [[0.8 0.2]
         [0.2 0.2]]
    """
    measured = _measurements(kets_or_operators)
    counts = _arrays.row_weights("counts", counts, "kets_or_operators", measured)
    d = measured.shape[1]
    args = {"kets_or_operators": measured, "counts": counts}
    return Problem(_tomography, sets.Spectraplex(), np.eye(d, dtype=measured.dtype) / d, args=args)


def density_matrix(x: Any, kets_or_operators: Any) -> Array:
    """The state that a solution ``x`` of `state_tomography` stands for, or a batch of them.

    Where the operators sum to ``G``, outcome k takes a share ``trace(E[k] @ state) /
    trace(G @ state)`` of the counts. Its log is not concave in the state, but it is in ``x``,
    and the state is ``G^(-1/2) x G^(-1/2)`` scaled to trace 1.

    Example:
        The second detector is twice as efficient as the first.

        >>> import sgm_jax as sgm
        >>> operators = [np.diag([0.5, 0]), np.diag([0, 1])]
        >>> x = sgm.solve(state_tomography(operators, [30, 40])).x
        >>> print(density_matrix(x, operators).diagonal().round(3))
        [0.6 0.4]
    """
    measured, x = _measurements(kets_or_operators), _checks.point("x", x)
    d = measured.shape[1]
    if x.shape[-2:] != (d, d):
        raise ValueError(f"x must hold {d} x {d} matrices, as result.x does; got shape {x.shape}.")

    def one(x: Array) -> Array:
        state = _unwhiten(x, measured)
        return (state + state.conj().T) / (2 * jnp.trace(state).real)

    return jnp.vectorize(one, signature="(d,d)->(d,d)")(x)
