"""The very program that an entry point would run on a GPU."""

import contextlib
import math
from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

from offline import compiler
from sgm_jax._engine import _programs


class Program(NamedTuple):
    fn: Callable[..., Any]
    args: tuple[Any, ...]
    trials: int
    steps: float = math.inf


class _CapturedError(Exception):
    pass


def capture(call: Callable[[], Any]) -> Program:
    """What ``call`` would compile on an idle A100, with the inputs of its first part."""
    programs = []

    def compiled(job: _programs.Job, fn: Any, static: tuple, *_: Any) -> Callable[..., Any]:
        def record(*inputs: Any) -> None:
            trials = next(part.size for part in static if isinstance(part, _programs.Layout))
            args = (job.leaves, *inputs)
            programs.append(Program(job.jitted(fn, *static), args, trials, job.task.trial.steps))
            raise _CapturedError

        return record

    with (
        mock.patch.object(_programs, "platform_of", return_value="gpu"),
        mock.patch.object(_programs, "free_bytes", return_value=compiler.MEMORY),
        mock.patch.object(_programs.Job, "compiled", compiled),
        contextlib.suppress(_CapturedError),
    ):
        call()
    return programs[0]
