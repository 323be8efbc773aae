"""The start of a run."""

import jax.numpy as jnp
from jax import Array

from sgm_jax._util import _tree
from sgm_jax._util._inlining import inlined
from sgm_jax._util._tree import PyTree
from sgm_jax.sets import _packed
from sgm_jax.sets._base import ConvexSet
from sgm_jax.sets._inward import start_share, step_inside
from sgm_jax.sets._product import Free, map_factors


@inlined
def enter(domain: ConvexSet, x0: PyTree) -> tuple[PyTree, Array]:
    """An interior start, and whether ``x0`` was feasible up to rounding.

    An interior ``x0`` is kept as it is. One on the boundary goes in by far more than rounding,
    since a rule that remembers the largest subgradient would not recover from the first.
    """
    if _packed.suits(x0):
        domain, layout = _packed.pack(domain, x0)
        start, feasible = enter(domain, layout.pack(x0))
        return layout.unpack(start), feasible
    epsilon, nearest = _tree.eps(x0), domain.project(x0)
    size = _tree.norm(x0)
    # 1e-6 lets through a start that was once stored in float32.
    slack = 1e-6 * jnp.fmin(domain.diameter(x0), 1 + size) + 16 * epsilon * size
    feasible = (size < jnp.inf) & (_tree.norm(_tree.sub(x0, nearest)) <= slack)

    def move(factor: ConvexSet | None, part: PyTree) -> PyTree:
        return step_inside(Free() if factor is None else factor, part, start_share(x0))

    moved = map_factors(move, domain, nearest)
    return _tree.where(feasible & ~domain.is_interior(x0), moved, x0), feasible
