"""One run of ``sgm-jax estimate``, from where it left off to what it prints."""

import dataclasses
import math
import shlex
import time
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import jax

from sgm_jax._batch import _hosts
from sgm_jax._cli import _checkpoint, _output
from sgm_jax._estimate import Estimate
from sgm_jax._montecarlo._experiment import prepare
from sgm_jax._montecarlo._success import success_rate
from sgm_jax._objective._problem import Problem
from sgm_jax.methods import Method

_SAVE_SECONDS = 1.0


class Request(NamedTuple):
    """What the flags ask for."""

    method: Method
    method_record: dict[str, Any]
    problem: Problem
    problem_record: dict[str, Any]
    seed: int
    first_trial: int
    trials: int
    steps: int
    tol: float
    dtype: str


class Run:
    """Every process of a job makes one and finishes it. Only process 0 prints and saves."""

    def __init__(self, request: Request, path: Path | None) -> None:
        self.request, self.leads = request, jax.process_index() == 0
        if not request.tol >= 0:
            raise _output.UsageError(
                f"--tol must be a number that is not negative, got {request.tol}."
            )
        problem, key = request.problem, jax.random.key(request.seed)
        *_, settings, identity = prepare(
            problem, None, request.method, key=key, steps=request.steps, tol=request.tol
        )
        self.header = _header(request, settings)
        self.checkpoint = _checkpoint.Checkpoint(path) if path and self.leads else None
        _hosts.agree(_checkpoint.terms(self.header) | {"--trials": request.trials})
        saved = self.checkpoint.load(self.header, identity, problem) if self.checkpoint else None
        if saved and saved.identity is None:  # It has passed the checks of format 1.
            saved = dataclasses.replace(saved, identity=identity)
        shared = _hosts.gather(saved and saved.to_dict())[0]
        self.estimate = self.saved = shared and Estimate.from_dict(shared)

    @property
    def done(self) -> int:
        return self.estimate.survival.trials if self.estimate else 0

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
        if self.leads and self.estimate:
            print(_output.to_json(self._document()) if as_json else self._summary(), flush=True)
            if self.done < self.request.trials:
                _output.note(self._how_to_resume(arguments))
        return code

    def _count(self) -> None:
        request, earlier, done = self.request, self.estimate, self.done
        if self.checkpoint and done:
            _output.note(f"{self.checkpoint.name} holds {done:,} of {request.trials:,} trials.")
        if done == request.trials:
            return
        last_save = -math.inf

        def record(new: Estimate) -> None:
            nonlocal last_save
            self.estimate = earlier + new if earlier else new
            move_to(self.done)
            if time.monotonic() - last_save >= _SAVE_SECONDS:
                self._save()
                last_save = time.monotonic()

        try:
            with _output.progress_bar("Trials", request.trials, done, wanted=self.leads) as move_to:
                success_rate(
                    request.problem,
                    request.method,
                    key=jax.random.key(request.seed),
                    trials=request.trials - done,
                    steps=request.steps,
                    tol=request.tol,
                    first_trial=request.first_trial + done,
                    callback=record,
                )
        finally:
            self._save()

    def _save(self) -> None:
        if self.checkpoint and self.estimate is not self.saved:
            self.checkpoint.save(self._document())
            self.saved = self.estimate

    def _document(self) -> dict[str, Any]:
        assert self.estimate is not None
        complete = self.done == self.request.trials
        return self.estimate.to_dict() | {"complete": complete} | self.header

    def _summary(self) -> str:
        request, header = self.request, self.header
        error = "certified gap" if request.problem.f_star is None else "f - f*"
        lines = [
            f"problem  {_call(header['problem'])}",
            f"method   {_call(header['method'])}",
            f"run      {request.steps:,} steps, seed {request.seed}, from trial "
            f"{request.first_trial}, {header['dtype']} on {header['device']['kind']}",
            f"{self.estimate}",
            f"Success is survival with {error} <= {request.tol:g}. Intervals are exact, at 95%.",
        ]
        return "\n".join(lines)

    def _how_to_resume(self, arguments: list[str]) -> str:
        request, done = self.request, self.done
        head = f"That is {done:,} of {request.trials:,} trials."
        where = ", and likewise on the other hosts" if jax.process_count() > 1 else ""
        if self.checkpoint and self.saved is self.estimate:
            command = shlex.join(["sgm-jax", *arguments])
            return f"{head} To resume, run the same command{where}:\n  {command}"
        rest = ["--first-trial", request.first_trial + done, "--trials", request.trials - done]
        kept = _without(arguments, ("--first-trial", "--trials", "--checkpoint"))
        command = shlex.join(["sgm-jax", *kept, *map(str, rest)])
        counts = f"{self.estimate.survival.count:,} survived, {self.estimate.success.count:,}"
        return (
            f"{head} To resume, run this{where}, and add its counts to these "
            f"({counts} succeeded):\n  {command}"
        )


def _header(request: Request, settings: dict[str, Any]) -> dict[str, Any]:
    """The JSON document of a run, but for its counts and identity."""
    name = request.problem_record["name"]
    if settings["dtype"] != request.dtype:
        warnings.warn(
            f"The x0 of {name} is {settings['dtype']}, so the run is too, despite --dtype "
            f"{request.dtype}.",
            stacklevel=1,
        )
    return {
        "settings": settings,
        "first_trial": request.first_trial,
        "trials": request.trials,
        **_output.environment(request.seed, settings["dtype"]),
        "method": request.method_record,
        "problem": request.problem_record,
    }


def _call(record: dict[str, Any]) -> str:
    return f"{record['name']}({', '.join(f'{k}={v}' for k, v in record['parameters'].items())})"


def _without(arguments: list[str], flags: tuple[str, ...]) -> list[str]:
    """``arguments`` less those ``flags`` and their values."""
    pairs = zip(["", *arguments], arguments, strict=False)
    return [
        word for before, word in pairs if before not in flags and word.split("=")[0] not in flags
    ]
