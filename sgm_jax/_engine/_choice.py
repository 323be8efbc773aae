"""Chooses the engine that runs a job."""

from collections.abc import Callable
from typing import Any, Literal, TypeVar, get_args

import jax
from jax.sharding import Mesh

from sgm_jax import _native
from sgm_jax._engine import _runner
from sgm_jax._engine._programs import Job
from sgm_jax._engine._runner import Runner
from sgm_jax._util import _memory

Engine = Literal["auto", "xla", "native"]
Made = TypeVar("Made")

# Terms in a product from which on XLA is faster: in a batch, and for one trial on all cores.
_LARGE_IN_BATCH, _LARGE_ALONE = 2**22, 2**20
# So few trials leave most lanes of a wide tile idle. So much work repays a narrower kernel.
_FEW_TRIALS, _LONG_TRIAL = 32, 2**21


def check(engine: Any) -> Engine:
    if not isinstance(engine, str) or engine not in get_args(Engine):
        kind = ValueError if isinstance(engine, str) else TypeError
        raise kind(f'engine must be "auto", "xla" or "native"; got {engine!r}.')
    return engine  # type: ignore[return-value]


def native_runner(job: Job, engine: Engine, trials: int, mesh: Mesh | None = None) -> Runner | None:
    """The native engine's code for ``job``, or ``None`` if XLA is to run it.

    Args:
        trials: How many this process will run.
        mesh: The devices that the user has asked for, if any.
    """
    if engine == "xla":
        return None
    found = _obstacle(job, mesh) or _runner_or_reason(job, engine, trials)
    if isinstance(found, Runner):
        return found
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


def _runner_or_reason(job: Job, engine: Engine, trials: int) -> Runner | str:
    lowered = job.kept("lowered", lambda: _or_reason(_runner.lower, job))
    if isinstance(lowered, str):
        return lowered
    large = _LARGE_ALONE if job.row is None else _LARGE_IN_BATCH
    if engine == "auto" and lowered.program.largest_product >= large:
        return "XLA is faster"
    narrow = trials <= _FEW_TRIALS and lowered.work >= _LONG_TRIAL and job.row is not None
    runner = job.kept(("runner", narrow), lambda: _or_reason(Runner, lowered, narrow))
    if isinstance(runner, Runner) and _memory.SMALL < runner.kernel.scratch > job.room():
        return f"it needs {runner.kernel.scratch / 1e9:,.2f} GB of memory for each core"
    return runner


def _or_reason(make: Callable[..., Made], *inputs: Any) -> Made | str:
    try:
        return make(*inputs)
    except _native.Unsupported as reason:
        return str(reason)
