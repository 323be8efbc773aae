"""Time and memory, measured side by side."""

import contextlib
import ctypes
import functools
import multiprocessing
import os
import platform
import re
import sys
import time
from collections.abc import Callable, Hashable
from concurrent.futures import ProcessPoolExecutor
from importlib import metadata
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np

from sgm_jax._engine import _fallback

Name = TypeVar("Name", bound=Hashable)
Job = Callable[[], Any]

# Thread pools spin for a while after their work. Without a pause that would slow the next job.
_PAUSE = 0.05


def seconds(job: Job) -> float:
    began = time.perf_counter()
    jax.block_until_ready(job())
    return time.perf_counter() - began


def interleave(jobs: dict[Name, Job], rounds: int, least: float = 0.1) -> dict[Name, np.ndarray]:
    """The seconds of each warmed-up job in each round. They take turns, to meet the same load.

    A short job is repeated within its turn, to fill about ``least`` seconds.
    """
    repeats = {name: int(np.clip(least / seconds(job), 1, 100)) for name, job in jobs.items()}

    def turn(name: Name) -> float:
        time.sleep(_PAUSE)
        return float(np.median([seconds(jobs[name]) for _ in range(repeats[name])]))

    return dict(zip(jobs, np.array([list(map(turn, jobs)) for _ in range(rounds)]).T, strict=True))


def ratio(a: np.ndarray, b: np.ndarray) -> float:
    """Of times that were taken in turns."""
    return float(np.median(a / b))


def in_new_process(fn: Callable[..., Any], *args: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(fn, *args).result()


def resident_bytes(field: str = "VmHWM") -> int | None:
    """This process's peak memory, or with ``"VmRSS"`` its present memory. Linux only."""
    with contextlib.suppress(OSError):
        return 1024 * int(
            re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0]
        )
    return None


def peak_bytes(job: Job) -> int | None:
    """How far the host's memory rises during ``job``, or ``None`` where the system hides it."""
    try:
        ctypes.CDLL("libc.so.6").malloc_trim(0)  # Or the job would reuse what others have freed.
        Path("/proc/self/clear_refs").write_text("5")
    except OSError:
        return None
    before = resident_bytes("VmRSS")
    jax.block_until_ready(job())
    return max(resident_bytes() - before, 0)


def device() -> str:
    """The kind of device that runs. Says so if a GPU was meant to, and does not."""
    _say_once(_fallback.notice())
    return jax.devices()[0].device_kind


@functools.cache
def _say_once(warning: str | None) -> None:
    if warning:
        print(f"Warning: {warning}", file=sys.stderr)


def machine() -> dict[str, Any]:
    return {
        "device": device(),
        "devices": jax.device_count(),
        "cores": len(os.sched_getaffinity(0))
        if hasattr(os, "sched_getaffinity")
        else os.cpu_count(),
        "python": platform.python_version(),
        "jax": metadata.version("jax"),
    }
