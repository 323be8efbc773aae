"""Spreads calls of one compiled function over the CPU's cores.

XLA does not split a cache-sized tile between cores. Host threads need no global setting, and
run freely, since a compiled function releases the GIL.
"""

import collections
import contextlib
import contextvars
import math
import os
import queue
import threading
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from typing import Any, TypeVar

from sgm_jax._util import _cgroups
from sgm_jax._util._modes import entry_point

Job = TypeVar("Job")
Output = TypeVar("Output")

# Work is a rough count of arithmetic operations.
CALL_WORK = 2**33  # About a second on a core at most: often enough to report and interrupt.
THREADED_WORK = 2**22  # Less takes no longer than waking the threads.

# In a worker: events that are set once nobody waits for its result any more.
_abandoned = contextvars.ContextVar[tuple[threading.Event, ...]]("abandoned", default=())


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


def end_if_abandoned() -> None:
    """Long work calls this now and then, so that Ctrl-C need not wait for it."""
    if any(event.is_set() for event in _abandoned.get()):
        raise CancelledError


@contextlib.contextmanager
def _workers(threads: int) -> Iterator[ThreadPoolExecutor]:
    """A pool of ``threads``. What they still do at the end of this block is abandoned."""
    events = (*_abandoned.get(), threading.Event())
    pool = ThreadPoolExecutor(threads, "sgm_jax", _abandoned.set, (events,))
    try:
        yield pool
    finally:
        events[-1].set()
        pool.shutdown(cancel_futures=True)


def imap(fn: Callable[[Job], Output], jobs: Iterable[Job]) -> Iterator[Output]:
    """``map(fn, jobs)`` on every core, in order, and with few jobs in flight.

    JAX's settings are per thread, so ``fn`` must call code that is compiled already.
    """
    if (workers := count()) == 1:
        yield from map(fn, jobs)
        return
    pending: collections.deque[tuple[Job, Future[Output]]] = collections.deque()

    def oldest() -> Output:
        # This thread takes the jobs that no other has begun, rather than wait.
        for i, (job, future) in enumerate(list(pending)):
            if not pending[0][1].done() and future.cancel():
                pending[i] = job, Future()
                pending[i][1].set_result(fn(job))
        return pending.popleft()[1].result()

    with _workers(workers - 1) as pool:
        for job in jobs:
            pending.append((job, pool.submit(entry_point(fn), job)))
            if len(pending) > 2 * workers:
                yield oldest()
        while pending:
            yield oldest()


def ahead(streams: Sequence[Iterable[Output]]) -> Generator[Iterator[Output], None, None]:
    """Each of ``streams``, while other cores work on the later ones. Close it to stop them.

    That is for streams which mostly compile, as XLA does much of that on one core. They see JAX's
    global settings only.
    """
    end = object()
    queues: list[queue.SimpleQueue[Any]] = [queue.SimpleQueue() for _ in streams]

    def fill(stream: Iterable[Output], items: queue.SimpleQueue[Any]) -> None:
        try:
            for item in stream:
                end_if_abandoned()
                items.put(item)
        finally:
            items.put(end)

    def drain(items: queue.SimpleQueue[Any], filled: Future[None]) -> Iterator[Output]:
        while (item := items.get()) is not end:
            yield item
        filled.result()

    with _workers(count()) as pool:
        yield from map(
            drain, queues, [pool.submit(fill, *own) for own in zip(streams, queues, strict=True)]
        )
