"""Joins the other processes of a job, at the address given and no other."""

import os
import signal
import socket

import jax

from sgm_jax._cli._output import UsageError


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
    # The wait is in native code, where Python would never see Ctrl-C.
    handler = signal.signal(signal.SIGINT, signal.SIG_DFL)
    try:
        jax.distributed.initialize(
            coordinator_address=coordinator,
            coordinator_bind_address=coordinator,
            num_processes=processes,
            process_id=process_id,
            local_device_ids=_local_device_ids(),
            cluster_detection_method="deactivate",
            initialization_timeout=wait,
            heartbeat_timeout_seconds=wait,
            shutdown_timeout_seconds=wait,
        )
        jax.devices()  # This too waits for the others.
    finally:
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
