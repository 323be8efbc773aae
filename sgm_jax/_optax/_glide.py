"""Gliding as the last link of any optax chain."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from sgm_jax._optax import _inputs
from sgm_jax._optax._landing import glide_between, land, promote
from sgm_jax._optax._leaves import all_finite
from sgm_jax._step import gliding_step
from sgm_jax._util import _tree
from sgm_jax._util._modes import entry_point
from sgm_jax._util._sharding import sharded_as
from sgm_jax._util._tree import PyTree
from sgm_jax.methods._beta import Beta, Search, as_beta, beta_at
from sgm_jax.sets._base import ConvexSet, as_set
from sgm_jax.sets._geometry import without_fixed
from sgm_jax.sets._product import map_factors


class GlideState(NamedTuple):
    """The state of `glide`. Checkpoints hold these fields, so they never change."""

    # Finite updates so far: the argument of a schedule.
    count: Array  # type: ignore[assignment]
    nonfinite_count: Array  # Updates skipped because they were not finite.
    invalid_count: Array  # Updates whose scheduled or traced beta was out of range.


def tally(count: Array, happened: Array) -> Array:
    return jnp.where(happened, optax.safe_increment(count), count)


@entry_point
def glide(domain: ConvexSet, beta: Beta = 0.5) -> optax.GradientTransformationExtraArgs:
    """Keep parameters strictly inside ``domain``. This must be the last link of its chain.

    It turns an update ``u`` into ``beta (P(x + u) - x)``, where ``P`` is the projection, rounded
    so that ``optax.apply_updates`` stores an interior point. An update that is not finite moves
    nothing, and is counted in the state's ``nonfinite_count``. It cannot protect the links ahead
    of it: wrap a chain that has momentum in ``optax.apply_if_finite``.

    It converges after SGD. After Adam, or any link that rescales each coordinate, it stops at the
    wrong point on every set but a box: use `constrain`.

    Args:
        domain: A set from `sgm_jax.sets`. Leaves that a ``Product`` leaves free keep ``u`` whole.
        beta: A number in (0, 1], a schedule, or a `sgm_jax.methods.search`, for which ``update``
            takes the objective as ``value_fn=``. 1 is plain projection, which reaches the boundary.

    Examples:
        >>> import sgm_jax as sgm
        >>> opt = optax.chain(optax.sgd(1.0), glide(sgm.sets.Box(0, 1)))
        >>> params, grads = jnp.array([0.5, 0.5]), jnp.array([10.0, -0.2])
        >>> updates, state = opt.update(grads, opt.init(params), params)
        >>> print(optax.apply_updates(params, updates))
        [0.25 0.6 ]
    """
    domain, beta = as_set(domain), as_beta(beta)

    @entry_point
    def init(params: PyTree) -> GlideState:
        _inputs.check_start(domain, params)
        return GlideState(*(jnp.zeros((), jnp.int32) for _ in GlideState._fields))

    @entry_point
    def update(
        updates: PyTree, state: GlideState, params: PyTree = None, **extra_args: Any
    ) -> tuple[PyTree, GlideState]:
        x = _inputs.updated_params(params, updates)
        visible = _inputs.visible_part(domain, x)
        updates = without_fixed(visible, updates, x)
        finite = all_finite(_tree.cast_like(updates, x))
        glided, state = glide_step(visible, beta, x, updates, finite, state, extra_args)
        return promote(glided, updates), state

    return optax.GradientTransformationExtraArgs(init, update)


def glide_step(
    domain: ConvexSet,
    beta: Beta,
    x: PyTree,
    updates: PyTree,
    finite: Array,
    state: GlideState,
    extra_args: dict[str, Any],
    pull: bool = False,
) -> tuple[PyTree, GlideState]:
    """The glided updates, which are zero unless ``finite``. See `land` for ``pull``."""
    glided = functools.partial(_glided, domain, x, updates, finite, pull=pull)
    dtype = _tree.scalar_dtype(x)
    if isinstance(beta, Search):
        objective = _inputs.objective(extra_args.get("value_fn"), extra_args)
        options = jax.vmap(glided)(beta_at(beta.candidates, state.count, dtype))
        values = jax.vmap(lambda u: objective(optax.apply_updates(x, u)))(options[0])
        best = jnp.argmin(jnp.where(jnp.isnan(values), jnp.inf, values))
        updates, valid = jax.tree.map(lambda leaf: leaf[best], options)
    else:
        updates, valid = glided(beta_at(beta, state.count, dtype))
    return updates, GlideState(
        tally(state.count, finite),
        tally(state.nonfinite_count, ~finite),
        tally(state.invalid_count, finite & ~valid),
    )


# Or a loop without jit would compile the projection's own loops at every step.
@functools.partial(jax.jit, static_argnames="pull")
def _glided(
    domain: ConvexSet, x: PyTree, updates: PyTree, finite: Array, beta: Array, pull: bool
) -> tuple[PyTree, Array]:
    """The new updates, and whether ``beta`` is in range."""
    valid = (beta > 0) & (beta <= 1)

    def constrained(factor: ConvexSet, x: PyTree, u: PyTree, moves: Array, beta: Array) -> PyTree:
        bounds = factor.entrywise_bounds(x)
        if bounds is not None:
            entries = functools.partial(glide_between, moves=moves, beta=beta, pull=pull)
            return jax.tree.map(entries, x, u, *bounds)
        # An update already points downhill, and has its step size in it.
        target = gliding_step(factor, x, u, jnp.array(-1), beta)
        return land(factor, x, target, moves, beta, pull)

    def one(factor: ConvexSet | None, x: PyTree, u: PyTree) -> PyTree:
        if factor is None:
            return _tree.where(finite, u, jax.tree.map(jnp.zeros_like, u))
        return sharded_as(x, constrained, factor, x, _tree.cast_like(u, x), finite & valid, beta)

    return map_factors(one, domain, x, updates), valid
