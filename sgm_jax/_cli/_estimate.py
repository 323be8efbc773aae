"""``sgm-jax estimate``."""

import dataclasses
import shlex
from collections.abc import Callable
from pathlib import Path
from typing import Any

import typer

from sgm_jax._cli import _build, _cluster, _flags, _output, _resume, _run
from sgm_jax._cli._build import BuiltMethod, BuiltProblem
from sgm_jax._cli._run import Request, Run
from sgm_jax._engine import _hosts
from sgm_jax._estimate import Estimate
from sgm_jax._montecarlo._success import success_rate


def estimate(
    context: typer.Context,
    problem: _flags.ProblemName,
    param: _flags.Params = None,
    method: _flags.MethodName = None,
    beta: _flags.Beta = None,
    a: _flags.A = None,
    mu: _flags.Mu = None,
    lipschitz: _flags.Lipschitz = None,
    weights: _flags.Weights = None,
    trials: _flags.Trials = 10_000,
    steps: _flags.Steps = 1000,
    tol: _flags.Tol = 1e-6,
    seed: _flags.Seed = 0,
    first_trial: _flags.FirstTrial = 0,
    dtype: _flags.Precision = _flags.Dtype.FLOAT64,
    engine: _flags.Engine = "auto",
    curves: _flags.Curves = False,
    as_json: _flags.Json = False,
    checkpoint: _flags.Checkpoint = None,
    coordinator: _flags.Coordinator = None,
    processes: _flags.Processes = None,
    process_id: _flags.ProcessId = None,
    host_timeout: _flags.HostTimeout = 100,
) -> None:
    """Estimate how often a method succeeds from a random start.

    A trial survives if it never lacks a subgradient. It succeeds if it also comes within --tol of
    the optimum, by the certified gap where the problem has no f_star. On Ctrl-C you get the
    estimate so far, and the command that resumes it.

    \b
    Examples:
      sgm-jax estimate ellipse -p k2=15 -m normalized --beta 1 --steps 100
      sgm-jax estimate renegar -m lipschitz_free --a 0 --beta 0.1,0.5,0.9
      sgm-jax estimate entropy -p n=100 -m strongly_convex --mu 0.5 --json
      sgm-jax estimate mymodule:make -p n=5 --trials 1e8 --checkpoint run.json
    """
    with _output.plain_messages():
        dtype.activate()
        request = Request(seed, first_trial, trials, steps, tol, dtype, curves, engine)
        flags = {"beta": beta, "a": a, "mu": mu, "lipschitz": lipschitz, "weights": weights}
        with _output.stdout_reserved():
            _cluster.join(coordinator, processes, process_id, host_timeout)
            with _hosts.together():
                built = _build.problem(problem, param or [])
                rule = _build.method(method or _build.default_method(built), flags)
                run = _EstimateRun(request, checkpoint, built, rule)
        raise typer.Exit(run.finish(as_json, context.obj))


class _EstimateRun(Run):
    def __init__(
        self, request: Request, path: Path | None, problem: BuiltProblem, method: BuiltMethod
    ) -> None:
        cell = request.cell(problem, method)
        super().__init__(request, path)
        self.problem, self.method, self.total = problem, method, request.trials
        self.header = {
            "settings": cell.settings,
            "first_trial": request.first_trial,
            "trials": request.trials,
            **_output.environment(request.seed, cell.settings["dtype"]),
            "method": method.record,
            "problem": problem.record,
        }
        _hosts.agree(_resume.terms(self.header) | {"--trials": request.trials})

        def difference(document: dict[str, Any], saved: Estimate) -> str | None:
            return (
                _resume.in_terms(_resume.terms(document), _resume.terms(self.header))
                or _resume.in_identity(saved, cell, problem.record["name"])
                or _resume.in_probe(document, problem.example)
                or _resume.in_trials(saved, request)
            )

        saved = self.checkpoint and self.checkpoint.load("estimate", "ranges", Estimate, difference)
        if saved and saved.identity is None:  # It has passed the checks of format 1.
            saved = dataclasses.replace(saved, identity=cell.identity)
        self.resume(saved, Estimate)

    def estimates(self) -> list[Estimate]:
        return [self.found] if self.found else []

    def grow(self, record: Callable[[Any], None]) -> None:
        earlier, options = self.found or 0, self.request.rest(self.done)
        options["callback"] = lambda new: record(earlier + new)
        success_rate(self.problem.given, self.method.method, **options)

    def summary(self) -> str:
        request, header, found = self.request, self.header, self.found
        error = "certified gap" if self.problem.example.f_star is None else "f - f*"
        lines = [
            f"problem  {_output.as_call(header['problem'])}",
            f"method   {_output.as_call(header['method'])}",
            f"run      {request.steps:,} steps, seed {request.seed}, from trial "
            f"{request.first_trial}, {header['dtype']} on {header['device']['kind']}",
            f"{found}",
            f"statuses {_run.statuses(found)}",
            f"Success is survival with {error} <= {request.tol:g}. Intervals are exact, at 95%.",
        ]
        if found.failures:
            more = found.survival.trials - found.survival.count > len(found.failures)
            lines.insert(-1, f"failures {', '.join(map(str, found.failures))}{', ...' * more}")
            lines.append(request.how_to_replay(self.problem, self.method, found.failures[0]))
        return "\n".join(lines)

    def way_on(self, arguments: list[str], where: str) -> str:
        request, done = self.request, self.done
        rest = ["--first-trial", request.first_trial + done, "--trials", request.trials - done]
        kept = _without(arguments, ("--first-trial", "--trials", "--checkpoint"))
        command = shlex.join(["sgm-jax", *kept, *map(str, rest)])
        counts = f"{self.found.survival.count:,} survived, {self.found.success.count:,} succeeded"
        return f"To resume, run this{where}, and add its counts to these ({counts}):\n  {command}"


def _without(arguments: list[str], flags: tuple[str, ...]) -> list[str]:
    """``arguments`` less those ``flags`` and their values."""
    pairs = zip(["", *arguments], arguments, strict=False)
    return [
        word for before, word in pairs if before not in flags and word.split("=")[0] not in flags
    ]
