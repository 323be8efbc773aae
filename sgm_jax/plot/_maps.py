"""Pictures over a two-dimensional set: where trials go, and which starts survive."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from sgm_jax._objective._problem import Problem
from sgm_jax._result import Result
from sgm_jax._util._modes import entry_point
from sgm_jax._util._tree import PyTree
from sgm_jax.plot import _canvas
from sgm_jax.plot._plane import Plane

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@entry_point
def trajectories(problem: Problem, result: Result, *, ax: Axes | None = None, **style: Any) -> Axes:
    """Draw each trial's iterates over the set and the level lines of the objective.

    A star marks the start, a triangle the end, and a cross the point where a trial failed.

    Args:
        problem: The problem that was solved: of two real numbers, or of three on a simplex.
        result: From `solve` or `solve_batch`, with ``history=``.
        ax: The axes to draw on. By default those of a new figure.
        **style: Properties of the lines, such as ``label`` and ``color``.
    """
    plane, result = Plane(problem), _canvas.as_batch(result)
    history = _canvas.history_of(result)
    paths = plane.place("result", history.x, history.step.shape)

    ax = _canvas.axes(ax)
    plane.draw(ax, paths, levels=True)
    style = _canvas.series(ax, style, linewidth=1, marker=".", markersize=4)
    # One line for all trials, broken by NaN, has one entry in the legend.
    breaks = np.full((len(paths), 1, 2), np.nan)
    ax.plot(*np.concatenate([paths, breaks], 1).reshape(-1, 2).T, **style)
    mark: dict[str, Any] = {"markeredgecolor": "white", "markeredgewidth": 0.6, "zorder": 3}
    ax.plot(*paths[:, 0].T, "*", color="black", markersize=12, **mark)
    ax.plot(*paths[result.alive, -1].T, "^", color=style["color"], markersize=9, **mark)
    ax.plot(*paths[~result.alive, -1].T, "X", color=style["color"], markersize=10, **mark)
    _legend_beside(ax)
    return ax


@entry_point
def survival_map(problem: Problem, x0: PyTree, result: Result, *, ax: Axes | None = None) -> Axes:
    """Draw each start of a batch over the set: a dot if its trial survived, and else a cross.

    Args:
        problem: The problem that was solved: of two real numbers, or of three on a simplex.
        x0: The starts that `solve_batch` was given.
        result: What it returned. No history is needed.
        ax: The axes to draw on. By default those of a new figure.
    """
    plane, alive = Plane(problem), np.asarray(_canvas.as_batch(result).alive)
    starts = plane.place("x0", x0, alive.shape)

    ax = _canvas.axes(ax)
    plane.draw(ax, starts, levels=False)
    size = float(np.clip(100 / len(starts) ** 0.5, 1, 6))
    look: Any
    for name, chosen, look in (
        ("survive", alive, {"marker": "o", "color": _canvas.BLUE, "markeredgewidth": 0}),
        ("fail", ~alive, {"marker": "x", "color": _canvas.ORANGE, "markeredgewidth": size / 4}),
    ):
        label = f"{chosen.sum():,} {name}"
        ax.plot(*starts[chosen].T, linestyle="none", markersize=size, label=label, **look)
    _legend_beside(ax, markerscale=6 / size)
    return ax


def _legend_beside(ax: Axes, **options: Any) -> None:
    # The set fills the axes, so a legend inside them would hide part of it.
    _canvas.legend(ax, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, **options)
