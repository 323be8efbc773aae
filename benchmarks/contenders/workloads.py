"""Four Monte Carlo workloads. All use ``lipschitz_free(a=1, beta=0.5)``."""

import argparse
import dataclasses
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import sgm_jax as sgm

BETA = 0.5
K, LEVEL = np.array([2.0, 10.0]), 100.0  # The ellipse.
UPPER = 2.0  # The entropy's box.


@dataclasses.dataclass(frozen=True)
class Workload:
    name: str
    problem: sgm.Problem
    trials: int
    steps: int
    tol: float

    @property
    def size(self) -> int:
        return self.problem.x0.size

    @property
    def goal(self) -> float:
        """A trial succeeds if its best value is at most this."""
        return self.problem.f_star + self.tol


class Contender(NamedTuple):
    """One way to run a workload."""

    # The timed job, given a seed and a number of trials: draw starts, run them, count successes.
    count: Callable[[int, int], int]
    # The best value from each given start. None if the arithmetic is not the gliding method's.
    best: Callable[[np.ndarray], Any] | None


def method() -> sgm.methods.Method:
    return sgm.methods.lipschitz_free(a=1.0, beta=BETA)


def likelihood(x: jax.Array, args: tuple[jax.Array, jax.Array]) -> jax.Array:
    matrix, weights = args
    return -jnp.sum(weights * jnp.log(matrix @ x))


def flu_data(path: Path | None) -> tuple[np.ndarray, np.ndarray]:
    """Delays from infection to death, and daily deaths: from a file, or else generated."""
    if path is None:
        delay = np.arange(122)[:, None] - np.arange(152) + 30.0
        matrix = np.where(delay > 0, delay**3 * np.exp(-abs(delay) / 2.5), 0)
        matrix /= matrix.sum(0).max()
        infections = 1 + 600 * np.exp(-(((np.arange(152) - 60) / 8) ** 2))
        return matrix, np.random.default_rng(0).poisson(matrix @ infections)
    try:
        with path.open("rb") as stream, np.load(stream) as file:
            matrix, weights = file["L"].astype(float), file["w"].astype(float)
            counts = weights * (file["N"].item() / weights.sum() if "N" in file else 1)
        sgm.problems.mixture_weights(matrix, counts)  # For its checks.
    except (OSError, EOFError, KeyError, TypeError, ValueError, zipfile.BadZipFile) as error:
        raise ValueError(
            f"{path}: {error}. Name an .npz file that holds a matrix `L`, a count `w` for each of "
            "its rows, and their total `N` if they are scaled."
        ) from None
    return matrix, counts


def flu(path: Path | None) -> sgm.Problem:
    matrix, weights = flu_data(path)
    args, n = (matrix, weights / weights.sum()), matrix.shape[1]
    parts = (likelihood, sgm.sets.Simplex(), np.full(n, 1 / n))
    f_star = float(sgm.solve(sgm.Problem(*parts, args=args), steps=2000).value)
    return sgm.Problem(*parts, args=args, f_star=f_star)


def workloads(flu_file: Path | None = None) -> dict[str, Callable[[], Workload]]:
    problems, finest = sgm.problems, 1e-9 if jax.config.jax_enable_x64 else 1e-5
    return {
        "ellipse": lambda: Workload("ellipse", problems.ellipse(*K, LEVEL), 65_536, 100, finest),
        "renegar": lambda: Workload("renegar", problems.renegar(), 65_536, 1000, 5e-3),
        "entropy": lambda: Workload("entropy", problems.entropy(1000, UPPER), 4096, 10, 1e-2),
        "flu": lambda: Workload("flu", flu(flu_file), 1024, 100, 0.1),
    }


def add_engine_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--engine", choices=("auto", "xla", "native"), help="by default, the library's choice"
    )


def on(engine: str | None) -> dict[str, str]:
    """The keyword for ``engine``. Without one, a script also runs on a version that has none."""
    return {"engine": engine} if engine else {}


def library(work: Workload, engine: str | None = None) -> Contender:
    options = {"steps": work.steps, **on(engine)}

    def count(seed: int, trials: int) -> int:
        key = jax.random.key(seed)
        return sgm.success_rate(
            work.problem, method(), key=key, trials=trials, tol=work.tol, **options
        ).success.count

    def best(x0: np.ndarray) -> jax.Array:
        return sgm.solve_batch(work.problem, method(), x0=x0, **options).value

    return Contender(count, best)
