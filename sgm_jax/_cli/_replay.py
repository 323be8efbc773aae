"""``sgm-jax replay``."""

import dataclasses
import math
from typing import Annotated, Any

import jax
import numpy as np
import typer
from typer import Option

from sgm_jax._cli import _build, _flags, _output, _render
from sgm_jax._montecarlo import _replay
from sgm_jax._result import History, Result, Status

_FORMAT_VERSION = 1
_SCALARS = ("value", "best", "gap", "grad_norm", "alpha", "beta")


def replay(
    problem: _flags.ProblemName,
    trial: Annotated[
        list[str], Option(metavar="N[,N...]", help="The index of a trial. May be repeated.")
    ],
    param: _flags.Params = None,
    method: _flags.MethodName = None,
    beta: _flags.Beta = None,
    a: _flags.A = None,
    mu: _flags.Mu = None,
    lipschitz: _flags.Lipschitz = None,
    weights: _flags.Weights = None,
    steps: _flags.Steps = 1000,
    seed: _flags.Seed = 0,
    dtype: _flags.Precision = _flags.Dtype.FLOAT64,
    engine: _flags.Engine = "auto",
    history: Annotated[
        int | None,
        Option(parser=_flags.positive_number, metavar="K", help="Also show every K-th step."),
    ] = None,
    as_json: _flags.Json = False,
) -> None:
    """Run trials of an estimate or a sweep again, and show how each ended.

    Give the problem, the method, --steps, --seed and --dtype as they were. The output of those
    commands ends with such a line for their first failure.

    \b
    Examples:
      sgm-jax replay ellipse -m normalized --beta 1 --steps 100 --trial 1 --history 1
      sgm-jax replay mymodule:make -p n=5 --trial 17,204 --json
    """
    with _output.plain_messages():
        dtype.activate()
        indices = [_index(part) for text in trial for part in text.split(",")]
        flags = {"beta": beta, "a": a, "mu": mu, "lipschitz": lipschitz, "weights": weights}
        with _output.stdout_reserved():
            built = _build.problem(problem, param or [])
            rule = _build.method(method or _build.default_method(built), flags)
            options: Any = {"key": jax.random.key(seed), "trials": indices, "steps": steps}
            every = history or max(steps, 1)  # The first row holds the start.
            batch = jax.device_get(
                _replay.replay(built.given, rule.method, history=every, engine=engine, **options)
            )
        rows = [_row(index, batch, i, history is not None) for i, index in enumerate(indices)]
        header = {"problem": built.record, "method": rule.record, "steps": steps}
        header |= _output.environment(seed, batch.value.dtype.name)
        if as_json:
            document = {"format_version": _FORMAT_VERSION, "trials": _plain(rows)} | header
            print(_output.to_json(document), flush=True)
        else:
            print("\n\n".join([_heading(header), *map(_in_words, rows)]), flush=True)


def _index(text: str) -> int:
    try:
        return _flags.whole_number(text.strip())
    except typer.BadParameter:
        raise _output.UsageError(
            f"--trial must be the index of a trial, or several as in 3,17; got {text!r}."
        ) from None


def _row(index: int, batch: Result, i: int, with_history: bool) -> dict[str, Any]:
    result = jax.tree.map(lambda v: v[i], batch)
    history, status = result.history, Status(int(result.status))
    fields = {f.name: getattr(result, f.name) for f in dataclasses.fields(result)}
    fields = {name: v for name, v in fields.items() if name not in ("status", "history")}
    row = {"trial": index, "status": status.name, "message": status.message, **fields}
    start, last = (jax.tree.map(lambda v, at=at: v[at], history.x) for at in (0, -1))
    row |= {"start": start, "end": last}
    if with_history:  # A trial that has stopped only repeats its last row.
        kept = np.searchsorted(history.step, result.steps) + 1
        history = history._replace(step=np.minimum(history.step, result.steps))
        row["history"] = jax.tree.map(lambda v: v[:kept], history)
    return row


def _heading(header: dict[str, Any]) -> str:
    return (
        f"problem  {_output.as_call(header['problem'])}\n"
        f"method   {_output.as_call(header['method'])}\n"
        f"run      {header['steps']:,} steps, seed {header['seed']}, {header['dtype']} on "
        f"{header['device']['kind']}"
    )


def _in_words(row: dict[str, Any]) -> str:
    lines = [
        f"trial    {row['trial']}",
        f"status   {row['status']} at step {row['steps']:,}. {row['message']}",
        f"start    {_point(row['start'])}",
        f"end      {_point(row['end'])}",
        f"value    {row['value']:.10g}, with a gap of {row['gap']:.3g}",
    ]
    if (history := row.get("history")) is not None:
        table: list[tuple[str, ...]] = [("step", *_SCALARS, "x")]
        for i, step in enumerate(history.step):
            numbers = (f"{getattr(history, name)[i]:.6g}" for name in _SCALARS)
            x = jax.tree.map(lambda v, i=i: v[i], history.x)
            table.append((f"{step:,}", *numbers, _point(x)))
        lines += ["", _render.columns(table, right=range(len(_SCALARS) + 1))]
    return "\n".join(lines)


def _point(x: Any) -> str:
    entries = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(x)])
    shown = [f"{entry:.6g}" for entry in entries[:6]] + ["..."] * (len(entries) > 6)
    return f"[{', '.join(shown)}]"


def _plain(value: Any) -> Any:
    """JSON has no complex numbers, and spells no infinity or NaN, so those become text."""
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    if isinstance(value, History):
        return _plain(value._asdict())
    if isinstance(value, dict):
        return {str(name): _plain(part) for name, part in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    if isinstance(value, complex) or (isinstance(value, float) and not math.isfinite(value)):
        return repr(value)
    if isinstance(value, int | float | str | None):
        return value
    return _plain(jax.tree.leaves(value))
