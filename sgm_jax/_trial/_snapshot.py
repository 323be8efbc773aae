"""Takes the user's functions in a trial as they are at this call. See `_tracing._traced`."""

import functools
from typing import Any

import jax
import numpy as np
from jax import Array

from sgm_jax._inputs import _checks
from sgm_jax._objective import _problem, _user_sets
from sgm_jax._objective._problem import Problem
from sgm_jax._tracing._traced import trace
from sgm_jax._trial._trial import Trial
from sgm_jax._util import _tree
from sgm_jax._util._struct import with_fields
from sgm_jax._util._tree import PyTree
from sgm_jax.methods._base import Method
from sgm_jax.methods._paper import Custom
from sgm_jax.methods._rule import Rule


def snapshot(trial: Trial, key: Array | None, rows: PyTree = None) -> Trial:
    """``trial`` with each function of the user's traced, ready to key compiled code.

    Args:
        trial: What to run.
        key: A key of the kind that the oracle will get.
        rows: The ``args`` of `solve_batch`, which may have other shapes than the problem's.
    """
    own = jax.tree.map(lambda v: jax.ShapeDtypeStruct(v.shape[1:], v.dtype), rows)
    problem = of_problem(trial.problem, trial.with_args(own).problem.args, key)
    method = of_method(trial.method, _tree.scalar_dtype(problem.x0))
    return with_fields(trial, problem=problem, method=method)


def of_method(method: Method, dtype: np.dtype) -> Method:
    """``method`` with its schedule and its rule for alpha traced, for scalars of ``dtype``."""
    fields = {}
    if isinstance(method, Rule) and callable(method.beta):
        fields["beta"] = trace(method.beta, (jax.ShapeDtypeStruct((), np.int32),))
    if isinstance(method, Custom):
        fields["alpha"] = trace(method.alpha, (jax.ShapeDtypeStruct((), dtype),) * 3)
    return with_fields(method, **fields)


def of_problem(problem: Problem, args: PyTree, key: Array | None) -> Problem:
    """``problem`` with its functions traced, for data such as ``args`` and keys such as ``key``."""
    x, oracle = problem.x0, problem.oracle
    whole = [(x,) if args is None else (x, args)]
    drawn = whole  # The calls that ask for a subgradient.
    if oracle is not None:
        drawn = [(x,) if part is None else (x, part) for part in oracle.exact_calls(args)]
        oracle = oracle.snapshot(x, args, key)
    by_autodiff = drawn if problem.subgradient is None else []
    fields = {
        "fun": trace(problem.fun, *whole, *by_autodiff, through=_calling("fun")),
        "subgradient": trace(problem.subgradient, *drawn, through=_calling("subgradient")),
        "has_subgradient": trace(problem.has_subgradient, *whole, through=call_has_subgradient),
        "oracle": oracle,
        "domain": _user_sets.stamp(problem.domain, x),
    }
    if problem.domain.fixed_entries(x) is not None:
        fields["_has_fixed"] = True
    return with_fields(problem, radius=_problem.present_radius(problem, fields["domain"]), **fields)


@functools.cache  # `trace` compares these.
def _calling(name: str) -> Any:
    return lambda fn, x, args=None: _problem.call(name, fn, x, args)


def call_has_subgradient(fn: Any, x: PyTree, args: PyTree = None) -> Any:
    return _problem.call("has_subgradient", fn, x, args if _checks.accepts(fn, 2) else None)
