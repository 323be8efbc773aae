"""Pictures of Monte Carlo studies: an estimate's curves, and a sweep as lines or a heat map."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from sgm_jax._estimate import Estimate, Rate
from sgm_jax._sweep import Sweep
from sgm_jax.plot import _canvas
from sgm_jax.plot._curves import rates

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_RATES = ("survival", "success")
_MOST_WRITTEN_CELLS = 150


def curves(
    estimate: Estimate,
    rate: Literal["survival", "success", "both"] = "both",
    *,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw the shares of trials that are alive, and within ``tol``, after each update.

    Each curve has a band, which is the exact 95% interval at that step.

    Args:
        estimate: From `success_rate` or `sweep`, with ``curves=True``.
        rate: Which curve to draw. With both, that of survival is dashed.
        ax: The axes to draw on. By default those of a new figure.
        **style: Properties of the lines, such as ``label`` and ``color``.
    """
    if not isinstance(estimate, Estimate):
        raise TypeError(
            "estimate must come from sgm.success_rate, or be one cell of a sweep, as in "
            f"sweep[problem, method]; got {type(estimate).__name__}."
        )
    if estimate.curves is None:
        raise ValueError("estimate has no curves. Run it with curves=True.")
    _check_choice("rate", rate, (*_RATES, "both"))
    ax = _canvas.axes(ax)
    style = _canvas.series(ax, style, drawstyle="steps-post")
    label = style.pop("label", None)
    for name in _RATES if rate == "both" else (rate,):
        counts = getattr(estimate.curves, name)
        distinct, places = np.unique(counts, return_inverse=True)
        shares = [Rate(int(count), estimate.survival.trials) for count in distinct]
        low, share, high = 100 * np.array([(r.low, r.rate, r.high) for r in shares])[places].T
        text = f"{label}: {name}" if label and rate == "both" else label or name
        own: dict[str, Any] = {"label": text}
        if rate == "both" and name == "survival":
            own |= {"linestyle": "--", "gid": "survival"}  # The pair takes one colour.
        steps = np.arange(len(counts))
        ax.plot(steps, share, **style | own)
        ax.fill_between(steps, low, high, step="post", color=style["color"], alpha=0.2, linewidth=0)
    ax.set(xlabel="step", ylabel="share of trials, %")
    if ax.get_xscale() == "linear":
        ax.locator_params(axis="x", integer=True)
    ax.grid(alpha=0.25)
    _canvas.legend(ax)
    return ax


def sweep(
    sweep: Sweep,
    rate: Literal["survival", "success"] = "success",
    *,
    along: Literal["problems", "methods"] = "problems",
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw a sweep as a line for each method, over the problems, with exact 95% intervals.

    Labels that are numbers make a numerical axis. Names keep their order, and are not joined.

    Args:
        sweep: From `sgm_jax.sweep`.
        rate: Which rate to draw.
        along: ``"methods"`` gives a line for each problem, over the methods.
        ax: The axes to draw on. By default those of a new figure.
        **style: Properties of all the lines, such as ``marker``.
    """
    table = _rates(sweep, rate)
    _check_choice("along", along, ("problems", "methods"))
    swept, lines = sweep.problems, sweep.methods
    if along == "problems":
        table = list(map(list, zip(*table, strict=True)))
    else:
        swept, lines = lines, swept
    values = swept if all(isinstance(label, Real) for label in swept) else _texts(swept)
    ax = _canvas.axes(ax)
    for label, row in zip(_texts(lines), table, strict=True):
        rates(values, row, ax=ax, **{"label": label} | style)
    ax.set(xlabel=along[:-1], ylabel=f"{rate}, %")
    return ax


def heatmap(
    sweep: Sweep,
    rate: Literal["survival", "success"] = "success",
    *,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw a sweep as a grid of colours, with a row for each problem and a column for each method.

    Args:
        sweep: From `sgm_jax.sweep`.
        rate: Which rate to draw. A small grid also has it written in each cell, in per cent.
        ax: The axes to draw on. By default those of a new figure.
        **style: Properties of the image, such as ``cmap`` and ``vmin``.
    """
    table = _rates(sweep, rate)
    shares = 100 * np.array([[cell.rate for cell in row] for row in table])
    ax = _canvas.axes(ax)
    limits = {} if "norm" in style else {"vmin": 0, "vmax": 100}
    style = {"cmap": "viridis", "aspect": "auto", **limits, **style}
    image = ax.imshow(shares, **style)
    columns = _texts(sweep.methods)
    if len(columns) * max(map(len, columns)) > 40:
        ax.set_xticks(range(len(columns)), columns, rotation=30, ha="right", rotation_mode="anchor")
    else:
        ax.set_xticks(range(len(columns)), columns)
    ax.set_yticks(range(len(table)), _texts(sweep.problems))
    ax.set(xlabel="method", ylabel="problem")
    ax.figure.colorbar(image, ax=ax, label=f"{rate}, %")
    if shares.size <= _MOST_WRITTEN_CELLS:
        brightness = image.to_rgba(shares)[..., :3] @ [0.3, 0.6, 0.1]
        for (i, j), share in np.ndenumerate(shares):
            color = "black" if brightness[i, j] > 0.5 else "white"
            ax.text(j, i, _per_cent(share), ha="center", va="center", color=color, size="small")
    return ax


def _rates(sweep: Any, rate: str) -> list[list[Rate]]:
    """A row for each problem."""
    if not isinstance(sweep, Sweep):
        raise TypeError(f"sweep must come from sgm.sweep, got {type(sweep).__name__}.")
    _check_choice("rate", rate, _RATES)
    return [[getattr(sweep[p, m], rate) for m in sweep.methods] for p in sweep.problems]


def _check_choice(name: str, value: Any, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")


def _texts(labels: Sequence[Hashable]) -> list[str]:
    """Labels that matplotlib shows as they are. It would hide one that began with ``_``."""
    texts = (", ".join(map(str, v)) if isinstance(v, tuple) else str(v) for v in labels)
    return [" " * text.startswith("_") + text.replace("$", r"\$") for text in texts]


def _per_cent(share: float) -> str:
    """A rare failure must not read as 100, nor a rare success as 0."""
    if share in (0, 100):
        return f"{share:.0f}"
    return ">99.9" if share > 99.9 else "<0.1" if share < 0.1 else f"{share:.1f}"
