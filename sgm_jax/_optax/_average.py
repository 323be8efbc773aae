"""The ergodic average in an optimizer's state."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from sgm_jax._optax import _inputs
from sgm_jax._optax._landing import rounded
from sgm_jax._trial import _ergodic
from sgm_jax._util import _tree
from sgm_jax._util._modes import entry_point
from sgm_jax._util._tree import PyTree
from sgm_jax.sets import ConvexSet


class AverageState(NamedTuple):
    """The mean is ``params + residual``. Checkpoints hold these fields, so they never change."""

    params: PyTree  # An interior point, in the dtypes of the parameters.
    residual: PyTree  # In at least float32.
    weight: Array


def init(x: PyTree) -> AverageState:
    residual = jax.tree.map(lambda leaf: jnp.zeros_like(_tree.widen(leaf)), x)
    # A copy, since one buffer cannot be donated twice.
    return AverageState(jax.tree.map(jnp.copy, x), residual, jnp.zeros((), _tree.scalar_dtype(x)))


def add(state: AverageState, domain: ConvexSet, x: PyTree, weight: Array) -> AverageState:
    before = _ergodic.Average(jax.tree.map(_tree.widen, state.params), state.residual, state.weight)
    mean, residual, weight = _ergodic.add_to_average(before, x, weight)
    params = domain.nudge(_tree.cast_like(mean, x))
    residual = jax.tree.map(lambda m, p, r: (m - rounded(p, p.dtype)) + r, mean, params, residual)
    return AverageState(params, residual, weight)


@entry_point
def averaged_params(state: optax.OptState) -> PyTree:
    """The ergodic average of the points where gradients were taken: the theorems' ``x_avg``.

    Args:
        state: The state of ``optimizer(..., average=True)``, or of anything that wraps it. Under
            ``optax.partition``, the averages of its parts are joined. A leaf that none of them
            sees is an ``optax.MaskedNode``.

    Examples:
        >>> import sgm_jax as sgm
        >>> opt, params = sgm.optimizer(sgm.sets.Box(0, 1), average=True), jnp.array(0.5)
        >>> state = opt.init(params)
        >>> for _ in range(2):
        ...     updates, state = opt.update(jnp.array(1.0), state, params)
        ...     params = optax.apply_updates(params, updates)
        >>> print(averaged_params(state))
        0.375
    """
    nodes = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, AverageState))
    averages = [node.params for node in nodes if isinstance(node, AverageState)]
    if not averages:
        raise ValueError("state holds no average. Make it with sgm.optimizer(..., average=True).")
    return functools.reduce(_join, averages)


def _join(a: PyTree, b: PyTree) -> PyTree:
    if isinstance(a, optax.MaskedNode) or isinstance(b, optax.MaskedNode):
        return b if isinstance(a, optax.MaskedNode) else a
    (left, structure), (right, other) = _inputs.children(a), _inputs.children(b)
    if structure != other or jax.tree_util.all_leaves([a]):
        raise ValueError("state holds several averages of one parameter. Pass the part you mean.")
    return structure.unflatten(map(_join, left, right))
