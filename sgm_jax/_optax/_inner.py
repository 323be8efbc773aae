"""What can be learnt of the optimizer that `constrain` wraps, from its program and its state."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from sgm_jax._optax._inputs import restrict
from sgm_jax._tracing._jaxprs import equations
from sgm_jax._util import _tree
from sgm_jax._util._sharding import sharded_as
from sgm_jax._util._tree import PyTree
from sgm_jax.sets import ConvexSet
from sgm_jax.sets._product import map_factors

# The fields in which Adam, its relatives, RMSProp and Adagrad keep the squares of gradients.
_SECOND_MOMENTS = ("nu", "sum_of_squares")
_MIXING = ("dot_general", "conv_general_dilated", "fft")


class Traits(NamedTuple):
    diagonal: bool  # It scales entry by entry, where Muon and L-BFGS multiply by a matrix.
    penalized: bool  # Its state depends on the parameters, as with an L2 penalty before Adam.


def traits(update: Callable[[PyTree, PyTree], Any], grads: PyTree, params: PyTree) -> Traits:
    """Those of ``update(grads, params) -> (updates, state)``."""
    program, (updates, _) = jax.make_jaxpr(update, return_shape=True)(grads, params)
    jaxpr = program.jaxpr
    reached = set(map(id, jaxpr.invars[len(jax.tree.leaves(grads)) :]))
    for equation in jaxpr.eqns:
        if not reached.isdisjoint(map(id, equation.invars)):
            reached.update(map(id, equation.outvars))
    state = jaxpr.outvars[len(jax.tree.leaves(updates)) :]
    diagonal = not any(equation.primitive.name in _MIXING for equation in equations(jaxpr))
    return Traits(diagonal, not reached.isdisjoint(map(id, state)))


def second_moments(state: optax.OptState, x: PyTree) -> PyTree:
    """The mean or sum of squared gradients in ``state`` for each leaf of ``x``, or ``None``."""

    def fields(node: Any) -> list[str]:
        return [name for name in _SECOND_MOMENTS if name in getattr(type(node), "_fields", ())]

    found = {
        (path, jnp.shape(moment)): moment
        for node in jax.tree.leaves(state, is_leaf=lambda node: bool(fields(node)))
        for name in fields(node)
        for path, moment in jax.tree.leaves_with_path(getattr(node, name))
    }
    return jax.tree.map_with_path(lambda path, leaf: found.get((path, leaf.shape)), x)


def project_iterates(state: optax.OptState, domain: ConvexSet, moves: jax.Array) -> optax.OptState:
    """``state`` with the second sequence of a schedule-free optimizer in the set.

    Its evaluation point is worked out from that sequence, which would otherwise run off for ever.
    """

    def is_schedule_free(node: Any) -> bool:
        return isinstance(node, optax.contrib.ScheduleFreeState)

    def project(factor: ConvexSet | None, z: PyTree) -> PyTree:
        return z if factor is None else sharded_as(z, lambda s, z: s.project(z), factor, z)

    def mend(node: Any) -> Any:
        if not is_schedule_free(node):
            return node
        z = map_factors(project, restrict(domain, node.z), node.z)
        return node._replace(z=_tree.where(moves, z, node.z))

    return jax.tree.map(mend, state, is_leaf=is_schedule_free)
