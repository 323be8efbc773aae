"""Where we run, and how much memory there is."""

import math
import os
import sys
from typing import Any

import jax

from sgm_jax._util import _cgroups

SMALL = 2**24  # Bytes that any process which has loaded JAX can spare.


def default_device() -> Any:
    chosen = jax.default_device.value  # A device, a platform's name, or None.
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen


def device_bytes(device: Any) -> int | None:
    """The memory that we may use on ``device``, or ``None`` where the system does not tell."""
    if device.platform != "cpu":
        return (device.memory_stats() or {}).get("bytes_limit")
    least = min(_host_limits().values())
    return None if least == math.inf else int(least)


def require(needed: int, what: str, fix: str) -> None:
    """Refuse ``what`` before it is allocated, if its ``needed`` bytes cannot fit."""
    if needed < SMALL:
        return
    device = default_device()
    available = device_bytes(device)
    if available is None or needed <= available:
        return
    limits = _host_limits()
    source = min(limits, key=limits.__getitem__) if device.platform == "cpu" else "the device has"
    raise ValueError(
        f"{what} would take {needed / 1e9:,.1f} GB of memory, and {source} "
        f"{available / 1e9:,.1f} GB. {fix}"
    )


def _host_limits() -> dict[str, float]:
    """Each limit in bytes, under the words that name it in an error."""
    limits = {"this machine has": _physical(), "this container allows": _cgroups.memory()}
    if sys.platform == "linux":  # Other systems do not enforce these.
        import resource

        for flag, kind, field in (("v", resource.RLIMIT_AS, 0), ("d", resource.RLIMIT_DATA, 5)):
            limit = resource.getrlimit(kind)[0]
            if limit != resource.RLIM_INFINITY:
                limits[f"ulimit -{flag} leaves"] = max(limit - _mapped(field), 0)
    return limits


def _physical() -> float:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return math.inf


def _mapped(field: int) -> int:
    """The address space in use. JAX maps gigabytes of it before it holds any array."""
    try:
        pages = int((_cgroups.PROC / "statm").read_text().split()[field])
    except OSError:
        return 0
    return pages * os.sysconf("SC_PAGE_SIZE")
