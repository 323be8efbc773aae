"""A panel of error curves for each problem."""

import math

from matplotlib.figure import Figure

from convergence.report import FLOOR, Record

# Okabe and Ito's colours. The dashes and markers repeat what they say.
STYLES = {
    "auto": {"color": "#0072B2", "linewidth": 2.6, "zorder": 3},
    "lipschitz_free": {"color": "#56B4E9", "linestyle": "--"},
    "normalized": {"color": "#56B4E9", "linestyle": ":"},
    "clipped PSG": {"color": "#999999"},
    "EM": {"color": "#E69F00"},
    "mirror descent": {"color": "#009E73", "linestyle": "-."},
    "jaxopt": {"color": "#D55E00", "linestyle": "--"},
    "Clarabel": {"color": "black", "marker": "o", "markersize": 4, "linestyle": "none"},
}


def draw(records: dict[str, Record], against: str) -> Figure:
    """Error against ``"calls"`` or ``"seconds"``."""
    columns = min(len(records), 5)
    rows = math.ceil(len(records) / columns)
    figure = Figure(figsize=(max(3 * columns, 7), 2.6 * rows + 1), layout="constrained")
    lines = {}
    for index, (problem, entry) in enumerate(records.items()):
        axes = figure.add_subplot(rows, columns, index + 1)
        for name, solver in entry["solvers"].items():
            curve = solver["curve"]
            if curve[against]:
                (lines[name],) = axes.loglog(
                    curve[against], curve["error"], drawstyle="steps-post", **STYLES[name]
                )
        axes.set(title=problem, ylim=(FLOOR / 4, 30), yticks=[1e-12, 1e-9, 1e-6, 1e-3, 1])
        axes.set_xlabel("oracle calls" if against == "calls" else "seconds, without set-up")
        axes.grid(alpha=0.25)
    figure.supylabel("best f - f*")
    names = [name for name in STYLES if name in lines]
    legend = {"loc": "outside upper center", "ncols": 8 if columns > 3 else 4, "frameon": False}
    figure.legend([lines[name] for name in names], names, **legend)
    return figure
