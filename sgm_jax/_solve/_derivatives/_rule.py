"""Tells JAX the derivative of a run, for one trial or for a batch."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from sgm_jax._objective import _user_sets
from sgm_jax._result import Result
from sgm_jax._solve._derivatives import _tangents
from sgm_jax._solve._derivatives._system import MOST_DENSE
from sgm_jax._trial._trial import Trial
from sgm_jax._util import _tree
from sgm_jax._util._modes import entry_point
from sgm_jax._util._precision import full_precision
from sgm_jax._util._struct import with_fields
from sgm_jax._util._tree import PyTree

_ENTRIES_ON_CPU, _ENTRIES_ELSEWHERE = 2**15, 2**24  # Of the systems that are solved together.

Numbers = dict[int, Any]  # Some leaves of a pytree, by their places.


def differentiable(
    run: Callable[..., Result], trial: Trial, key: Array | None, *rows: PyTree
) -> Result:
    """``run(trial, key, *rows)``, where ``rows`` are a batch's starts and data, if it is one."""
    if hidden := _user_sets.closed_over(trial.problem.domain):
        _out_of_reach(_staged(hidden))
    leaves, structure = jax.tree.flatten((trial, key, *rows))
    traced = {i: leaf for i, leaf in enumerate(leaves) if isinstance(leaf, jax.core.Tracer)}
    if not traced:
        return run(trial, key, *rows)
    others = [None if i in traced else leaf for i, leaf in enumerate(leaves)]

    @jax.custom_jvp
    @entry_point  # JAX may call these two long after `solve` has returned.
    def solve(numbers: Numbers) -> Result:
        return run(*jax.tree.unflatten(structure, _put(numbers, others)))

    @entry_point
    def solve_jvp(primals: tuple[Numbers], tangents: tuple[Numbers]) -> tuple[Result, Result]:
        numbers = _only_once(*primals)
        result = solve(numbers)
        moves = {i: v for i, v in tangents[0].items() if _is_moving(v)}
        if not moves:
            return result, jax.tree.map(_zero_tangent, result)
        trial, *rest = jax.tree.unflatten(structure, _put(numbers, others))
        inputs, form = jax.tree.flatten((with_fields(trial, steps=0), *rest))
        dx, d_value, any_move = _program(form)(inputs, moves, result.x, result.status)
        tangent = jax.tree.map(functools.partial(_no_derivative, any_move), result)
        return result, dataclasses.replace(tangent, x=dx, value=d_value)

    solve.defjvp(solve_jvp, symbolic_zeros=True)
    return solve(_staged(traced))


# Under jit, a custom_jvp fails on a NumPy array that is being mapped over, unless a jit is between.
_staged = jax.jit(lambda tree: tree)


def _refusal(message: str) -> Callable[[PyTree], PyTree]:
    """The identity, as a function that raises if it is differentiated."""

    def refuse(primals: Any, tangents: Any) -> Any:
        raise NotImplementedError(message)

    identity = jax.custom_jvp(lambda tree: tree)
    identity.defjvp(refuse)
    return identity


_only_once = _refusal(
    "A solve has first derivatives only. For a second one, take finite differences of jax.grad, "
    "or build it from jax.jacfwd of the result's x."
)
_out_of_reach = _refusal(
    "Your set reads a value that is being differentiated from outside itself. Pass that value to "
    "the set, and keep it in an attribute."
)


def _put(numbers: Numbers, leaves: list[Any]) -> list[Any]:
    return [numbers.get(i, leaf) for i, leaf in enumerate(leaves)]


def _is_moving(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


def _zero_tangent(leaf: Array) -> Any:
    inexact = jnp.issubdtype(leaf.dtype, jnp.inexact)
    return jnp.zeros_like(leaf) if inexact else np.zeros(leaf.shape, jax.dtypes.float0)


def _no_derivative(any_move: Array, leaf: Array) -> Any:
    if not jnp.issubdtype(leaf.dtype, jnp.inexact):
        return _zero_tangent(leaf)
    return _tangents.unknown_like(leaf, any_move)


@functools.lru_cache(64)
def _program(form: Any) -> Callable[..., Any]:
    """The tangents of a run whose inputs have that structure, as a jitted function."""
    shared = sum(part.num_leaves for part in form.children()[:2])

    def derivative(inputs: list[Any], moves: Numbers, x: PyTree, status: Array) -> Any:
        def one(rows: Numbers, own_moves: Numbers, x: PyTree, status: Array) -> Any:
            leaves = _put(rows, inputs)

            def problem_at(numbers: Numbers) -> Any:
                trial, _, *own = jax.tree.unflatten(form, _put(numbers, leaves))
                return (trial.with_args(own[1]) if own else trial).problem

            numbers = {i: leaves[i] for i in moves}
            return _tangents.of_solution(problem_at, numbers, moves | own_moves, x, status)

        rows = dict(enumerate(inputs[shared:], shared))
        with full_precision():
            if not rows:
                return one({}, {}, x, status)
            own_moves = {i: v for i, v in moves.items() if i in rows}
            return _in_chunks(one, _chunk(_tree.size(x) // len(status)), rows, own_moves, x, status)

    return jax.jit(derivative)


def _chunk(unknowns: int) -> int:
    """How many trials to take together. They share the memory, and wait for the slowest."""
    entries = _ENTRIES_ON_CPU if jax.default_backend() == "cpu" else _ENTRIES_ELSEWHERE
    return max(entries // (unknowns * max(unknowns if unknowns <= MOST_DENSE else 0, 8)), 1)


def _in_chunks(fn: Callable[..., Any], most: int, *rows: PyTree) -> PyTree:
    """``vmap(fn)(*rows)``, for at most so many rows at a time."""
    trials = len(jax.tree.leaves(rows)[0])
    chunks = -(-trials // most)
    if chunks == 1:
        return jax.vmap(fn)(*rows)
    width = -(-trials // chunks)

    def cut(v: Array) -> Array:
        padded = jnp.concatenate([v, v[: chunks * width - trials]])
        return padded.reshape(chunks, width, *v.shape[1:])

    parts = lax.map(lambda part: jax.vmap(fn)(*part), jax.tree.map(cut, rows))
    return jax.tree.map(lambda v: v.reshape(chunks * width, *v.shape[2:])[:trials], parts)
