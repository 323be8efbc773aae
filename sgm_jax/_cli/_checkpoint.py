"""The file of ``--checkpoint``, which holds the same document that ``--json`` prints."""

import json
import os
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from sgm_jax._cli._output import UsageError, to_json
from sgm_jax._estimate import Estimate
from sgm_jax._montecarlo import _format1
from sgm_jax._objective._problem import Problem
from sgm_jax._util._identities import differences

_MOST_BYTES = 2**22  # Ours take a few thousand. Spares us reading a data set named by mistake.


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

    def load(
        self, run: dict[str, Any], identity: Mapping[str, Any], problem: Problem
    ) -> Estimate | None:
        """The progress so far of ``run``, which is a document without its counts and identity."""
        if not self._found:
            return None
        try:
            saved = json.loads(self._found)  # From bytes, it detects UTF-16 and byte-order marks.
        except (ValueError, RecursionError) as error:
            raise self._refusal(f"is damaged, or is not JSON ({error}).") from None
        if not (isinstance(saved, dict) and {"format_version", "ranges"} <= saved.keys()):
            raise self._refusal("was not written by sgm-jax estimate.")
        try:
            estimate = Estimate.from_dict(saved)
        except ValueError as error:
            raise self._refusal(f"cannot be read. {error}") from None
        try:
            difference = (
                _in_flags(saved, run)
                or _in_identity(estimate, run, identity)
                or _in_probe(saved, problem)
                or _in_trials(estimate, run)
            )
        except (KeyError, TypeError, ValueError):
            raise self._refusal("is damaged, or was not written by sgm-jax estimate.") from None
        if difference:
            raise self._refusal(f"was made with {difference}.")
        return estimate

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
            return file.read(_MOST_BYTES)

    def _refusal(self, reason: str) -> UsageError:
        return UsageError(
            f"{self.name} {reason} It is left as it is: to start afresh, give --checkpoint a new "
            "name."
        )


def terms(run: dict[str, Any]) -> dict[str, Any]:
    """The flags that decide the outcome of the trials in a document."""
    problem, method, settings = run["problem"], run["method"], run["settings"]
    return {
        "the problem": problem["name"],
        **{f"--param {name}": value for name, value in dict(problem["parameters"]).items()},
        "--method": method["name"],
        **{f"--{name}": value for name, value in dict(method["parameters"]).items()},
        "--seed": run["seed"],
        "--first-trial": run["first_trial"],
        **{f"--{name}": settings[name] for name in ("steps", "tol", "dtype")},
        "the random key": settings["key"],
    }


def _in_flags(saved: dict[str, Any], run: dict[str, Any]) -> str | None:
    before, now = terms(saved), terms(run)
    for name in now | before:
        if before.get(name) != now.get(name):
            return f"{name} {before.get(name, 'unset')}, not {now.get(name, 'unset')}"
    return None


def _in_identity(saved: Estimate, run: dict[str, Any], identity: Mapping[str, Any]) -> str | None:
    names = differences(saved.settings, saved.identity, run["settings"], identity)
    if not names:
        return None
    if names[0] in ("problem", "args"):
        return "other data, or another domain, f_star or radius"
    if names[0] in ("key_kind", "jax_threefry_partitionable"):
        return "another jax_default_prng_impl or jax_threefry_partitionable"
    return f"another {names[0]}: the code behind {run['problem']['name']} has changed"


def _in_probe(saved: dict[str, Any], problem: Problem) -> str | None:
    probe = saved["problem"]["probe"] if saved["format_version"] == 1 else None
    if probe is None or _format1.has_probe(problem, probe):
        return None
    return f"another objective: the code behind {saved['problem']['name']} has changed"


def _in_trials(estimate: Estimate, run: dict[str, Any]) -> str | None:
    first, done = run["first_trial"], estimate.survival.trials
    if estimate.ranges != ((first, first + done),):
        raise ValueError("Its trials do not run on from the first.")
    if done > run["trials"]:
        return f"{done:,} trials already, which is more than --trials {run['trials']:,}"
    return None
