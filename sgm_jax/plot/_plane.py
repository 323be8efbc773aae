"""A problem laid out on the page: coordinates, the outline of its set, and its level lines."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sgm_jax import sets
from sgm_jax._objective._problem import Problem, as_problem
from sgm_jax._objective._trust import working_radius
from sgm_jax._trial._snapshot import of_problem
from sgm_jax._util import _tree
from sgm_jax._util._struct import with_fields
from sgm_jax._util._tree import PyTree

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.patches import Polygon

_OUTLINE = "sgm-outline"
_CORNERS = np.array([[0, 0], [1, 0], [0.5, 0.75**0.5]])
_ANGLES = np.linspace(0, 2 * np.pi, 360, endpoint=False) + 1e-3  # None is normal to a box's edge.
_CIRCLE = np.stack([np.cos(_ANGLES), np.sin(_ANGLES)], 1)
_GRID = 150


def _is_simplex(domain: sets.ConvexSet, like: PyTree) -> bool:
    """Whether the entries have a fixed sum, and no bound but zero."""
    unravel = _tree.ravel(like)[1]
    ones = unravel(jnp.ones(3))
    parts = (*domain.room_to_bounds(ones), domain.tangent_part(ones, ones))
    below, above, tangent = (_tree.ravel(part)[0] for part in parts)
    # Two planes would leave only a segment, and take more from a gradient than its mean.
    slope = unravel(jnp.array([1, 2, -3]))
    one_plane = np.allclose(_tree.ravel(domain.tangent_part(slope, ones))[0], [1, 2, -3])
    return bool(np.all((below == 1) & np.isinf(above) & (abs(tangent) < 1e-6)) and one_plane)


class Plane:
    """Two numbers are drawn as they are, and three on a simplex as a triangle."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem = as_problem(problem)
        leaves, size = jax.tree.leaves(problem.x0), _tree.size(problem.x0)
        real = not any(map(np.iscomplexobj, leaves))
        self.triangle = real and size == 3 and _is_simplex(problem.domain, problem.x0)
        if not real or not (size == 2 or self.triangle):
            raise ValueError(
                f"Only a problem of two real numbers, or of three on a Simplex, can be drawn in "
                f"the plane, but its x0 holds {size}. sgm.plot.convergence takes any size."
            )
        self.basis = _CORNERS if self.triangle else np.eye(2)

    def place(self, name: str, points: PyTree, leading: tuple[int, ...]) -> np.ndarray:
        """Where to draw ``points``, whose ``leading`` axes are kept."""
        like = self.problem.x0
        parts = [np.asarray(v) for v in _tree.flatten(like)[1].flatten_up_to(points)]
        got, wanted = [v.shape for v in parts], [leading + v.shape for v in jax.tree.leaves(like)]
        if got != wanted:
            raise ValueError(
                f"{name} does not fit: expected shape {', '.join(map(str, wanted))}, but got "
                f"{', '.join(map(str, got))}. Pass the problem and the starts that gave result."
            )
        flat = np.concatenate([v.reshape(*leading, -1) for v in parts], -1).astype(float)
        return np.where(np.isfinite(flat), flat, np.nan) @ self.basis

    def draw(self, ax: Axes, points: np.ndarray, levels: bool) -> None:
        """The backdrop for ``points``, unless ``ax`` has it already."""
        from matplotlib.patches import Polygon

        if any(patch.get_gid() == _OUTLINE for patch in ax.patches):
            return
        outline, bounded = self._outline()
        patch = Polygon(outline, facecolor="0.97", edgecolor="0.25", zorder=0, gid=_OUTLINE)
        if bounded:
            ax.add_patch(patch)
        else:
            ax.add_artist(patch)  # This leaves the view to the points.
        if levels:
            window = outline if bounded else points.reshape(-1, 2)
            self._levels(ax, window[np.isfinite(window).all(1)], patch)
        ax.use_sticky_edges = False  # Or the level lines would crop the marks on the boundary.
        ax.set_aspect("equal")
        if self.triangle:
            ax.set_axis_off()
            for i, offset in enumerate([(-10, -6), (10, -6), (0, 10)]):
                where: Any = {"textcoords": "offset points", "ha": "center", "va": "center"}
                ax.annotate(f"$x_{i + 1}$", outline[i], offset, **where)
        else:
            ax.set(xlabel="$x_1$", ylabel="$x_2$")

    def _outline(self) -> tuple[np.ndarray, bool]:
        if self.triangle:
            return self._total() * _CORNERS, True
        outline = _rows("linear_min", self.problem, _CIRCLE)
        if not np.isfinite(outline).all():
            radius = float(working_radius(self.problem.radius, self.problem.x0))
            far = self.place("x0", self.problem.x0, ()) + 1e3 * radius * _CIRCLE
            return _rows("project", self.problem, far), False
        # Evenly spread normals would crowd at the tips of a thin set.
        widths = np.ptp(outline, axis=0)
        return _rows("linear_min", self.problem, _CIRCLE * widths[::-1] / widths.max()), True

    def _total(self) -> float:
        return float(_tree.ravel(self.problem.domain.interior_point(self.problem.x0))[0].sum())

    def _levels(self, ax: Axes, window: np.ndarray, patch: Polygon) -> None:
        if not len(window) or not np.ptp(window, axis=0).all():
            return
        u, v = np.meshgrid(*np.linspace(window.min(0), window.max(0), _GRID).T)
        page = grid = np.stack([u.ravel(), v.ravel()], 1)
        if self.triangle:
            last_two = page @ np.linalg.inv(_CORNERS[1:])
            grid = np.column_stack([self._total() - last_two.sum(1), last_two])
        values = _rows("value", self.problem, grid)[:, 0]
        shown = np.isfinite(values) & patch.get_path().contains_points(page)
        if shown.any():
            # Quantiles keep the lines apart where the objective blows up.
            levels = np.unique(np.quantile(values[shown], np.linspace(0.12, 0.95, 8) ** 2))
            heights = np.ma.array(values, mask=~shown).reshape(u.shape)
            look: Any = {"colors": "0.78", "linewidths": 0.6, "linestyles": "solid", "zorder": 0.5}
            ax.contour(u, v, heights, levels, **look)


def _rows(name: str, problem: Problem, rows: np.ndarray) -> np.ndarray:
    """The problem's ``value``, or the method ``name`` of its set, at each flattened point."""
    now = of_problem(with_fields(problem, oracle=None), problem.args, None)
    return np.asarray(_mapped(name, now, rows), float)


@functools.partial(jax.jit, static_argnums=0)
def _mapped(name: str, problem: Problem, rows: Array) -> Array:
    vector, unravel = _tree.ravel(problem.x0)
    fn = getattr(problem if name == "value" else problem.domain, name)
    # In batches, since the objective may make a row of data for every point.
    return jax.lax.map(
        lambda row: _tree.ravel(fn(unravel(row)))[0], rows.astype(vector.dtype), batch_size=90
    )
