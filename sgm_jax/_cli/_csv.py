"""CSV files, in which text stays text when a spreadsheet opens them."""

import csv
import os
import re
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from sgm_jax._cli._output import UsageError

_MONTH = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
# Text that begins with a letter, and that a spreadsheet would still take for something else.
_MISREAD = re.compile(rf"(true|false)\s*|({_MONTH})[a-z]*[-/.,\s]*\d[-/.,:\s\d]*", re.IGNORECASE)


def as_text(text: str) -> str:
    """``text``, after an apostrophe if it could pass for a formula, a number or a date."""
    plain = text[:1].isalpha() and not _MISREAD.fullmatch(text)
    # Where semicolons or tabs part the columns, a cell begins after each, whatever its quotes.
    text = re.sub(r"(?<=[;\t\r\n])(?=\s*[-+=@\"])", "'", text)
    return text if plain or not text else f"'{text}"


def check(path: Path, checkpoint: Path | None) -> None:
    """Refuse before the run a file that could not be written after it."""
    if checkpoint is not None and os.path.realpath(checkpoint) == os.path.realpath(path):
        raise UsageError(f"--csv and --checkpoint are both {path}. Give each its own file.")
    try:
        with open(path, "a") if path.exists() else tempfile.TemporaryFile(dir=path.parent):
            pass
    except OSError as error:
        raise UsageError(
            f"Cannot write to {path}: {error.strerror}. Give --csv a file that you can write, in a "
            "directory that exists."
        ) from None


def write(path: Path, rows: Sequence[dict[str, Any]]) -> None:
    """A header, and a line for each of ``rows``. A tuple is written as its entries."""

    def cell(value: Any) -> Any:
        if isinstance(value, tuple):
            return " ".join(map(str, value))
        return as_text(value) if isinstance(value, str) else value

    lines = [list(rows[0]), *(list(map(cell, row.values())) for row in rows)]
    # Excel reads UTF-8 only after a byte-order mark, which ASCII can do without.
    encoding = "ascii" if all(str(v).isascii() for line in lines for v in line) else "utf-8-sig"
    with open(path, "w", newline="", encoding=encoding, errors="backslashreplace") as file:
        csv.writer(file).writerows(lines)
