"""The subgradient gliding method: convex optimization that stays off the boundary."""

from sgm_jax import methods, oracles, problems, sets
from sgm_jax._problem import Problem
from sgm_jax._result import History, Result, Status
from sgm_jax._solve import solve

__all__ = [
    "History",
    "Problem",
    "Result",
    "Status",
    "methods",
    "oracles",
    "problems",
    "sets",
    "solve",
]
