"""Spreads calls of one compiled function over the CPU's cores.

XLA does not split a cache-sized tile between cores. Host threads need no global setting, and
run freely, since a compiled function releases the GIL.
"""

import collections
import math
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

from sgm_jax._util import _cgroups
from sgm_jax._util._modes import entry_point

Job = TypeVar("Job")
Output = TypeVar("Output")


def count() -> int:
    """The number of cores that this process may use, and that its CPU quota can keep busy."""
    visible = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(visible or 1, _cgroups.cores()))


def share(span: range, unit: int, workers: int) -> list[range]:
    """``span`` in that many consecutive parts, as even as whole units allow. Some may be empty."""
    units = -(-len(span) // unit)
    ends = (span.start + unit * -(-units * i // workers) for i in range(workers + 1))
    cuts = [min(end, span.stop) for end in ends]
    return list(map(range, cuts, cuts[1:]))


def imap(fn: Callable[[Job], Output], jobs: Iterable[Job]) -> Iterator[Output]:
    """``map(fn, jobs)`` on every core, in order, and with few jobs in flight.

    JAX's settings are per thread, so ``fn`` must call code that is compiled already.
    """
    workers = count()
    pending: collections.deque[Future[Output]] = collections.deque()
    pool = ThreadPoolExecutor(workers, thread_name_prefix="sgm_jax")
    try:
        for job in jobs:
            pending.append(pool.submit(entry_point(fn), job))
            if len(pending) > 2 * workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
