"""Where we run, and how much memory there is."""

import os
from typing import Any

import jax


def default_device() -> Any:
    chosen = jax.default_device.value  # A device, a platform's name, or None.
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen


def device_bytes(device: Any) -> int | None:
    """The memory of ``device``, or ``None`` where the system does not tell."""
    if device.platform != "cpu":
        return (device.memory_stats() or {}).get("bytes_limit")
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return None
