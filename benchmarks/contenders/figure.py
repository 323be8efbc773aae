"""Throughput against batch size, with a panel for each workload."""

from typing import Any

from matplotlib.figure import Figure

# Okabe and Ito's colours. The markers repeat what they say.
_STYLES: dict[str, dict[str, Any]] = {
    "sgm_jax": {"color": "#0072B2", "marker": "o", "linewidth": 2.6, "zorder": 3},
    "plain loop": {"color": "#E69F00", "marker": "s"},
    "in chunks": {"color": "#CC79A7", "marker": "P"},
    "jaxopt": {"color": "#D55E00", "marker": "v"},
    "NumPy": {"color": "#999999", "marker": "^"},
    "Numba": {"color": "#009E73", "marker": "D"},
    "ceiling": {"color": "black", "marker": "x", "linestyle": "--"},
}


def draw(rows: list[dict[str, Any]]) -> Figure:
    workloads = list(dict.fromkeys(row["workload"] for row in rows))
    figure = Figure(figsize=(max(3 * len(workloads), 7), 3.4), layout="constrained")
    lines = {}
    for axes, workload in zip(
        figure.subplots(1, len(workloads), squeeze=False)[0], workloads, strict=True
    ):
        for name, style in _STYLES.items():
            own = [r for r in rows if (r["workload"], r["contender"]) == (workload, name)]
            if own:
                points = sorted((r["trials"], 1e9 / r["ns_per_trial_step"]) for r in own)
                (lines[name],) = axes.loglog(*zip(*points, strict=True), markersize=4, **style)
        axes.set(title=workload, xlabel="trials")
        axes.grid(alpha=0.25)
    figure.supylabel("trial-steps per second", fontsize="medium")
    figure.legend(lines.values(), lines, loc="outside upper center", ncols=7, frameon=False)
    return figure
