"""The limits that Linux control groups, and so containers and schedulers, put on this process.

A limit on any ancestor of our group binds us too. Both versions of the interface are read, since
a machine may mount some controllers in each.
"""

import functools
import math
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

PROC = Path("/proc/self")


@functools.cache
def memory() -> float:
    """The most bytes that this process may use, or infinity."""
    names = ("memory.max", "memory.limit_in_bytes")
    limits = (_numbers(group / name) for group in _groups("memory") for name in names)
    return min((limit[0] for limit in limits if limit), default=math.inf)


@functools.cache
def cores() -> float:
    """The CPU quota as a number of cores, which may be a fraction, or infinity."""
    names = ("cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
    quotas = ([n for name in names for n in _numbers(group / name)] for group in _groups("cpu"))
    return min((q[0] / q[1] for q in quotas if len(q) == 2 and min(q) > 0), default=math.inf)


def _groups(controller: str) -> Iterator[Path]:
    """The folders of our group and of its ancestors, as far up as they are mounted."""
    paths = {}
    for line in _text(PROC / "cgroup").splitlines():
        controllers, _, path = line.partition(":")[2].partition(":")
        if not controllers or controller in controllers.split(","):
            paths["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for line in _text(PROC / "mountinfo").splitlines():
        mount, system = (part.split() for part in line.partition(" - ")[::2])
        if len(mount) < 5 or not system or system[0] not in paths:
            continue
        if system[0] == "cgroup2" or controller in system[-1].split(","):
            own, root = paths[system[0]], mount[3]
            # A container may see only its own group, mounted as the top.
            below = own.relative_to(root) if own.is_relative_to(root) else PurePosixPath()
            yield from (Path(mount[4], part) for part in (below, *below.parents))


def _numbers(path: Path) -> list[int]:
    """The numbers in a file, or none if it is missing or says ``max``."""
    try:
        return [int(word) for word in _text(path).split()]
    except ValueError:
        return []


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""
