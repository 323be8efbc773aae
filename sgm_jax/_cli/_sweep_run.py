"""One run of ``sgm-jax sweep``: its checkpoint, its table and its records."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from sgm_jax._cli import _output, _render, _resume
from sgm_jax._cli._build import BuiltMethod, BuiltProblem
from sgm_jax._cli._run import Request, Run
from sgm_jax._engine import _hosts
from sgm_jax._estimate import Estimate
from sgm_jax._montecarlo._experiment import Cell
from sgm_jax._montecarlo._sweeps import naming, sweep
from sgm_jax._result import Status
from sgm_jax._sweep import Sweep


class SweepRun(Run):
    def __init__(
        self,
        request: Request,
        path: Path | None,
        problems: dict[str, BuiltProblem],
        methods: dict[str, BuiltMethod],
    ) -> None:
        super().__init__(request, path)
        self.problems, self.methods = problems, methods
        self.cells: dict[Any, Cell] = {}
        for p, problem in problems.items():
            for m, method in methods.items():
                with naming(f"{p!r} with {m!r}"):
                    self.cells[p, m] = request.cell(problem, method)
        self.total = request.trials * len(self.cells)
        self.header = {
            "first_trial": request.first_trial,
            "trials": request.trials,
            **_output.environment(request.seed, request.dtype),
            "problem_settings": {label: built.record for label, built in problems.items()},
            "method_settings": {label: built.record for label, built in methods.items()},
        }
        flags = {f"--{name.replace('_', '-')}": v for name, v in request._asdict().items()}
        _hosts.agree(flags | {"the problems": list(problems), "the methods": list(methods)})
        saved = self.checkpoint and self.checkpoint.load("sweep", "rows", Sweep, self._difference)
        self.resume(saved, Sweep)

    def _difference(self, document: dict[str, Any], saved: Sweep) -> str | None:
        """More problems may be added to a checkpoint. More methods could not be paired."""
        if set(saved.methods) != self.methods.keys():
            return f"the methods {list(saved.methods)}, not {list(self.methods)}"
        for label in set(saved.problems) - self.problems.keys():
            return f"the problem {label!r}, which is not among {list(self.problems)}"
        for p, m in saved:
            cell = self.cells[p, m]
            before = _terms(document, p, m, saved[p, m].settings)
            difference = (
                _resume.in_terms(before, _terms(self.header, p, m, cell.settings))
                or _resume.in_identity(saved[p, m], cell, self.problems[str(p)].record["name"])
                or _resume.in_trials(saved[p, m], self.request)
            )
            if difference:
                return f"{difference}, for {p!r} and {m!r}"
        return None

    def estimates(self) -> list[Estimate]:
        return [self.found[cell] for cell in self.found or ()]

    def grow(self, record: Callable[[Any], None]) -> None:
        methods = {label: built.method for label, built in self.methods.items()}
        for label, problem in self.problems.items():
            earlier: Any = self.found or 0
            begun = earlier and label in earlier.problems
            done = earlier[label, earlier.methods[0]].survival.trials if begun else 0
            if done < self.request.trials:
                options = self.request.rest(done)
                options["callback"] = lambda new, earlier=earlier: record(earlier + new)
                sweep({label: problem.given}, methods, **options)

    def _cells_found(self) -> list[tuple[str, str]]:
        """In the order of the command, which may not be that of the checkpoint."""
        return [cell for cell in self.cells if cell[0] in self.found.problems]

    def records(self, varied: list[str]) -> list[dict[str, Any]]:
        """Those of the `Sweep`, with each ``varied`` argument, and the pairs of the table."""
        by_cell, first = (
            dict(zip(self.found, self.found.records(), strict=True)),
            next(iter(self.methods)),
        )
        return [
            by_cell[p, m]
            | dict(zip(("wins", "losses", "p_value"), self.found.compare(p, m, first), strict=True))
            | {f"param_{name}": self.problems[p].record["parameters"][name] for name in varied}
            for p, m in self._cells_found()
        ]

    def summary(self) -> str:
        request, (first, *others) = self.request, self.methods
        rows: list[Any] = [
            ("problem", "method", "trials", "survival", "success", "paired", "failures")
        ]
        hints = []
        for p, m in self._cells_found():
            found = self.found[p, m]
            rates = (str(rate).partition(" of ")[0] for rate in (found.survival, found.success))
            paired = "+{:,} -{:,}, p = {:.2g}".format(*self.found.compare(p, m, first))
            labels = (p, m, f"{found.survival.trials:,}")
            rows.append((*labels, *rates, paired * (m != first), _failures(found)))
            if found.failures:
                hints.append((self.problems[p], self.methods[m], found.failures[0]))
        lines = [
            _render.columns(rows, right=(2, 3, 4)),
            "",
            f"{request.steps:,} steps, seed {request.seed}, from trial {request.first_trial}, "
            f"{request.dtype} on {self.header['device']['kind']}. Intervals are exact, at 95%.",
            f"Success is survival with f - f* <= {request.tol:g}, by the certified gap where there "
            "is no f_star.",
        ]
        if others:
            lines.append(
                f"Paired: the trials in which only this method (+) or only {first} (-) succeeded, "
                "with McNemar's exact p."
            )
        return "\n".join(lines + [request.how_to_replay(*hint) for hint in hints[:1]])

    def way_on(self, arguments: list[str], where: str) -> str:
        if self.checkpoint:
            return f"To resume from the last save, run the same command{where}."
        return "A sweep that is run with --checkpoint FILE can be resumed."


def _terms(document: dict[str, Any], p: Any, m: Any, settings: dict[str, Any]) -> dict[str, Any]:
    own = {"problem": document["problem_settings"][p], "method": document["method_settings"][m]}
    return _resume.terms(document | own | {"settings": settings})


def _failures(estimate: Estimate) -> str:
    counts = (estimate.statuses or {}).items()
    alive = {status.name for status in Status if status < Status.NO_SUBGRADIENT}
    text = ", ".join(f"{name} {count:,}" for name, count in counts if name not in alive)
    return f"{text}; first: trial {estimate.failures[0]}" if estimate.failures else text
