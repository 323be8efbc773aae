"""Sets given by linear equalities, inequalities and bounds.

What depends on the set alone is worked out once, on the host (`_survey`). What depends on a point
is JAX: the projection (`_newton`, `_derivative`), the linear program (`_dual_simplex`) and the
moves near the boundary (`_interior`).
"""

from sgm_jax.sets._polytope._set import Polytope

__all__ = ["Polytope"]
