"""A progress bar, for a terminal or a notebook. Its libraries are imported only if it shows."""

import contextlib
import datetime
import html
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax

Bar = contextlib.AbstractContextManager[Callable[[int], None]]
_REDRAW_SECONDS = 0.2


def bar(label: str, total: int, done: int = 0, *, wanted: bool, transient: bool = False) -> Bar:
    """A block with a function that moves the bar to a count. Only process 0 of a job shows it."""
    if not wanted or jax.process_index() > 0:
        return contextlib.nullcontext(lambda done: None)
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    if hasattr(shell, "kernel"):
        return _in_notebook(label, total, done)
    return _on_stderr(label, total, done, transient)


@contextlib.contextmanager
def _on_stderr(label: str, total: int, done: int, transient: bool) -> Iterator[Any]:
    """In a file or a pipe, only the last state is written."""
    from rich import console, progress

    with progress.Progress(
        label,
        progress.BarColumn(),
        "{task.completed:,}/{task.total:,}",
        progress.TimeRemainingColumn(elapsed_when_finished=True),
        console=console.Console(file=sys.stderr),
        transient=transient,
        redirect_stdout=sys.stdout.isatty(),  # Or what a callback prints would miss its file.
    ) as shown:
        task = shown.add_task(label, total=total, completed=done)
        yield lambda done: shown.update(task, completed=done)


@contextlib.contextmanager
def _in_notebook(label: str, total: int, done: int) -> Iterator[Any]:
    """Plain HTML, since Rich's bar needs widgets there."""
    from IPython import display

    first, start = done, time.monotonic()
    drawn = start

    def picture() -> dict[str, str]:
        text = f"{label} {done:,}/{total:,}"
        if first < done < total:
            left = (time.monotonic() - start) * (total - done) / (done - first)
            text += f", {datetime.timedelta(seconds=round(min(left, 1e13)))} left"
        element = f'<progress value="{done}" max="{total}"></progress> {html.escape(text)}'
        return {"text/plain": text, "text/html": element}

    def move_to(count: int) -> None:
        nonlocal done, drawn
        done = count
        if time.monotonic() - drawn >= _REDRAW_SECONDS:
            handle.update(picture(), raw=True)
            drawn = time.monotonic()

    handle = display.display(picture(), raw=True, display_id=True)
    try:
        yield move_to
    finally:
        handle.update(picture(), raw=True)
