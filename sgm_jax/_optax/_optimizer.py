"""The whole method as an optax optimizer."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from sgm_jax._inputs import _checks
from sgm_jax._objective._problem import Evaluation, resolve_radius
from sgm_jax._optax import _average, _inputs
from sgm_jax._optax._glide import tally
from sgm_jax._optax._landing import land, promote
from sgm_jax._trial._snapshot import of_method
from sgm_jax._util import _tree
from sgm_jax._util._modes import entry_point
from sgm_jax._util._sharding import sharded_as
from sgm_jax._util._tree import PyTree
from sgm_jax.methods._base import Method, Setting, as_method
from sgm_jax.methods._beta import Search
from sgm_jax.methods._paper import Constant, StronglyConvex, lipschitz_free
from sgm_jax.methods._rule import Rule
from sgm_jax.sets._base import ConvexSet, as_set
from sgm_jax.sets._geometry import without_fixed
from sgm_jax.sets._product import map_factors

_DEFAULT_METHOD = lipschitz_free()


class OptimizerState(NamedTuple):
    """The state of `optimizer`. Checkpoints hold these fields, so they never change."""

    # Finite gradients so far: the paper's s - 1, and the argument of a schedule.
    count: Array  # type: ignore[assignment]
    nonfinite_count: Array  # Gradients skipped because they were not finite.
    invalid_count: Array  # Steps skipped because a scheduled or traced number was out of range.
    grad_bound: Array  # G_s under `lipschitz_free`, and 0 under the rules that remember nothing.
    average: _average.AverageState | None


@entry_point
def optimizer(
    domain: ConvexSet,
    method: Method = _DEFAULT_METHOD,
    *,
    radius: float | Array | None = None,
    average: bool = False,
    steps: int | Array | None = None,
) -> optax.GradientTransformationExtraArgs:
    """The subgradient gliding method: ``x + beta (P(x - alpha g) - x)``, as in `solve`.

    It takes gradients and sets its own step size, so nothing may rescale its updates. A gradient
    that is not finite moves nothing, and is counted in the state's ``nonfinite_count``.

    Args:
        domain: A set from `sgm_jax.sets`.
        method: One of the paper's rules, by default ``lipschitz_free()``. If its beta is a search,
            ``update`` takes the objective as ``value_fn=``.
        radius: The paper's R, by default the diameter of ``domain``. ``strongly_convex`` needs
            none.
        average: Keep the ergodic average, for `averaged_params`.
        steps: The number of updates planned, which ``constant`` needs.

    Examples:
        >>> import sgm_jax as sgm
        >>> opt, params = optimizer(sgm.sets.Simplex()), jnp.array([0.9, 0.1])
        >>> state = opt.init(params)
        >>> for _ in range(30):
        ...     updates, state = opt.update(1 + jnp.log(params), state, params)
        ...     params = optax.apply_updates(params, updates)
        >>> print(params.round(3))
        [0.5 0.5]
    """
    domain, rule = as_set(domain), _as_rule(method)
    if radius is not None:
        radius = _checks.positive("radius", radius)
    # `optax.inject_hyperparams` traces every number, this one too.
    horizon: Any = steps
    if steps is not None and not _checks.is_traced(steps):
        horizon = _checks.count("steps", steps)
    if steps is None and isinstance(rule, Constant):
        raise ValueError("constant() needs its horizon: pass steps=, the number of updates.")

    @entry_point
    def init(params: PyTree) -> OptimizerState:
        _inputs.check_start(domain, params)
        x = _inputs.as_arrays(params)
        if jax.tree.leaves(x):
            _radius(radius, rule, _inputs.restrict(domain, x), x)
        counts = [jnp.zeros((), jnp.int32) for _ in range(3)]
        bound = jnp.zeros((), _tree.scalar_dtype(x))
        return OptimizerState._make([*counts, bound, _average.init(x) if average else None])

    @entry_point
    def update(
        updates: PyTree,
        state: OptimizerState,
        params: PyTree = None,
        *,
        value_fn: Any = None,
        **extra_args: Any,
    ) -> tuple[PyTree, OptimizerState]:
        x = _inputs.updated_params(params, updates)
        if not jax.tree.leaves(x):
            return updates, state
        visible = _inputs.visible_part(domain, x)
        updates = without_fixed(visible, updates, x)
        setting = Setting(visible, _radius(radius, rule, visible, x), horizon, None)
        if not isinstance(rule.beta, Search):
            return _compiled_step(
                of_method(rule, _tree.scalar_dtype(x)), setting, state, x, updates
            )
        objective = _inputs.objective(value_fn, extra_args)
        return _step(rule, setting._replace(value_fn=objective), state, x, updates)

    return optax.GradientTransformationExtraArgs(init, update)


def _step(
    rule: Rule, setting: Setting, state: OptimizerState, x: PyTree, grads: PyTree
) -> tuple[PyTree, OptimizerState]:
    grad = _tree.cast_like(grads, x)
    norm = _tree.norm(grad)
    finite = norm < jnp.inf
    seen = Evaluation(jnp.full_like(norm, jnp.nan), grad, norm, finite)
    move = rule._step(state.grad_bound, x, seen, state.count, setting)
    valid = move.valid if setting.horizon is None else move.valid & (setting.horizon >= 1)
    moves = finite & valid

    def one(factor: ConvexSet | None, x: PyTree, target: PyTree) -> PyTree:
        if factor is None:
            return _tree.sub(_tree.where(moves, target, x), x)
        return land(factor, x, target, moves, move.beta)

    bound, average = state.grad_bound, state.average
    if move.memory is not None:
        bound = jnp.where(moves, move.memory, bound)
    if average is not None:
        # A fixed scale for powers of s, so that a resumed run may plan other `steps`.
        weight = rule._weight(move, state.count, setting._replace(horizon=1024))
        average = _tree.where(moves, _average.add(average, setting.domain, x, weight), average)
    return promote(map_factors(one, setting.domain, x, move.x), grads), OptimizerState(
        tally(state.count, finite),
        tally(state.nonfinite_count, ~finite),
        tally(state.invalid_count, finite & ~valid),
        bound,
        average,
    )


@jax.jit  # Or a loop without jit would compile the projection's own loops at every step.
def _compiled_step(
    rule: Rule, setting: Setting, state: OptimizerState, x: PyTree, grads: PyTree
) -> tuple[PyTree, OptimizerState]:
    return sharded_as((x, state), _step, rule, setting, state, x, grads)


def _as_rule(method: Any) -> Rule:
    method = as_method(method)
    if not isinstance(method, Rule):
        raise ValueError(
            "method must be one of the paper's rules, such as sgm.methods.lipschitz_free(). auto() "
            "compares exact values and takes steps back, which an optax loop cannot: use sgm.solve."
        )
    return method


def _radius(radius: Any, rule: Rule, domain: ConvexSet, x: PyTree) -> Array:
    if radius is None and isinstance(rule, StronglyConvex):
        radius = jnp.inf
    if radius is None:
        # Only shapes matter, so an unbounded domain is an error even under jit.
        like = jax.tree.map(lambda v: np.broadcast_to(np.zeros((), v.dtype), v.shape), x)
        with jax.ensure_compile_time_eval():
            radius = resolve_radius(None, domain, like)
    return jnp.asarray(radius, _tree.scalar_dtype(x))
