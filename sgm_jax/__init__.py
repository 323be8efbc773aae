"""The subgradient gliding method: convex optimization that stays off the boundary."""

import importlib
from types import ModuleType

from sgm_jax import methods, oracles, problems, sets
from sgm_jax._estimate import Estimate, Rate
from sgm_jax._formats import _moved
from sgm_jax._montecarlo._replay import replay
from sgm_jax._montecarlo._success import success_rate
from sgm_jax._montecarlo._sweeps import sweep
from sgm_jax._objective._problem import Problem
from sgm_jax._optax import averaged_params, constrain, glide, optimizer
from sgm_jax._result import History, Result, Status
from sgm_jax._solve._solve import solve, solve_batch
from sgm_jax._sweep import Sweep

__all__ = [
    "Estimate",
    "History",
    "Problem",
    "Rate",
    "Result",
    "Status",
    "Sweep",
    "averaged_params",
    "constrain",
    "glide",
    "methods",
    "optimizer",
    "oracles",
    "problems",
    "replay",
    "sets",
    "solve",
    "solve_batch",
    "success_rate",
    "sweep",
]

_moved.install()


def __getattr__(name: str) -> ModuleType:
    if name == "plot":  # On first use, since it needs matplotlib.
        return importlib.import_module("sgm_jax.plot")
    raise AttributeError(f"module 'sgm_jax' has no attribute {name!r}")
