"""Says how long a very long job will take, once its first parts have shown its pace.

The word goes to the ``sgm_jax`` logger, which prints it unless the program has set up logging. A
warning would end the job in a program that makes warnings errors.
"""

import logging
from collections.abc import Callable, Iterable, Iterator
from time import monotonic
from typing import TypeVar

Part = TypeVar("Part")

_SAMPLE_SECONDS = 3.0
_LONG_SECONDS = 600.0
_UNITS = (("years", 31_557_600), ("days", 86_400), ("hours", 3600), ("minutes", 60))

_logger = logging.getLogger("sgm_jax")


def announced(parts: Iterable[Part], trials: int, size: Callable[[Part], int]) -> Iterator[Part]:
    """``parts``, which have ``trials`` in all, and each ``size(part)`` of them."""
    start, timed, left, said = monotonic(), 0, trials, False
    for part in parts:
        now, first = monotonic(), left == trials
        left, timed = left - size(part), timed + size(part)
        if first and now - start < _LONG_SECONDS / 10:
            start, timed = now, 0  # Most of that was compilation.
        elif not said and now - start >= _SAMPLE_SECONDS:
            pace = timed / (now - start)
            if said := left > pace * _LONG_SECONDS:
                _logger.warning(
                    f"These {trials:,} trials will take about {_in_words(left / pace)}, at "
                    f"{pace:.2g} trials a second."
                )
        yield part


def _in_words(seconds: float) -> str:
    unit, length = next((u for u in _UNITS if seconds >= 2 * u[1]), _UNITS[-1])
    return f"{float(f'{seconds / length:.2g}'):,.0f} {unit}"
