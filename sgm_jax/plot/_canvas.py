"""What every picture shares: its axes, its colours and the reading of a result."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from sgm_jax._result import History, Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's palette for colour-blind readers, without its yellow, which is faint on white.
BLUE, VERMILION, GREEN, ORANGE = "#0072B2", "#D55E00", "#009E73", "#E69F00"
PURPLE, SKY, BLACK = "#CC79A7", "#56B4E9", "#000000"
_CYCLE = (BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY, BLACK)

_SERIES = "sgm-series"


def axes(ax: Axes | None) -> Axes:
    """``ax`` itself, or the axes of a new figure."""
    try:
        from matplotlib.axes import Axes
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            "Plotting needs matplotlib. Install it with: pip install matplotlib", name=error.name
        ) from error
    if ax is None:
        from matplotlib import pyplot

        return pyplot.subplots(layout="compressed")[1]
    if not isinstance(ax, Axes):
        raise TypeError(f"ax must be one matplotlib Axes, got {type(ax).__name__}.")
    return ax


def series(ax: Axes, style: dict[str, Any], **defaults: Any) -> dict[str, Any]:
    """The properties of a new line: the user's ``style`` over ``defaults`` and the next colour."""
    from matplotlib import cbook, lines

    drawn = sum(line.get_gid() == _SERIES for line in ax.lines)
    defaults |= {"color": _CYCLE[drawn % len(_CYCLE)], "gid": _SERIES}
    return defaults | cbook.normalize_kwargs(style, lines.Line2D)


def legend(ax: Axes, **placement: Any) -> None:
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small", **placement)


def as_batch(result: Any) -> Result:
    """``result`` on the host, with a leading trial axis even if it is one trial."""
    if not isinstance(result, Result):
        raise TypeError(
            f"result must come from sgm.solve or sgm.solve_batch, got {type(result).__name__}."
        )
    ndim = np.ndim(result.status)
    return jax.tree.map(lambda v: np.asarray(v).reshape(-1, *np.shape(v)[ndim:]), result)


def history_of(result: Result) -> History:
    if result.history is None:
        raise ValueError("result has no history. Solve with history=True, or history=k to thin it.")
    return result.history
