"""Keeps the processes of a ``jax.distributed`` job in step, and ends them together.

Every exchange begins with a message of one size. So a process that fails can say so in whichever
exchange the others have reached, and none is left waiting.
"""

import contextlib
import hashlib
import json
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

Item = TypeVar("Item")

_MESSAGE_BYTES = 2**13
_EXIT_SECONDS = 3


class JobError(RuntimeError):
    """Another process of the job failed or died."""


def gather(value: Any) -> list[Any]:
    """Every process's ``value``, which is JSON data, in the order of their ids."""
    if jax.process_count() == 1:
        return [value]
    messages = _exchange({"value": value})
    for process, message in enumerate(messages):
        if "failure" in message:
            raise JobError(f"Process {process} of the job stopped: {message['failure']}")
    return [message["value"] for message in messages]


def fetch(array: jax.Array) -> np.ndarray:
    """The whole of ``array``. If it spans processes, each of those must ask for it."""
    if array.is_fully_addressable:
        return np.asarray(array)
    assert isinstance(array.sharding, NamedSharding)
    mesh: Any = array.sharding.mesh
    with jax.set_mesh(mesh):  # In place of any that the caller has set.
        whole = jax.jit(_identity, out_shardings=NamedSharding(mesh, PartitionSpec()))(array)
        return np.asarray(whole.addressable_data(0))


def agree(settings: dict[str, Any]) -> None:
    """Raise in every process, unless all have the same ``settings``."""
    first, *others = gather({name: _short(value) for name, value in settings.items()})
    for process, theirs in enumerate(others, 1):
        for name in first | theirs:
            if first.get(name) != theirs.get(name):
                raise ValueError(
                    f"The processes differ in {name}: {first.get(name)} in process 0, but "
                    f"{theirs.get(name)} in process {process}. Start them all with the same "
                    "settings and code, on devices of one kind."
                )


@contextlib.contextmanager
def together() -> Iterator[Callable[[], None]]:
    """A block that every process enters, and that an error or Ctrl-C in one ends in all.

    Ctrl-C waits for the end of the block, or for a call of the function that it provides.
    """
    if jax.process_count() == 1:
        yield lambda: None
        return
    interrupted, told = threading.Event(), threading.Event()

    def meet() -> None:
        if any(gather(interrupted.is_set())):
            told.set()
            raise KeyboardInterrupt

    with _deferring_ctrl_c(interrupted):
        try:
            yield meet
            meet()
        except BaseException as error:
            if not (told.is_set() or isinstance(error, JobError)):
                left = isinstance(error, GeneratorExit)
                reason = "its callback raised." if left else str(error) or repr(error)
                _exchange({"failure": reason[:600]})
            raise


def in_step(items: Iterable[Item], settings: dict[str, Any]) -> Generator[Item, None, None]:
    """Lazy ``items`` that all processes work out `together`, once they `agree`."""
    with together() as meet:
        agree(settings)
        for item in items:
            yield item
            meet()


def _short(value: Any) -> str:
    text = json.dumps(value, sort_keys=True)
    return text if len(text) < 200 else hashlib.sha256(text.encode()).hexdigest()[:16]


def _exchange(message: dict[str, Any]) -> list[dict[str, Any]]:
    text = json.dumps(message).encode()
    try:
        # A long message first says how long it is, and then all go again with room for it.
        fits = len(text) <= _MESSAGE_BYTES
        messages = _all_gather(text if fits else b'{"bytes": %d}' % len(text), _MESSAGE_BYTES)
        if longest := max(message.get("bytes", 0) for message in messages):
            messages = _all_gather(text, 1 << longest.bit_length())
    except (RuntimeError, ValueError) as error:
        threading.Thread(target=_cut_exit_short, daemon=True).start()
        raise JobError(
            "Lost contact with another process of the job, which has died or cannot be reached. "
            "See its output for the cause, and start all the processes again."
        ) from error
    return messages


def _all_gather(text: bytes, size: int) -> list[dict[str, Any]]:
    """JAX's ``process_allgather``, but for processes that may have unequal numbers of devices."""
    devices = [jax.local_devices(process)[0] for process in range(jax.process_count())]
    mesh = Mesh(np.array(devices), ("processes",))
    by_process = NamedSharding(mesh, PartitionSpec("processes"))
    own = np.frombuffer(text.ljust(size), np.uint8)[None]
    with jax.set_mesh(mesh):
        rows = fetch(jax.make_array_from_process_local_data(by_process, own))
    return [json.loads(row.tobytes()) for row in rows]


def _identity(rows: jax.Array) -> jax.Array:
    return rows


def _cut_exit_short() -> None:
    """On exit JAX waits minutes for a dead process, and then aborts. Spare the user the wait."""
    threading.main_thread().join()
    time.sleep(_EXIT_SECONDS)  # For the program's own exit handlers.
    with contextlib.suppress(OSError, ValueError):
        sys.stdout.flush()
    os._exit(1)


@contextlib.contextmanager
def _deferring_ctrl_c(interrupted: threading.Event) -> Iterator[None]:
    """The first Ctrl-C only sets the event: in mid-exchange it would put us out of step."""
    usual = signal.default_int_handler
    on_main = threading.current_thread() is threading.main_thread()
    if not on_main or signal.getsignal(signal.SIGINT) is not usual:
        yield
        return

    def defer(*_: object) -> None:
        interrupted.set()
        signal.signal(signal.SIGINT, usual)

    signal.signal(signal.SIGINT, defer)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, usual)
