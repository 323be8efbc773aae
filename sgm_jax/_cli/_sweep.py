"""The flags of ``sgm-jax sweep``, and the problems and methods that they name."""

import itertools
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

from sgm_jax._cli import _build, _cluster, _csv, _flags, _output
from sgm_jax._cli._build import BuiltMethod, BuiltProblem
from sgm_jax._cli._output import UsageError
from sgm_jax._cli._run import Request
from sgm_jax._cli._sweep_run import SweepRun
from sgm_jax._engine import _hosts


def sweep(
    context: typer.Context,
    problems: Annotated[list[str], typer.Argument(metavar="PROBLEM...", help=_flags.PROBLEM_HELP)],
    param: _flags.Params = None,
    vary: Annotated[
        list[str] | None,
        Option(
            metavar="NAME=VALUE,VALUE...",
            help="An argument of the problem, with a problem for each value. If it is repeated, "
            "every combination runs.",
        ),
    ] = None,
    method: Annotated[
        list[str] | None,
        Option(
            "--method",
            "-m",
            metavar="[LABEL=]NAME[:FLAG=X...]",
            help=f"One of {', '.join(_build.METHODS)}, with any of "
            f"{', '.join(_build.METHOD_FLAGS)} as in `estimate`. Repeat it for each method.",
        ),
    ] = None,
    trials: _flags.Trials = 10_000,
    steps: _flags.Steps = 1000,
    tol: _flags.Tol = 1e-6,
    seed: _flags.Seed = 0,
    first_trial: _flags.FirstTrial = 0,
    dtype: _flags.Precision = _flags.Dtype.FLOAT64,
    engine: _flags.Engine = "auto",
    curves: _flags.Curves = False,
    as_json: _flags.Json = False,
    csv: Annotated[
        Path | None, Option(metavar="FILE", help="Also write a row for each cell there.")
    ] = None,
    checkpoint: _flags.Checkpoint = None,
    coordinator: _flags.Coordinator = None,
    processes: _flags.Processes = None,
    process_id: _flags.ProcessId = None,
    host_timeout: _flags.HostTimeout = 100,
) -> None:
    """Compare methods on problems, from the same random starts.

    Each cell is what `estimate` would give. Every method is also paired with the first one, trial
    by trial. On Ctrl-C you get the table so far.

    \b
    Examples:
      sgm-jax sweep ellipse --vary k2=5,10,20 -m PSG=normalized:beta=1 -m SGM=normalized
      sgm-jax sweep ellipse renegar -m auto -m lipschitz_free:a=0:beta=0.9 --csv rates.csv
      sgm-jax sweep mymodule:make --vary n=5,50 --trials 1e8 --checkpoint run.json
    """
    with _output.plain_messages():
        dtype.activate()
        request = Request(seed, first_trial, trials, steps, tol, dtype, curves, engine)
        with _output.stdout_reserved():
            _cluster.join(coordinator, processes, process_id, host_timeout)
            with _hosts.together():
                if csv is not None and not process_id:
                    _csv.check(csv, checkpoint)
                rows = _problems(problems, param or [], vary or [])
                columns = _methods(method or [_build.default_method(*rows.values())])
                run = SweepRun(request, checkpoint, rows, columns)
        code = run.finish(as_json, context.obj)
        if csv is not None and run.leads and run.found:
            _csv.write(csv, run.records([text.partition("=")[0].strip() for text in vary or []]))
        raise typer.Exit(code)


def _problems(names: list[str], fixed: list[str], varied: list[str]) -> dict[str, BuiltProblem]:
    found: dict[str, BuiltProblem] = {}
    for name, *own in itertools.product(names, *map(_assignments, varied)):
        label = " ".join(own if own and len(names) == 1 else [name, *own])
        _add(found, "problem", label, _build.problem(name, fixed + own))
    return found


def _assignments(text: str) -> list[str]:
    """``NAME=VALUE`` for each value of a ``--vary``. A comma within brackets parts none."""
    name, equals, rest = text.partition("=")
    values, depth = [""], 0
    for character in rest:
        depth += (character in "([{") - (character in ")]}")
        if character == "," and not depth:
            values.append("")
        else:
            values[-1] += character
    if not (equals and name.strip().isidentifier() and all(map(str.strip, values))):
        raise UsageError(f"--vary must be NAME=VALUE,VALUE, as in k2=5,10,20; got {text!r}.")
    return [f"{name.strip()}={value.strip()}" for value in values]


def _methods(texts: list[str]) -> dict[str, BuiltMethod]:
    found: dict[str, BuiltMethod] = {}
    for text in texts:
        head, *assignments = text.split(":")
        label, _, name = head.rpartition("=")
        flags = dict(assignment.partition("=")[::2] for assignment in assignments)
        known = flags.keys() <= set(_build.METHOD_FLAGS) and all(flags.values())
        if not known or len(flags) < len(assignments):
            raise UsageError(
                "--method must be [LABEL=]NAME[:FLAG=X...], as in PSG=normalized:beta=1, with each "
                f"of {', '.join(_build.METHOD_FLAGS)} once at most; got {text!r}."
            )
        _add(found, "method", label or text, _build.method(name, flags, spelled=":{}=X"))
    return found


def _add(found: dict[str, Any], kind: str, label: str, built: Any) -> None:
    if label in found:
        raise UsageError(f"The {kind} {label!r} is there twice. Give each once.")
    found[label] = built
