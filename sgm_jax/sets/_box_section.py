"""Boxes cut by one hyperplane."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from sgm_jax._inputs import _checks
from sgm_jax._util import _tree
from sgm_jax._util._tree import PyTree
from sgm_jax.sets._base import ConvexSet, with_vectors
from sgm_jax.sets._box import Box, equal_bounds, inner_bounds, strictly_between
from sgm_jax.sets._geometry import less_normal
from sgm_jax.sets._knapsack import Knapsack
from sgm_jax.sets._radial import finite_parameter, flat_parameter, flatten


class BoxSection(ConvexSet):
    """The set ``lower <= x <= upper, sum(weights * x) = total``: a capped simplex, a budget.

    The plane must pass through the inside of the box. That depends on the size of the point,
    so it is checked when the set first meets one.

    Args:
        lower: A scalar, an array or a pytree that broadcasts over the point. ``None`` or
            ``-inf``, alone or as an entry, means no bound.
        upper: Likewise, nowhere below ``lower``. Where the two are equal, the entry is fixed.
        weights: Likewise, finite and of any sign. Some may be zero.
        total: A number.

    Examples:
        >>> print(BoxSection(0, 0.5).project([3, 1, 1]))
        [0.5  0.25 0.25]
    """

    def __init__(
        self, lower: PyTree, upper: PyTree, weights: PyTree = 1.0, total: float | Array = 1.0
    ) -> None:
        box = Box(lower, upper)
        self.lower, self.upper = box.lower, box.upper
        self.weights = finite_parameter("weights", weights)
        self.total = _checks.number("total", total, np.isfinite, "a finite number")
        leaves = jax.tree.leaves(self.weights)
        if not _checks.is_traced(leaves) and not any(map(np.any, leaves)):
            raise ValueError("weights are all zero. Make one nonzero, or use Box.")

    def _flat(self, name: str, x: PyTree) -> tuple[Array, Knapsack, Callable[[Array], PyTree]]:
        """``x`` as one vector, the set as vectors that line up with it, and the way back."""
        x, vector, unravel = flatten(name, x)
        lower, upper = (
            _tree.ravel(_tree.cast_like(_checks.broadcast(side, bound, x), x))[0]
            for side, bound in (("lower", self.lower), ("upper", self.upper))
        )
        weights = flat_parameter("weights", self.weights, x)
        self.validate_for(x)
        # A power of two rescales exactly.
        scale = jnp.ldexp(jnp.ones((), vector.dtype), -jnp.frexp(jnp.max(abs(weights)))[1])
        total = jnp.asarray(self.total, vector.dtype)
        return vector, Knapsack(lower, upper, weights * scale, total * scale), unravel

    def _for_vector(self, like: PyTree) -> ConvexSet:
        flat = with_vectors(self, like, jax.tree.leaves(like)[0].dtype, "lower", "upper")
        return with_vectors(flat, like, _tree.scalar_dtype(like), "weights")

    def _on_host(self, like: PyTree) -> tuple[np.ndarray, ...]:
        """The bounds and weights as NumPy vectors, which can be checked even under ``jit``."""

        def spread(value: np.ndarray, part: PyTree) -> list[np.ndarray]:
            return [np.broadcast_to(value, leaf.shape).ravel() for leaf in jax.tree.leaves(part)]

        return tuple(
            np.concatenate(jax.tree.leaves(jax.tree.map(spread, value, like)), dtype=float)
            for value in (self.lower, self.upper, self.weights)
        )

    def _terms(self, like: PyTree) -> np.ndarray:
        """The least and the greatest of each nonzero term of ``weights * x``, as two rows."""
        lower, upper, weights = self._on_host(like)
        cut = weights != 0
        return np.sort([weights[cut] * lower[cut], weights[cut] * upper[cut]], axis=0)

    def validate_for(self, like: PyTree) -> None:
        if _checks.is_traced(self):
            return
        least, most = self._terms(like).sum(1)
        rounding = 4 * np.finfo(float).eps * abs(self.total)
        if not least + rounding < self.total < most - rounding:
            raise ValueError(
                f"total must lie strictly between {least:g} and {most:g}, the extremes of "
                f"sum(weights * x) over this box of {_tree.size(like)} entries, or the set is "
                f"empty or has no interior; got {self.total:g}. Change total or widen the bounds."
            )

    def _is_bounded(self, like: PyTree) -> bool:
        lower, upper, weights = self._on_host(like)
        falls, rises = np.isinf(self._terms(like))
        # One term can rise for ever only if another can fall.
        trade = falls.any() and rises.any() and np.sum(falls | rises) > 1
        return not trade and bool(np.isfinite(upper - lower)[weights == 0].all())

    def project(self, y: PyTree) -> PyTree:
        vector, flat, unravel = self._flat("y", y)
        return unravel(flat.project(vector, _tree.eps(unravel(vector))))

    def contains(self, x: PyTree) -> Array:
        v, flat, unravel = self._flat("x", x)
        inside = jnp.all((flat.lower <= v) & (v <= flat.upper))
        return inside & flat.in_plane(v, _tree.eps(unravel(v)))

    def is_interior(self, x: PyTree) -> Array:
        v, flat, unravel = self._flat("x", x)
        inside = jnp.all(strictly_between(v, flat.lower, flat.upper))
        return inside & flat.in_plane(v, _tree.eps(unravel(v)))

    def sample(self, key: Array, like: PyTree) -> PyTree:
        """A point of a bounded section. Its law has full support, but is not uniform.

        A uniform point of the smallest box around the set moves in a straight line, towards
        the corner of that box where ``sum(weights * x)`` is extreme, until it meets the plane.
        """
        vector, flat, unravel = self._flat("like", like)
        if not _checks.is_traced(self) and not self._is_bounded(unravel(vector)):
            raise ValueError("An unbounded BoxSection cannot be sampled. Give it finite bounds.")
        tight = flat.tightened()
        u = jax.random.uniform(key, vector.shape, vector.dtype)
        return self.nudge(unravel(tight.slide((1 - u) * tight.lower + u * tight.upper)))

    def diameter(self, like: PyTree) -> Array:
        """A bound, which is finite if the set is bounded and exact for a simplex."""
        return self._flat("like", like)[1].diameter()

    def linear_min(self, g: PyTree) -> PyTree:
        vector, flat, unravel = self._flat("g", g)
        return unravel(flat.linear_min(vector))

    def interior_point(self, like: PyTree) -> PyTree:
        _, flat, unravel = self._flat("like", like)
        return self.nudge(unravel(flat.middle()))

    def nudge(self, x: PyTree) -> PyTree:
        vector, flat, unravel = self._flat("x", x)
        tight = flat.tightened()
        parts = (unravel(v) for v in (flat.lower, flat.upper, tight.upper - tight.lower))
        pairs = list(map(inner_bounds, *map(jax.tree.leaves, parts)))
        lower, upper = (_tree.ravel(side)[0] for side in zip(*pairs, strict=True))
        inner = flat._replace(lower=lower, upper=upper)
        return unravel(inner.repair(vector, _tree.eps(unravel(vector))))

    def fixed_entries(self, like: PyTree) -> PyTree | None:
        return equal_bounds(self.lower, self.upper, like)

    def has_flat_faces(self, like: PyTree) -> bool:
        return True

    def room_to_bounds(self, x: PyTree) -> tuple[PyTree, PyTree]:
        v, flat, unravel = self._flat("x", x)
        return unravel(v - flat.lower), unravel(flat.upper - v)

    def tangent_part(self, g: PyTree, metric: PyTree) -> PyTree:
        v, flat, unravel = self._flat("g", g)
        v, normal = (jnp.where(flat.lower < flat.upper, part, 0) for part in (v, flat.weights))
        return unravel(less_normal(v, _tree.ravel(metric)[0], normal))

    def usable_metric(self, metric: PyTree) -> PyTree:
        return metric

    def retract_in_metric(self, y: PyTree, metric: PyTree, exact: ArrayLike = False) -> PyTree:
        """The nearest point in ``metric``, which is Euclid's on a stretched section."""
        v, flat, unravel = self._flat("y", y)
        root = jnp.sqrt(_tree.ravel(metric)[0])
        root = root / root.max()
        stretched = flat._replace(
            lower=flat.lower / root, upper=flat.upper / root, weights=flat.weights * root
        )
        return unravel(flat.clip(root * stretched.project(v / root, _tree.eps(y))))
