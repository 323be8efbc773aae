"""The file of ``--checkpoint``, which holds the same document that ``--json`` prints."""

import json
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from sgm_jax._cli._output import UsageError, to_json

_HEAD_BYTES = 2**12
_BLANKS = b"\xef\xbb\xbf\xff\xfe\0 \t\r\n"  # With the byte-order marks, and the zeros of UTF-16.


class Checkpoint:
    """A file that is replaced whole, and only while it holds what we last saw in it."""

    def __init__(self, path: Path) -> None:
        self.name, self._path = path, Path(os.path.realpath(path))
        try:
            self._found = self._read()
            tempfile.TemporaryFile(dir=self._path.parent).close()
        except OSError as error:
            raise UsageError(
                f"Cannot use {path}: {error.strerror}. Give --checkpoint a file that you can "
                "write, in a directory that exists."
            ) from None
        self._expected = {self._found}

    def load(self, command: str, mark: str, kind: Any, difference: Callable[..., Any]) -> Any:
        """The progress so far, or ``None``.

        Args:
            command: The one that writes such documents,
            mark: a key that only those have,
            kind: and the class that reads them.
            difference: Says how a document and what was read from it are not of this run, if so.
        """
        if not self._found:
            return None
        try:
            document = json.loads(self._found)  # From bytes, it detects UTF-16 and a BOM.
        except (ValueError, RecursionError) as error:
            raise self._refusal(f"is damaged, or is not JSON ({error}).") from None
        if not (isinstance(document, dict) and {"format_version", mark} <= document.keys()):
            raise self._refusal(f"was not written by sgm-jax {command}.")
        try:
            saved = kind.from_dict(document)
        except ValueError as error:
            raise self._refusal(f"cannot be read. {error}") from None
        try:
            other = difference(document, saved)
        except (KeyError, TypeError, ValueError):
            raise self._refusal(f"is damaged, or was not written by sgm-jax {command}.") from None
        if other:
            raise self._refusal(f"was made with {other}.")
        return saved

    def save(self, document: dict[str, Any]) -> None:
        content = (to_json(document) + "\n").encode()
        draft = self._path.with_name(f".{self._path.name}.{os.getpid()}.tmp")
        try:
            with open(draft, "wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            present = self._read()
            if present and present not in self._expected:
                raise UsageError(
                    f"Something else has written {self.name} meanwhile. Give each run its own "
                    "--checkpoint."
                )
            self._expected = {present, content}  # Ctrl-C may come on either side of the next line.
            os.replace(draft, self._path)
        except OSError as error:
            raise OSError(f"Cannot save {self.name}: {error.strerror}.") from None
        finally:
            draft.unlink(missing_ok=True)

    def _read(self) -> bytes:
        """An empty file, as mktemp makes, is as good as none."""
        if not self._path.exists():
            return b""
        if not self._path.is_file():
            raise self._refusal("is not a regular file.")
        with open(self._path, "rb") as file:
            head = file.read(_HEAD_BYTES)
            # This spares us reading a data set that was named by mistake.
            return head + file.read() if head.lstrip(_BLANKS).startswith(b"{") else head

    def _refusal(self, reason: str) -> UsageError:
        return UsageError(
            f"{self.name} {reason} It is left as it is: to start afresh, give --checkpoint a new "
            "name."
        )
