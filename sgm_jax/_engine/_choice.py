"""Chooses the engine that runs a job."""

from typing import Any, Literal, Protocol, get_args

from jax.sharding import Mesh

from sgm_jax._engine._programs import Job
from sgm_jax._util._tree import PyTree

Engine = Literal["auto", "xla", "native"]


class Runner(Protocol):
    """Runs `Task.run` for each of any number of rows, on the host thread that calls it.

    It takes `Job.leaves`, and NumPy rows with a leading axis over trials. It returns NumPy outputs
    with that axis. Rows that are ``None`` are one trial. Random keys in a row stay JAX arrays.
    """

    @property
    def work(self) -> int:
        """A rough count of the arithmetic in one trial, which sets the size of a call."""

    def __call__(self, leaves: list[Any], rows: PyTree, /) -> PyTree: ...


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
    if engine == "native":
        raise ValueError('The native engine is not available. Use engine="xla".')
    return None
