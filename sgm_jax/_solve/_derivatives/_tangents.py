"""The tangents of one trial's result. They are linear in those of its inputs, so JAX can transpose.

An unknown derivative must be NaN in both modes, yet vanish where nobody asks for it. A NaN factor
would not do: a ``where`` on the way may drop it, and it spoils a cotangent of zero. So the formulas
are switched off for such a trial, and `_unknown` links its outputs directly with its inputs.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from sgm_jax._objective._problem import Problem
from sgm_jax._objective._user_sets import is_built_in
from sgm_jax._result import Status
from sgm_jax._solve._derivatives import _bounds, _newton, _verdict
from sgm_jax._solve._derivatives._flat import Flat, measure, pattern
from sgm_jax._solve._derivatives._system import System
from sgm_jax._util import _tree
from sgm_jax._util._tree import PyTree


def of_solution(
    problem_at: Callable[[PyTree], Problem],
    numbers: PyTree,
    moves: PyTree,
    x: PyTree,
    status: Array,
) -> tuple[PyTree, Array, Array]:
    """The tangents of ``x`` and of the value, and the sum of all ``moves``.

    Args:
        problem_at: The problem, as a function of the numbers that are being differentiated.
        numbers: Those numbers.
        moves: Their tangents.
        x: The trial's result.
        status: How it ended.
    """
    flat, dtype = Flat(problem_at(numbers)), _tree.scalar_dtype(x)
    found = flat.ravel(x)
    any_move = _tree.total(jax.tree.map(lambda v: v.real + v.imag, moves)).astype(dtype)
    if flat.problem.oracle is not None or flat.eps > jnp.finfo(jnp.float32).eps:
        dx, d_value = jax.tree.map(lambda v: unknown_like(v, any_move), (x, found[0]))
        return dx, d_value, any_move

    _check_projection(flat, found)
    start = _bounds.cleared(flat, found)
    scales = measure(flat, start)
    point = _newton.polish(flat, scales, start, status <= Status.CONVERGED)
    system = System(flat, scales.t, jax.linearize(flat.gradient, point.x)[1], point.y)

    def conditions(numbers: PyTree) -> tuple[Array, Array, Array]:
        moved = Flat(problem_at(numbers))
        nearest = moved.project(point.y)
        return *moved.value_and_gradient(flat.with_fixed(point.x, nearest)), nearest

    def right_side(d_gradient: Array, d_nearest: Array) -> Array:
        return d_nearest - scales.t * system.jacobian(d_gradient)

    changes = jax.linearize(conditions, numbers)[1]
    leaves, structure = jax.tree.flatten(numbers)
    some = jax.tree.unflatten(structure, [pattern(v, 3 + i) for i, v in enumerate(leaves)])
    known = _verdict.judge(flat, scales, system, point, found, right_side(*changes(some)[1:]))

    def forward(pair: Array) -> Array:
        dx = system.solve(point.factors, jnp.where(known.x, right_side(*pair), 0))
        return jnp.where(known.x, jnp.stack([dx, dx]), 0)

    def backward(pair: Array) -> Array:
        weights = system.solve(point.factors, jnp.where(known.x, pair.sum(0), 0), transposed=True)
        return jnp.where(known.x, jnp.stack([-scales.t * system.jacobian(weights), weights]), 0)

    # The gate keeps a failed trial's NaN data out of the cotangents that it shares with others.
    gated = jax.tree.map(lambda v: jnp.where(known.value, v, 0), moves)
    df, d_gradient, d_nearest = changes(gated)
    dx = _linear(forward, backward, jnp.stack([d_gradient, d_nearest]))[0]
    d_value = df + jnp.sum(point.step * d_gradient + point.gradient * d_nearest)
    dx += _unknown(known.x, jnp.broadcast_to(any_move, dx.shape))
    d_value = jnp.where(known.value, d_value, 0) + _unknown(known.value, any_move)
    return flat.unravel(dx), d_value, any_move


def _check_projection(flat: Flat, x: Array) -> None:
    if is_built_in(flat.problem.domain):
        return
    try:
        jax.eval_shape(lambda y: jax.jvp(flat.project, (y,), (y,)), x)
    except (NotImplementedError, TypeError, ValueError) as error:
        raise NotImplementedError(
            "The derivative of a solve needs that of your set's project, in forward mode. Write "
            "project with jax.numpy, or give it a rule with jax.custom_jvp."
        ) from error


@jax.jit
def unknown_like(field: Array, any_move: Array) -> Array:
    """The tangent of a field that has no derivative. Both may have a leading trial axis."""
    axes = range(any_move.ndim)
    spread = lax.broadcast_in_dim(any_move, field.shape, tuple(axes)).astype(field.real.dtype)
    part = _unknown(False, spread)
    return lax.complex(part, _unknown(False, spread)) if jnp.iscomplexobj(field) else part


def _unknown(known: Array | bool, move: Array) -> Array:
    """Zero if ``known``, and else NaN. In reverse, a cotangent of zero stays zero."""
    return _linear(
        lambda v: jnp.where(known, jnp.zeros_like(v), jnp.nan),
        lambda v: jnp.where(known | (v == 0), jnp.zeros_like(v), jnp.nan),
        move,
    )


def _linear(forward: Callable[[Any], Any], backward: Callable[[Any], Any], v: Array) -> Array:
    """``forward(v)``, a linear map whose transpose is ``backward``. JAX looks inside neither."""
    return lax.custom_linear_solve(
        lambda u: u, v, lambda _, u: forward(u), lambda _, u: backward(u)
    )
