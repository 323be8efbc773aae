"""Notices when JAX was meant to run on a GPU, and has quietly taken the CPU."""

import functools
import importlib.metadata
import os
import re

import jax

from sgm_jax._util import _memory

_GPUS = {"cuda", "gpu", "rocm"}
_DRIVERS = ("/dev/nvidiactl", "/dev/kfd")


@functools.cache
def _plugin() -> str | None:
    entries = importlib.metadata.entry_points(group="jax_plugins")
    return next((entry.name for entry in entries if re.search("cuda|rocm", entry.name)), None)


def notice() -> str | None:
    """What to tell the user, or ``None`` if a GPU runs, none is in sight, or they chose the CPU."""
    asked = (jax.config.values["jax_platforms"] or "").split(",")
    chose_cpu = asked[0] == "cpu" or jax.default_device.value is not None
    if chose_cpu or _memory.default_device().platform != "cpu":
        return None
    if not _GPUS.isdisjoint(asked):
        cause, fix = "JAX_PLATFORMS asks for a GPU", "Check the driver, and install the cuda extra"
    elif plugin := _plugin():
        cause, fix = f"JAX's {plugin} plugin is installed", "Check the driver and CUDA's libraries"
    elif any(map(os.path.exists, _DRIVERS)):
        cause, fix = "This machine has a GPU's driver", "Install the cuda extra"
    else:
        return None
    return f"{cause}, but JAX runs on the CPU. {fix}, or set JAX_PLATFORMS=cpu to choose the CPU."
