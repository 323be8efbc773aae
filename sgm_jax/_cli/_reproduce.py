"""``sgm-jax reproduce``."""

import importlib.util
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import typer

from sgm_jax._cli import _csv, _flags, _output, _render
from sgm_jax._engine import _cores
from sgm_jax._experiments import _tables
from sgm_jax._experiments._tables import Row

_FORMAT_VERSION = 1


def reproduce(
    table: Annotated[
        list[int] | None,
        typer.Option(min=1, max=3, metavar="N", help="Only this table. May be repeated."),
    ] = None,
    trials: Annotated[
        int | None,
        typer.Option(
            parser=_flags.positive_number,
            metavar="N",
            help="Random starts behind each rate. By default 10,000 in Table 1, and 1,000 in "
            "Tables 2 and 3.",
        ),
    ] = None,
    seed: _flags.Seed = 0,
    dtype: _flags.Precision = _flags.Dtype.FLOAT64,
    engine: _flags.Engine = "auto",
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR",
            help="Also write the tables there as CSV, and redraw the paper's figures (which "
            "needs matplotlib).",
        ),
    ] = None,
    as_json: _flags.Json = False,
) -> None:
    """Recompute the paper's Tables 1-3, beside its own figures.

    \b
    Examples:
      sgm-jax reproduce
      sgm-jax reproduce --table 1 --trials 1e6
      sgm-jax reproduce --out results
    """
    starts = {number: trials or _tables.TRIALS[number] for number in sorted(table or (1, 2, 3))}
    parts: dict[str, list[Row]] = {}
    pending = list(starts)
    with _output.plain_messages():
        if out is not None:
            _prepare(out)
        dtype.activate()
        run = f"seed {seed}, {dtype} on {_output.name_device()}"
        stopped = threading.Event()  # For the sweeps, which run in other threads.
        tables = _cores.ahead(
            [_tables.rows(k, seed, n, stopped, engine) for k, n in starts.items()]
        )
        try:
            for number, rows in zip(starts, tables, strict=True):
                new = _collect(number, rows)
                parts |= new
                pending.remove(number)
                if not as_json:
                    _render.show(number, new, run)
                if out is not None:
                    for name, part in new.items():
                        _csv.write(out / f"{name}.csv", part)
        except KeyboardInterrupt:
            flags = " ".join(f"--table {number}" for number in pending or starts)
            _output.note(f"Interrupted. For the rest, run it again with: {flags}")
            raise typer.Exit(_output.INTERRUPTED) from None
        finally:
            stopped.set()
            tables.close()
            if as_json and parts:
                document = {
                    "format_version": _FORMAT_VERSION,
                    "complete": not pending,
                    "settings": {"tables": list(starts), "trials": list(starts.values())},
                    **_output.environment(seed, dtype),
                    "tables": parts,
                }
                print(_output.to_json(document), flush=True)
        if out is not None:
            _output.note(f"Wrote {', '.join(f'{name}.csv' for name in parts)} to {out}.")
            _draw(out, seed, engine)


def _prepare(out: Path) -> None:
    try:
        out.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=out).close()
    except OSError as error:
        raise _output.UsageError(
            f"Cannot write to {out}: {error.strerror}. Give --out a directory that you can write."
        ) from None


def _collect(number: int, rows: Iterator[tuple[str, Row]]) -> dict[str, list[Row]]:
    parts: dict[str, list[Row]] = {}
    with _output.progress_bar(f"Table {number}", _tables.row_count(number)) as move_to:
        for done, (name, row) in enumerate(rows, 1):
            parts.setdefault(name, []).append(row)
            move_to(done)
    return parts


def _draw(out: Path, seed: int, engine: _flags.Engine) -> None:
    if importlib.util.find_spec("matplotlib") is None:
        _output.note("The figures need matplotlib. To draw them too: pip install matplotlib")
        return
    from sgm_jax._experiments import _figures

    _flags.Dtype.FLOAT64.activate()  # They show errors far below what float32 resolves.
    _output.note("Drawing the figures.")
    paths = _figures.draw_all(out, seed, engine)
    _output.note(f"Wrote {', '.join(path.name for path in paths)} to {out}.")
