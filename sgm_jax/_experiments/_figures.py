"""The paper's experimental figures, redrawn from its descriptions of them.

It gives no starts, so they are random. Files are named after the figures' labels in its source.
"""

from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from scipy import special

from sgm_jax import methods, plot, problems
from sgm_jax._engine._choice import Engine
from sgm_jax._experiments import _tables, _theory
from sgm_jax._objective._problem import Problem
from sgm_jax._solve._solve import solve, solve_batch
from sgm_jax.plot import _canvas

_STYLES: dict[Any, dict[str, Any]] = {
    1.0: {"label": "PSG", "color": _canvas.VERMILION},
    0.1: {"label": r"SGM, $\beta$ = 0.1", "color": _canvas.GREEN, "linestyle": "-."},
    0.5: {"label": r"SGM, $\beta$ = 0.5", "color": _canvas.BLUE},
    0.9: {"label": r"SGM, $\beta$ = 0.9", "color": _canvas.PURPLE, "linestyle": "--"},
}


def draw_all(out: Path, seed: int, engine: Engine = "auto") -> list[Path]:
    """Write each figure into the directory ``out`` as soon as it is drawn."""
    paths = []
    for name, draw in FIGURES.items():
        paths.append(out / f"{name}.png")
        draw(jax.random.key(seed), engine).savefig(paths[-1], dpi=130)
    return paths


def survival_maps(key: Array, engine: Engine = "auto") -> Figure:
    figure = _figure("Which starts survive 100 steps of PSG with the normalized rule", 11, 5.8)
    panels = figure.subplots(2, 3, sharex=True, sharey=True).ravel()
    for ax, k2 in zip(panels, (4, 5, 7, 10, 15, 20), strict=True):
        problem = problems.ellipse(k1=2, k2=k2, r=100)
        starts = _starts(problem, key, 1000)
        result = solve_batch(
            problem, methods.normalized(beta=1.0), x0=starts, steps=100, engine=engine
        )
        plot.survival_map(problem, starts, result, ax=ax)
        _shade_first_step(ax, k2)
        ax.set_title(f"$k_2 / k_1$ = {k2 / 2:g}: {np.mean(result.alive):.1%} survive")
        ax.label_outer()
    region = Patch(facecolor="0.8", edgecolor="black")
    marks = [Line2D([], [], ls="none", marker=m.get_marker(), c=m.get_color()) for m in ax.lines]
    names = ["survives", "fails", "fails at the first step, by the theorem"]
    _shared_legend(figure, dict(zip(names, [*marks, region], strict=True)))
    return figure


def _shade_first_step(ax: Axes, k2: float) -> None:
    radius, angle = np.meshgrid(np.linspace(1e-6, 1, 150), np.linspace(0, 2 * np.pi, 721))
    x = (
        np.stack([np.cos(angle), np.sin(angle)], -1)
        * radius[..., None]
        * (100 / np.r_[2, k2]) ** 0.5
    )
    overshoot = _theory.ellipse_overshoot(x, 2, k2, 100)
    ax.contourf(x[..., 0], x[..., 1], overshoot, [0, np.inf], colors="0.8", zorder=0.5)
    ax.contour(x[..., 0], x[..., 1], overshoot, [0], colors="black", linewidths=1, zorder=3)


def ellipse_paths(key: Array, engine: Engine = "auto") -> Figure:
    figure = _figure("100 steps of lipschitz_free(a=1) on the ellipse, from two starts", 10, 6.4)
    problem = problems.ellipse(k1=2, k2=10, r=100)
    for (above, below), start in zip(
        figure.subplots(2, 2).T, _starts(problem, key, 2), strict=True
    ):
        for beta, style in _STYLES.items():
            method = methods.lipschitz_free(beta=beta)
            result = solve(
                problem._replace(x0=start), method, steps=100, history=True, engine=engine
            )
            plot.trajectories(problem, result, ax=above, **style)
            plot.convergence(result, problem.f_star, gap=False, ax=below, **style)
        above.set_title(f"from ({start[0]:.2f}, {start[1]:.2f})")
        below.set_ylabel("best $f - f^*$")
    _shared_legend(figure, _entries(above) | _marks())
    return figure


def renegar_paths(key: Array, engine: Engine = "auto") -> Figure:
    figure = _figure("10,000 steps of lipschitz_free(a=1) on Renegar's function", 10, 6.2)
    problem = problems.renegar()
    for ax, start in zip(figure.subplots(1, 4, sharey=True), _starts(problem, key, 4), strict=True):
        endings = []
        for beta in (1.0, 0.5):
            method = methods.lipschitz_free(beta=beta)
            result = solve(
                problem._replace(x0=start), method, steps=10_000, history=True, engine=engine
            )
            plot.trajectories(problem, result, ax=ax, **_STYLES[beta])
            ending = (
                f"best {result.value:.1e}" if result.alive else f"fails at step {result.steps:,}"
            )
            endings.append(f"{'PSG' if beta == 1 else 'SGM'}: {ending}")
        ax.set_title("\n".join(endings), fontsize="medium")
        ax.label_outer()
    _shared_legend(figure, _entries(ax) | _marks())
    return figure


def value_and_norm(key: Array, engine: Engine = "auto") -> Figure:
    figure = _figure(r"lipschitz_free(a=1, $\beta$=0.5) on Renegar's function", 10, 4)
    problem = problems.renegar()
    problem = problem._replace(x0=_starts(problem, key, 1)[0])
    result = solve(problem, methods.lipschitz_free(), steps=10_000, history=True, engine=engine)
    history = _canvas.history_of(jax.device_get(result))
    left, right = figure.subplots(1, 2)
    s = history.step + 1
    left.loglog(s, history.value, color=_canvas.SKY, linewidth=0.6, label="$f(x_s)$")
    left.loglog(s, history.best, color=_canvas.BLACK, label="best so far")
    left.set(xlabel="iterate $s$", ylabel="value")
    right.loglog(s, history.grad_norm, color=_canvas.SKY, linewidth=0.6, label=r"$\|g_s\|$")
    largest = np.maximum.accumulate(history.grad_norm)
    right.loglog(s, largest, color=_canvas.BLACK, drawstyle="steps-post", label="largest so far")
    right.set(xlabel="iterate $s$", ylabel="subgradient norm")
    for ax in (left, right):
        ax.grid(alpha=0.25)
        ax.legend()
    return figure


def searched_beta(key: Array, engine: Engine = "auto") -> Figure:
    figure = _figure("Fixed and searched beta on the entropy, n = 10,000 and B = 2", 10, 4.4)
    problem = problems.entropy(n=10_000, upper=2)
    starts = _starts(problem, key, 2)
    panels = figure.subplots(1, 2, sharey=True)
    searched = {"label": r"SGM, $\beta$ searched among those", "color": _canvas.BLACK}
    for beta, style in [*_STYLES.items(), (methods.search([0.1, 0.5, 0.9]), searched)]:
        method = methods.strongly_convex(mu=0.5, beta=beta)
        result = jax.device_get(
            solve_batch(problem, method, x0=starts, steps=10, history=True, engine=engine)
        )
        for trial, ax in enumerate(panels):
            points = np.asarray(_canvas.history_of(result).x)[trial, : result.steps[trial] + 1]
            decibels = 10 * np.log10(_entropy_error(points))
            ax.plot(decibels, marker=".", **style)
            if not result.alive[trial]:
                ax.plot(len(points) - 1, decibels[-1], "X", markersize=10, color=style["color"])
    for trial, ax in enumerate(panels, 1):
        ax.set(title=f"start {trial}", xlabel="step", ylabel=r"$10 \log_{10}(f - f^*)$, dB")
        ax.grid(alpha=0.25)
        ax.label_outer()
    _shared_legend(figure, _entries(ax) | {"fails": _marks()["fails"]})
    return figure


def _entropy_error(x: np.ndarray) -> np.ndarray:
    """``f - f*`` for each row, summed entry by entry so that ``f*`` does not cancel its digits."""
    return np.maximum(special.kl_div(x, 1 / np.e).sum(-1), np.finfo(x.dtype).eps)


FIGURES = {
    "fig2": survival_maps,
    "fig3": ellipse_paths,
    "fig4": renegar_paths,
    "fig5": value_and_norm,
    "fig8": searched_beta,
}


def _starts(problem: Problem, key: Array, count: int) -> np.ndarray:
    return np.asarray(_tables.sample(problem, jax.random.split(key, count)))


def _figure(title: str, width: float, height: float) -> Figure:
    figure = Figure(figsize=(width, height), layout="constrained")
    figure.suptitle(title)
    return figure


def _entries(ax: Axes) -> dict[str, Artist]:
    handles, labels = ax.get_legend_handles_labels()
    return dict(zip(labels, handles, strict=True))


def _marks() -> dict[str, Artist]:
    shapes = {"start": "*", "end": "^", "fails": "X"}
    return {k: Line2D([], [], ls="none", marker=m, ms=9, c="0.2") for k, m in shapes.items()}


def _shared_legend(figure: Figure, entries: dict[str, Artist]) -> None:
    for ax in figure.axes:
        if (own := ax.get_legend()) is not None:
            own.remove()
    place: dict[str, Any] = {"loc": "outside lower center", "ncols": len(entries), "frameon": False}
    figure.legend(entries.values(), entries.keys(), **place)
