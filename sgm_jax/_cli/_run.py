"""One run of ``estimate`` or ``sweep``, from where it left off to what it prints."""

import abc
import math
import shlex
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax

from sgm_jax._cli import _output
from sgm_jax._cli._build import BuiltMethod, BuiltProblem
from sgm_jax._cli._checkpoint import Checkpoint
from sgm_jax._engine import _hosts
from sgm_jax._engine._choice import Engine
from sgm_jax._estimate import Estimate
from sgm_jax._montecarlo import _experiment

_SAVE_SECONDS = 1.0


class Request(NamedTuple):
    """What the flags ask of every problem and method."""

    seed: int
    first_trial: int
    trials: int
    steps: int
    tol: float
    dtype: str
    curves: bool
    engine: Engine

    def cell(self, problem: BuiltProblem, method: BuiltMethod) -> _experiment.Cell:
        if not self.tol >= 0:
            raise _output.UsageError(
                f"--tol must be a number that is not negative, got {self.tol}."
            )
        options: Any = {"key": jax.random.key(self.seed), "steps": self.steps, "tol": self.tol}
        cell = _experiment.prepare(problem.example, problem.instances, method.method, **options)
        if (dtype := cell.settings["dtype"]) != self.dtype:
            warnings.warn(
                f"The x0 of {problem.record['name']} is {dtype}, so the run is too, despite "
                f"--dtype {self.dtype}.",
                stacklevel=1,
            )
        return cell

    def rest(self, done: int) -> dict[str, Any]:
        """The arguments of the library for the trials after the first ``done``."""
        span = {"first_trial": self.first_trial + done, "trials": self.trials - done}
        common = {"steps": self.steps, "tol": self.tol, "curves": self.curves}
        return {"key": jax.random.key(self.seed), "engine": self.engine, **span, **common}

    def how_to_replay(self, problem: BuiltProblem, method: BuiltMethod, trial: int) -> str:
        run = ["--steps", self.steps, "--seed", self.seed, "--dtype", self.dtype, "--trial", trial]
        run += ["--engine", self.engine] * (self.engine != "auto")
        command = ["sgm-jax", "replay", *problem.words, *method.words, *map(str, run)]
        return f"To see the first failure:\n  {shlex.join(command)}"


class Run(abc.ABC):
    """Every process of a job makes one and finishes it. Only process 0 prints and saves.

    Attributes:
        found: The `Estimate` or `Sweep` so far, or ``None``.
        header: The JSON document, but for what was found.
        total: The trials of all cells.
    """

    found: Any
    header: dict[str, Any]
    total: int

    def __init__(self, request: Request, path: Path | None) -> None:
        self.request, self.leads = request, jax.process_index() == 0
        self.checkpoint = Checkpoint(path) if path and self.leads else None

    @abc.abstractmethod
    def estimates(self) -> list[Estimate]:
        """Those in `found`."""

    @abc.abstractmethod
    def grow(self, record: Callable[[Any], None]) -> None:
        """Run the remaining trials, and ``record`` all that has been found as it grows."""

    @abc.abstractmethod
    def summary(self) -> str: ...

    @abc.abstractmethod
    def way_on(self, arguments: list[str], where: str) -> str:
        """What to do about the remaining trials, if no checkpoint holds the others."""

    def resume(self, saved: Any, kind: Any) -> None:
        """Go on from what process 0 has ``saved``, which is of that ``kind`` or ``None``."""
        shared = _hosts.gather(saved and saved.to_dict())[0]
        self.found = self._saved = shared and kind.from_dict(shared)
        if any(estimate.curves for estimate in self.estimates()):  # Or they would be lost.
            self.request = self.request._replace(curves=True)

    @property
    def done(self) -> int:
        return sum(estimate.survival.trials for estimate in self.estimates())

    def finish(self, as_json: bool, arguments: list[str]) -> int:
        """Run the remaining trials, print whatever was counted, and return the exit code."""
        code = 0
        try:
            with _output.stdout_reserved():
                self._count()
        except KeyboardInterrupt as error:
            code = _output.report(error) if self.leads else _output.INTERRUPTED
        except Exception as error:
            code = _output.report(error)
        if self.leads and self.found:
            print(_output.to_json(self._document()) if as_json else self.summary(), flush=True)
            if self.done < self.total:
                _output.note(self._how_to_resume(arguments))
        return code

    def _count(self) -> None:
        if self.checkpoint and self.done:
            _output.note(f"{self.checkpoint.name} holds {self.done:,} of {self.total:,} trials.")
        if self.done == self.total:
            return
        next_save = -math.inf

        def record(found: Any) -> None:
            nonlocal next_save
            self.found = found
            move_to(self.done)
            if (began := time.monotonic()) >= next_save:
                self._save()
                # A long document is saved less often. The first save also compiles its identity.
                spent = time.monotonic() - began if next_save > -math.inf else 0
                next_save = time.monotonic() + max(_SAVE_SECONDS, 10 * spent)

        try:
            with _output.progress_bar("Trials", self.total, self.done) as move_to:
                self.grow(record)
        finally:
            self._save()

    def _save(self) -> None:
        if self.checkpoint and self.found is not self._saved:
            self.checkpoint.save(self._document())
            self._saved = self.found

    def _document(self) -> dict[str, Any]:
        return self.found.to_dict() | {"complete": self.done == self.total} | self.header

    def _how_to_resume(self, arguments: list[str]) -> str:
        head = f"That is {self.done:,} of {self.total:,} trials."
        where = ", and likewise on the other hosts" if jax.process_count() > 1 else ""
        if self.checkpoint and self._saved is self.found:
            command = shlex.join(["sgm-jax", *arguments])
            return f"{head} To resume, run the same command{where}:\n  {command}"
        return f"{head} {self.way_on(arguments, where)}"


def statuses(estimate: Estimate) -> str:
    if estimate.statuses is None:
        return "unknown, as some trials were saved without them"
    return ", ".join(f"{name} {count:,}" for name, count in estimate.statuses.items())
