"""Reads the parts of a stored estimate. Each is checked against the others, so damage shows."""

import contextlib
import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

_SETTINGS = ("key", "steps", "tol", "dtype", "problem", "method")


class UnreadableError(ValueError):
    """A stored document is damaged, or is of a later release."""


@contextlib.contextmanager
def reading(kind: str, version: Any, newest: int) -> Iterator[None]:
    """A block that reads a document of that ``version``. Whatever goes wrong in it is damage."""
    if isinstance(version, int | float) and version > newest:
        raise UnreadableError(
            f"This {kind} has format_version {version}, but this release reads up to {newest}. "
            "Upgrade sgm-jax."
        )
    try:
        if version not in range(1, newest + 1):
            raise ValueError(f"its format_version is {version!r}, not a version number")
        yield
    except UnreadableError:  # A document within this one has said what is wrong with it.
        raise
    except (AttributeError, KeyError, OverflowError, TypeError, ValueError) as error:
        reason = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise UnreadableError(f"This {kind} is damaged: {reason}. Run it again.") from None


def whole(value: Any) -> int:
    # Some JSON writers spell a million 1e6.
    if type(value) not in (int, float) or value < 0 or value % 1 != 0:
        raise ValueError(f"{value!r} is not a count")
    return int(value)


def rate(data: dict[str, Any]) -> tuple[int, int]:
    count, trials = whole(data["count"]), whole(data["trials"])
    stored = data["rate"]  # It is redundant, which makes it a check on the count.
    is_number = isinstance(stored, int | float)
    if not (trials and is_number and math.isclose(stored, count / trials, rel_tol=1e-12)):
        raise ValueError(f"{count} of {trials} is not a rate of {stored!r}")
    return count, trials


def ranges(data: Any) -> tuple[tuple[int, int], ...]:
    pairs = tuple((whole(start), whole(stop)) for start, stop in data)
    if not _rises(itertools.chain(*pairs)):
        raise ValueError("its ranges overlap or are out of order")
    return pairs


def settings(data: dict[str, Any]) -> dict[str, Any]:
    return {name: data[name] for name in _SETTINGS} | data


def statuses(data: Any, trials: int) -> dict[str, int] | None:
    if data is None:
        return None
    counts = {name: whole(count) for name, count in data.items()}
    if sum(counts.values()) != trials:
        raise ValueError("its statuses do not add up to its trials")
    return counts


def failures(data: Any, length: int, spans: Any) -> tuple[int, ...] | None:
    if data is None:
        return None
    indices = tuple(map(whole, data))
    counted = all(any(start <= i < stop for start, stop in spans) for i in indices)
    if not (counted and len(indices) == length and _rises(indices)):
        raise ValueError("its failures disagree with its counts and ranges")
    return indices


def curves(data: Any, steps: int, trials: int, ends: tuple[int, int]) -> Any:
    """The curves of survival and of success, whose last entries are ``ends``."""
    if data is None:
        return None
    alive, within = (np.array([*map(whole, data[k])], np.int64) for k in ("survival", "success"))
    fit = len(alive) == len(within) == steps + 1 and (alive[-1], within[-1]) == ends
    if not (fit and np.all(within <= alive) and np.all(np.diff(alive, prepend=trials) <= 0)):
        raise ValueError("its curves disagree with its counts and steps")
    return alive, within


def _rises(values: Any) -> bool:
    return all(a < b for a, b in itertools.pairwise(values))
