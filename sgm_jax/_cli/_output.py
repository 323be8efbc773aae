"""Results go to standard output, and everything else to standard error."""

import contextlib
import importlib.metadata
import json
import os
import sys
import sysconfig
import traceback
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import typer

from sgm_jax._engine import _fallback
from sgm_jax._engine._hosts import JobError
from sgm_jax._inputs import _checks
from sgm_jax._montecarlo import _progress
from sgm_jax._util import _memory

FAILED, MISTAKE, INTERRUPTED = 1, 2, 130  # Exit codes.


class UsageError(Exception):
    """A mistake whose message is ready for the user."""


def note(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def report(error: BaseException) -> int:
    """Say what went wrong, without a traceback, and return the exit code for it."""
    if isinstance(error, KeyboardInterrupt):
        note("Interrupted.")
        return INTERRUPTED
    note(f"Error: {explain(error)}")
    ours = isinstance(error, JobError | OSError | MemoryError | jax.errors.JaxRuntimeError)
    return FAILED if ours and not _place_in_user_code(error) else MISTAKE


def explain(error: BaseException) -> str:
    """The message of ``error``, with the line of the user's own code that led to it, if any."""
    text, place = str(error).strip(), _place_in_user_code(error)
    if text.startswith("RESOURCE_EXHAUSTED"):
        return f"Memory ran out. Make the problem smaller, or use --dtype float32.{place}"
    text = text.replace(_checks.ENABLE_X64, "run with --dtype float64")
    worded = type(error) in (UsageError, JobError, ValueError, TypeError, OSError)
    return (text if worded else f"{type(error).__name__}: {text}") + place


def _place_in_user_code(error: BaseException | None) -> str:
    installed = (
        *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
        *(
            str(folder) + os.sep
            for folder in (Path(jax.__file__).parent, Path(__file__).parents[1])
        ),
        "<",
    )
    while error is not None:
        for frame in reversed(traceback.extract_tb(error.__traceback__)):
            if not frame.filename.startswith(installed):
                return f"\n  {frame.filename}, line {frame.lineno}: {frame.line}"
        error = error.__cause__
    return ""


@contextlib.contextmanager
def plain_messages() -> Iterator[None]:
    """Turn warnings into lines, each said once, and errors into a message and an exit code."""
    said = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        text = str(message).replace(_checks.ENABLE_X64, "run with --dtype float64")
        if text not in said:
            said.add(text)
            note(f"Warning: {text}")

    with warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        warnings.showwarning = show
        try:
            yield
        except (typer.Exit, BrokenPipeError):
            raise
        except (Exception, KeyboardInterrupt) as error:
            raise typer.Exit(report(error)) from None


@contextlib.contextmanager
def stdout_reserved() -> Iterator[None]:
    """Send to standard error whatever the user's code or a native library prints meanwhile."""
    sys.stdout.flush()
    original = os.dup(1)
    os.dup2(2, 1)
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    finally:
        os.dup2(original, 1)
        os.close(original)


def progress_bar(label: str, total: int, done: int = 0) -> _progress.Bar:
    """A block with a function that moves a bar to a count. The bar shows on a terminal only."""
    return _progress.bar(label, total, done, wanted=sys.stderr.isatty(), transient=True)


def as_call(record: dict[str, Any]) -> str:
    """A problem or a method, from its record in a JSON document."""
    return f"{record['name']}({', '.join(f'{k}={v}' for k, v in record['parameters'].items())})"


def to_json(document: dict[str, Any]) -> str:
    return json.dumps(document, indent=2, allow_nan=False)


def versions() -> dict[str, str]:
    try:
        ours = importlib.metadata.version("sgm-jax")
    except importlib.metadata.PackageNotFoundError:  # Run from a checkout.
        ours = "unknown"
    return {"sgm-jax": ours, "jax": jax.__version__}


def name_device() -> str:
    """The kind of device that runs, with a warning if a GPU was meant to."""
    if reason := _fallback.notice():
        warnings.warn(reason, stacklevel=1)
    return _memory.default_device().device_kind


def environment(seed: int, dtype: str) -> dict[str, Any]:
    """What every JSON document records of its run."""
    device = _memory.default_device()
    return {
        "seed": seed,
        "dtype": dtype,
        "device": {
            "platform": device.platform,
            "kind": name_device(),
            "count": jax.device_count(device.platform),
            "processes": jax.process_count(),
        },
        "versions": versions(),
    }
