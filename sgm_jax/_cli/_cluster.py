"""Joins the other processes of a job, at the address given and no other."""

import contextlib
import os
import signal
import socket
import threading
from collections.abc import Iterator

import jax

from sgm_jax._cli._output import FAILED, UsageError, note


def join(coordinator: str | None, processes: int | None, process_id: int | None, wait: int) -> None:
    """Start ``jax.distributed``, if the flags ask for it. It must come before any computation."""
    if coordinator is None and processes is None and process_id is None:
        return
    if coordinator is None or processes is None or process_id is None:
        raise UsageError("--coordinator, --processes and --process-id go together. Give all three.")
    if process_id >= processes:
        raise UsageError(
            f"--process-id counts from 0, so it must be below --processes {processes}."
        )
    host, _, port = coordinator.rpartition(":")
    if not (host and port.isdecimal() and 0 < int(port) < 2**16):
        raise UsageError(f"--coordinator must be HOST:PORT, as in node0:8476; got {coordinator!r}.")
    if process_id == 0:
        _check_free(host.strip("[]"), int(port))
    # That service would catch SIGTERM, and `kill` would do nothing.
    jax.config.update("jax_enable_preemption_service", False)
    absent = (
        f"The {processes} processes did not all meet at {coordinator} within {wait} s. Start each "
        "with that --coordinator and its own --process-id, or raise --host-timeout."
    )
    with _waiting(wait, absent):
        jax.distributed.initialize(
            coordinator_address=coordinator,
            coordinator_bind_address=coordinator,
            num_processes=processes,
            process_id=process_id,
            local_device_ids=_local_device_ids(),
            cluster_detection_method="deactivate",
            initialization_timeout=wait + 60,  # Ours comes first: JAX's is a crash.
            heartbeat_timeout_seconds=wait,
            shutdown_timeout_seconds=wait,
        )
        jax.devices()  # This too waits for the others.


@contextlib.contextmanager
def _waiting(seconds: int, complaint: str) -> Iterator[None]:
    """A wait in native code, which no exception can end. Ctrl-C or a timeout ends the process."""

    def give_up() -> None:
        note(f"Error: {complaint}")
        os._exit(FAILED)

    timer = threading.Timer(seconds, give_up)
    handler = signal.signal(signal.SIGINT, signal.SIG_DFL)
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        signal.signal(signal.SIGINT, handler)


def _local_device_ids() -> list[int]:
    """The GPUs that JAX's own variable names. An empty list leaves us all of them."""
    return [int(part) for part in os.environ.get("JAX_LOCAL_DEVICE_IDS", "").split(",") if part]


def _check_free(host: str, port: int) -> None:
    """JAX crashes on an address that it cannot bind, and shares a port with another job."""
    try:
        family, *_, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        socket.create_server(address, family=family).close()
    except OSError as error:
        raise UsageError(
            f"Process 0 cannot listen at {host}:{port} ({error.strerror}). Give --coordinator an "
            "address of its host, with a free port."
        ) from None
