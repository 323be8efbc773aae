"""Chooses the engine that runs a job."""

import functools
from typing import Any, Literal, get_args

import jax
from jax.sharding import Mesh

from sgm_jax import _native
from sgm_jax._engine._programs import Job
from sgm_jax._engine._runner import Runner

Engine = Literal["auto", "xla", "native"]

_LARGE_PRODUCT = 2**22  # Terms. From here on, XLA's blocked products are faster.
_SMALL_SCRATCH = 2**24  # Bytes that any process which has loaded JAX can spare.


def check(engine: Any) -> Engine:
    if not isinstance(engine, str) or engine not in get_args(Engine):
        kind = ValueError if isinstance(engine, str) else TypeError
        raise kind(f'engine must be "auto", "xla" or "native"; got {engine!r}.')
    return engine  # type: ignore[return-value]


def native_runner(job: Job, engine: Engine, mesh: Mesh | None = None) -> Runner | None:
    """The native engine's code for ``job``, or ``None`` if XLA is to run it.

    ``mesh`` has the devices that the user has asked for, if any.
    """
    if engine == "xla":
        return None
    found = _obstacle(job, mesh) or job.kept(
        ("native", engine), functools.partial(_built, job, engine)
    )
    if isinstance(found, Runner):
        needed = found.kernel.scratch
        if needed < _SMALL_SCRATCH or needed <= job.room():
            return found
        found = f"it needs {needed / 1e9:,.2f} GB of memory for each core"
    if engine == "native":
        raise ValueError(
            f'engine="native" cannot run this job, because {found}. Use engine="auto" or "xla".'
        )
    return None


def _obstacle(job: Job, mesh: Mesh | None) -> str | None:
    if job.staged:
        return "it is called under jit, vmap or another transformation"
    if job.platform != "cpu":
        return f"JAX's default device is a {job.platform}, and the engine runs on CPUs"
    if mesh is not None:
        return "it was given a mesh"
    if any(isinstance(v, jax.Array) and len(v.sharding.device_set) > 1 for v in job.leaves):
        return "its data is spread over several devices"
    return None


def _built(job: Job, engine: Engine) -> Runner | str:
    """A runner that is ready for any thread, or why there is none."""
    try:
        runner = job.kept("runner", functools.partial(Runner, job))
        if engine == "auto" and runner.program.largest_product >= _LARGE_PRODUCT:
            return "XLA is faster"
        return runner.kernel and runner
    except _native.Unsupported as reason:
        return str(reason)
