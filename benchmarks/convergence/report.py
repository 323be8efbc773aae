"""From runs to errors, and from errors to Markdown."""

from typing import Any

import numpy as np

from convergence.runs import Run

FLOOR = 1e-12  # Optimal values are known no better than this.
TARGET = 1e-6

Record = dict[str, Any]


def record(runs: dict[str, Run], f_star: float | None) -> Record:
    """One problem's results, as plain data. ``None`` stands for never."""
    lowest = float(min(run.best[-1] for run in runs.values()))
    lower = max(run.lower for run in runs.values())
    slack = 1e-9 * (1 + abs(lowest))
    if f_star is not None and lower - slack <= f_star <= lowest + slack:
        source = "known"
    else:
        refuted = "" if f_star is None else f"; the given {f_star:.12g} is wrong"
        f_star, source = lowest, f"best found, within {_error(lowest - lower)}{refuted}"
    solvers = {name: _solver(run, f_star) for name, run in runs.items()}
    return {"f_star": f_star, "f_star_source": source, "solvers": solvers}


def _solver(run: Run, f_star: float) -> Record:
    errors = np.maximum(run.best - f_star, FLOOR)
    reached = np.flatnonzero(errors <= TARGET)
    # The curve is a staircase, so its corners and its end tell all.
    keep = np.append(True, errors[1:] < errors[:-1])
    keep[-1] = True
    keep &= np.isfinite(errors)
    return {
        "error": _finite(errors[-1]),
        "gap": _finite(run.best[-1] - run.lower) if np.isfinite(errors[-1]) else None,
        "seconds_to_target": float(run.seconds[reached[0]]) if len(reached) else None,
        "setup_seconds": run.setup_seconds,
        "settings": run.settings,
        "curve": {
            "error": errors[keep].tolist(),
            "seconds": run.seconds[keep].tolist(),
            "calls": None if run.calls is None else run.calls[keep].tolist(),
        },
    }


def _finite(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None


def _error(value: float | None) -> str:
    if value is None:
        return "fails"
    return f"≤{FLOOR:g}" if value <= FLOOR else f"{value:.0e}".replace("e-0", "e-")


def _milliseconds(seconds: float | None) -> str:
    return "never" if seconds is None else f"{float(f'{1e3 * seconds:.2g}'):g}"


def _cells(solvers: Record, names: list[str], field: str, show: Any) -> list[str]:
    """A row of one field, with the least in bold."""
    least = min((s[field] for s in solvers.values() if s[field] is not None), default=None)
    cells = [show(solvers[name][field]) if name in solvers else "n/a" for name in names]
    return [f"**{cell}**" if least is not None and cell == show(least) else cell for cell in cells]


def _table(header: list[str], rows: list[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])


def _losses(solvers: Record) -> list[str]:
    """The solvers that beat auto by a factor of two, in error or in time to the target."""
    found = []
    for field, how in (("error", "in error"), ("seconds_to_target", "in time")):
        figures = {name: np.inf if s[field] is None else s[field] for name, s in solvers.items()}
        ahead = [name for name, figure in figures.items() if 2 * figure < figures["auto"]]
        if ahead:
            found.append(f"{how} to {', '.join(ahead)}")
    return found


def markdown(records: dict[str, Record], names: list[str], calls: int) -> str:
    errors, times, losses = [], [], []
    for problem, entry in records.items():
        solvers = entry["solvers"]
        gap = solvers["auto"]["gap"]
        certified = ["none" if gap is None else _error(gap), entry["f_star_source"]]
        errors.append([problem, *_cells(solvers, names, "error", _error), *certified])
        times.append([problem, *_cells(solvers, names, "seconds_to_target", _milliseconds)])
        if lost := _losses(solvers):
            losses.append(f"- {problem}: {'; '.join(lost)}.")

    def setup(name: str) -> str:
        found = [e["solvers"][name] for e in records.values() if name in e["solvers"]]
        return _milliseconds(np.median([s["setup_seconds"] for s in found])) if found else "n/a"

    times.append(["*median set-up, not counted above*", *map(setup, names)])
    return "\n\n".join(
        [
            f"Error f - f* after {calls:,} oracle calls. Clarabel runs to its end.",
            _table(["problem", *names, "auto's gap", "f*"], errors),
            f"Milliseconds to an error of {_error(TARGET)}, within those calls.",
            _table(["problem", *names], times),
            "Where auto loses by a factor of two or more:",
            "\n".join(losses) or "- Nowhere in this run.",
        ]
    )
