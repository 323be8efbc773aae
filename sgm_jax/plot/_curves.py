"""Curves with bands: error against steps, and rates against a parameter."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from sgm_jax._estimate import Rate
from sgm_jax._result import Result
from sgm_jax.plot import _canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def convergence(
    result: Result,
    f_star: Any = None,
    *,
    band: tuple[float, float] = (0.1, 0.9),
    gap: bool = True,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw the error of the best point against steps, and its certified gap as a dashed line.

    For a batch, each is the median over trials, and the first has a band of quantiles. A trial
    that stopped or failed stays in the batch with its last value. A cross ends the curve if all
    trials failed. Errors too small for the dtype are drawn at its resolution.

    Args:
        result: From `solve` or `solve_batch`, with ``history=``. Under a stochastic oracle the
            error is that of the current iterate, and there is no gap.
        f_star: The optimal value: one number, or one for each trial. Without it, only the gap
            is drawn.
        band: The two quantiles that bound the band.
        gap: Whether to draw the gap.
        ax: The axes to draw on. By default those of a new figure.
        **style: Properties of the line, such as ``label`` and ``color``.
    """
    result = _canvas.as_batch(result)
    history = _canvas.history_of(result)
    if np.shape(band) != (2,) or not 0 <= band[0] <= 0.5 <= band[1] <= 1:
        raise ValueError(f"band must be quantiles around the median, as (0.1, 0.9); got {band!r}.")
    values = np.where(np.isnan(history.best), history.value, history.best)
    curves = {}
    if f_star is not None:
        curves["error"] = _errors(values, f_star)
    if gap and np.isfinite(history.gap).any():
        curves["certified gap"] = np.asarray(history.gap)
    if not curves:
        raise ValueError("There is no gap to draw, so pass f_star=, the optimal value.")

    ax = _canvas.axes(ax)
    ax.set_yscale("log")
    style = _canvas.series(ax, style)
    rows = np.searchsorted(history.step[0], result.steps.max()) + 1
    steps = history.step[0, :rows]
    color, label = style["color"], style.get("label")
    (name, first), *others = ((k, _resolved(v, values)[:, :rows]) for k, v in curves.items())
    low, median, high = _quantiles(first, (band[0], 0.5, band[1]))
    defaults: dict[str, Any] = {"label": name, "linestyle": "-" if name == "error" else "--"}
    ax.plot(steps, median, **defaults | style)
    if len(first) > 1:
        ax.fill_between(steps, low, high, color=color, alpha=0.2, linewidth=0)
    if not result.alive.any():
        ax.plot(steps[-1], median[-1], "X", color=color, markersize=8, zorder=3)
    for name, curve in others:
        line = {"label": f"{label}: gap" if label else name, "color": color, "linewidth": 1}
        ax.plot(steps, _quantiles(curve, 0.5), "--", **line)
    ax.set(xlabel="step", ylabel="$f - f^*$")
    if ax.get_xscale() == "linear":
        ax.locator_params(axis="x", integer=True)
    ax.grid(alpha=0.25)
    _canvas.legend(ax)
    return ax


def _errors(values: np.ndarray, f_star: Any) -> np.ndarray:
    optimum = np.asarray(f_star)
    if optimum.dtype.kind not in "iuf" or not np.isfinite(optimum).all():
        raise ValueError(f"f_star must be finite numbers, such as problem.f_star; got {f_star!r}.")
    if optimum.shape not in ((), (len(values),)):
        raise ValueError(
            f"f_star must be one number, or one for each of the {len(values)} trials, but has "
            f"shape {optimum.shape}."
        )
    optimum = optimum.reshape(-1, 1)
    errors = values - optimum
    # A logarithmic axis would pass these off as perfect answers.
    slack = max(1e-6, 100 * float(np.finfo(values.dtype).eps))
    if np.any(errors < -slack * (1 + abs(optimum))):
        warnings.warn(
            f"f_star is not the optimal value: a trial went {-np.nanmin(errors):.3g} below it. "
            "Correct it, or leave it out to draw the certified gap alone.",
            stacklevel=3,
        )
    return errors


def _resolved(errors: np.ndarray, values: np.ndarray) -> np.ndarray:
    """``errors``, all positive: none below the rounding of ``values``, and infinite if unknown."""
    eps = np.finfo(values.dtype).eps
    errors = np.maximum(errors, eps * abs(values))
    errors = np.where(np.isnan(errors), np.inf, errors)
    return np.where(errors > 0, errors, np.min(errors, where=errors > 0, initial=eps))


def _quantiles(curves: np.ndarray, levels: float | tuple[float, ...]) -> np.ndarray:
    # Order statistics, since interpolating next to an infinite error gives NaN.
    return np.quantile(curves, levels, axis=0, method="inverted_cdf")


def rates(
    values: Iterable[Any], rates: Iterable[Rate], *, ax: Axes | None = None, **style: Any
) -> Axes:
    """Draw rates, in per cent with their exact 95% intervals, over a swept parameter.

    Args:
        values: The parameter's values: numbers, or names.
        rates: A `Rate` for each: the ``success`` or the ``survival`` of an `Estimate`.
        ax: The axes to draw on. By default those of a new figure.
        **style: Properties of the line, such as ``label`` and ``color``.
    """
    rates = list(rates) if isinstance(rates, Iterable) else []
    if not rates or not all(isinstance(rate, Rate) for rate in rates):
        raise TypeError(
            "rates must be a list of sgm.Rate, such as [e.success for e in estimates] or "
            "[e.survival for e in estimates]."
        )
    swept = np.array(list(values) if isinstance(values, Iterable) else values)
    if swept.shape != (len(rates),):
        raise ValueError(
            f"values must have one entry for each of the {len(rates)} rates, but has shape "
            f"{swept.shape}."
        )
    named = swept.dtype.kind not in "iuf"
    order = np.arange(len(rates)) if named else np.argsort(swept)
    x = swept.astype(str) if named else swept[order]
    low, rate, high = 100 * np.array([(r.low, r.rate, r.high) for r in rates])[order].T

    ax = _canvas.axes(ax)
    style = _canvas.series(ax, style, marker="o", markersize=4, linestyle="none" if named else "-")
    ax.plot(x, rate, **style)
    ax.errorbar(x, rate, (rate - low, high - rate), fmt="none", ecolor=style["color"], capsize=3)
    ax.set_ylabel("rate, %")
    ax.grid(alpha=0.25)
    _canvas.legend(ax)
    return ax
