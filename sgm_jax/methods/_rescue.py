"""The search for a first point with a finite value and slope.

With no finite value there is nothing to step back to. So the search glides towards the middle of
the set, then towards the origin, and at last bisects each coordinate by the sign of its slope,
which is often right even where the slope is infinite. If only the slope is amiss, as for
``norm(x)`` at 0, a short step aside comes first.
"""

import jax
import jax.numpy as jnp
from jax import Array

from sgm_jax._objective._problem import Evaluation
from sgm_jax._objective._trust import scatter
from sgm_jax._util import _tree
from sgm_jax._util._tree import PyTree
from sgm_jax.methods._base import Setting

_TO_MIDDLE, _TO_ORIGIN = 4, 20  # The steps at which the first two stages end.
TRIES = 100
_ASIDE = 1e-3  # In radii.
_SHRINK = 0.7  # Above a half, so that later steps can undo a wrong one.


def target(x: PyTree, seen: Evaluation, count: Array, setting: Setting) -> PyTree:
    """The point towards whose projection to glide, after ``count`` tries that failed."""
    radius = setting.radius
    length = radius / 2 * _SHRINK ** (count - _TO_ORIGIN).astype(radius.dtype)

    def entry(v: Array, g: Array, middle: Array) -> Array:
        # NaN is mostly a ratio of two overflows, which a smaller entry would avoid.
        downhill = jnp.where(jnp.isnan(g), -jnp.sign(v), -jnp.sign(g))
        bisected = v + length.astype(v.dtype) * downhill
        return jnp.where(count < _TO_MIDDLE, middle, jnp.where(count < _TO_ORIGIN, 0, bisected))

    far = _tree.cast_like(jax.tree.map(entry, x, seen.grad, setting.domain.interior_point(x)), x)
    aside = _tree.add_scaled(x, _ASIDE, scatter(setting.domain, x, radius, count, inward=True))
    return _tree.where(jnp.isfinite(seen.value) & (count < _TO_MIDDLE // 2), aside, far)
