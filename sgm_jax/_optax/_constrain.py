"""Any optax optimizer, made to converge in a set.

Adam rescales each coordinate, and a Euclidean projection does not undo that, so Adam followed by a
projection stops at points that are no optima. Here each set's part of the gradient is first turned
into its gradient mapping (see `_mapping`), and the optimizer's update then glides.

A box needs no mapping, if the optimizer scales entry by entry: clipping is the projection in every
diagonal metric, and so in the optimizer's own.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from sgm_jax._objective._user_sets import stamp
from sgm_jax._optax import _inner, _inputs, _mapping
from sgm_jax._optax._glide import GlideState, glide_step
from sgm_jax._optax._landing import promote
from sgm_jax._optax._leaves import advance_if, all_finite
from sgm_jax._util import _tree
from sgm_jax._util._modes import entry_point
from sgm_jax._util._tree import PyTree
from sgm_jax.methods._beta import Beta, as_beta
from sgm_jax.sets._base import ConvexSet, as_set
from sgm_jax.sets._geometry import without_fixed
from sgm_jax.sets._product import map_factors


class ConstrainState(NamedTuple):
    """The state of `constrain`. Checkpoints hold these fields, so they never change."""

    # Finite gradients so far: the argument of a schedule.
    count: Array  # type: ignore[assignment]
    nonfinite_count: Array  # Gradients skipped because they were not finite.
    invalid_count: Array  # Updates whose scheduled or traced beta was out of range.
    lengths: Array  # The running means of `_mapping.Lengths`, in a row for each set.
    inner_state: optax.OptState


@entry_point
def constrain(
    inner: optax.GradientTransformation, domain: ConvexSet, beta: Beta = 0.5
) -> optax.GradientTransformationExtraArgs:
    """Make ``inner`` converge to an optimum in ``domain``, through strictly interior points.

    ``inner`` is given the gradient mapping ``(x - P(x - t g)) / t`` in place of the gradient ``g``,
    where ``P`` is the projection and ``t`` follows the length of its updates. Its update then goes
    through `glide`. A gradient that is not finite moves nothing, leaves the state of ``inner`` as
    it was, and is counted in ``nonfinite_count``.

    Args:
        inner: A whole optimizer, with its learning rate. It receives any extra arguments.
        domain: A set from `sgm_jax.sets`. Leaves that it leaves free move as under ``inner`` alone.
        beta: As for `glide`. It scales the steps of constrained leaves.

    References:
        Nesterov, Introductory Lectures on Convex Optimization, 2004, for the gradient mapping.

    Examples:
        >>> import sgm_jax as sgm
        >>> opt = constrain(optax.adam(0.02), sgm.sets.Simplex())
        >>> shares, params = jnp.array([0.7, 0.2, 0.1]), jnp.full(3, 1 / 3)
        >>> state, update = opt.init(params), jax.jit(opt.update)
        >>> for _ in range(300):
        ...     updates, state = update(-shares / params, state, params)
        ...     params = optax.apply_updates(params, updates)
        >>> print(params.round(3))
        [0.7 0.2 0.1]
    """
    inner, domain, beta = _inputs.as_optimizer(inner), as_set(domain), as_beta(beta)

    @entry_point
    def init(params: PyTree) -> ConstrainState:
        _inputs.check_start(domain, params)
        x = _inputs.as_arrays(params)
        sets: list[ConvexSet | None] = []
        map_factors(lambda factor, _: sets.append(factor), _inputs.restrict(domain, x), x)
        rows = max(len(sets) - sets.count(None), 1)  # A checkpoint cannot hold an empty array.
        lengths = jnp.zeros((rows, len(_mapping.Lengths._fields)), _tree.scalar_dtype(x))
        counts = [jnp.zeros((), jnp.int32) for _ in GlideState._fields]
        return ConstrainState._make([*counts, lengths, inner.init(params)])

    @entry_point
    def update(
        updates: PyTree, state: ConstrainState, params: PyTree = None, **extra_args: Any
    ) -> tuple[PyTree, ConstrainState]:
        x = _inputs.updated_params(params, updates)
        visible = _inputs.visible_part(domain, x)
        updates = without_fixed(visible, updates, x)
        finite = all_finite(_tree.cast_like(updates, x))

        def advance(grads: PyTree, params: PyTree) -> tuple[PyTree, optax.OptState]:
            return inner.update(grads, state.inner_state, params, **extra_args)

        traits = _inner.traits(advance, updates, x)
        grads, probes = _map_gradients(visible, x, updates, state, traits)
        steps, inner_state = advance_if(finite, lambda: advance(grads, params), state.inner_state)
        inner_state = _inner.project_iterates(inner_state, domain, finite)
        pressed, lengths = _press(visible, steps, probes, state)
        counts = GlideState(state.count, state.nonfinite_count, state.invalid_count)
        glided, counts = glide_step(
            visible, beta, x, pressed, finite, counts, extra_args, pull=True
        )
        lengths = jnp.where(finite, lengths, state.lengths)
        return promote(glided, steps), ConstrainState(*counts, lengths, inner_state)

    return optax.GradientTransformationExtraArgs(init, update)


def _map_gradients(
    domain: ConvexSet, x: PyTree, grads: PyTree, state: ConstrainState, traits: _inner.Traits
) -> tuple[PyTree, list[_mapping.Probe | None]]:
    """What the inner optimizer is given, and the probe of each set that needs one."""
    probes: list[_mapping.Probe | None] = []

    def one(factor: ConvexSet | None, x: PyTree, g: PyTree, moments: PyTree) -> PyTree:
        if factor is None:
            return g
        if traits.diagonal and factor.entrywise_bounds(x) is not None:
            probes.append(None)
            return g
        if len(jax.tree.leaves(moments)) < len(jax.tree.leaves(x)):
            moments = None
        means = _mapping.Lengths(*state.lengths[len(probes)])
        seen = _mapping.probe(stamp(factor, x), x, g, moments, means, state.count)
        # A penalty inside the optimizer must be free to pull the point off a face.
        probes.append(seen._replace(normal=None) if moments is None or traits.penalized else seen)
        return seen.mapping

    moments = _inner.second_moments(state.inner_state, x)
    return map_factors(one, domain, x, grads, moments), probes


def _press(
    domain: ConvexSet, steps: PyTree, probes: list[_mapping.Probe | None], state: ConstrainState
) -> tuple[PyTree, Array]:
    """The steps to glide along, and the new running means."""
    rows, lengths = enumerate(probes), state.lengths

    def one(factor: ConvexSet | None, step: PyTree) -> PyTree:
        nonlocal lengths
        row, seen = (0, None) if factor is None else next(rows)
        if seen is not None:
            step, means = _mapping.press(step, seen, _mapping.Lengths(*lengths[row]), state.count)
            lengths = lengths.at[row].set(jnp.stack(means))
        return step

    return map_factors(one, domain, steps), lengths
