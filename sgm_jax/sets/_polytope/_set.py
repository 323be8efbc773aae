"""The public class, which turns points and the user's numbers into flat arrays."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from sgm_jax._inputs import _checks
from sgm_jax._util import _tree
from sgm_jax._util._inlining import with_jit
from sgm_jax._util._tree import PyTree
from sgm_jax.sets._base import ConvexSet
from sgm_jax.sets._box import Box, inner_bounds
from sgm_jax.sets._polytope import _derivative, _dual_simplex, _inputs, _interior, _survey
from sgm_jax.sets._polytope._interior import Interior
from sgm_jax.sets._polytope._rows import Rows

Method = TypeVar("Method", bound=Callable[..., Any])


def _on_points(method: Method) -> Method:
    """Check the point, and run ``method`` as one program. With no rows, the set is a `Box`."""
    compiled = jax.jit(method)
    names = method.__code__.co_varnames[1 : method.__code__.co_argcount]

    @functools.wraps(method)
    def checked(self: "Polytope", *args: Any, **kwargs: Any) -> Any:
        if self._survey is None:
            return getattr(Box(self.lower, self.upper), method.__name__)(*args, **kwargs)
        given = dict(zip(names, args, strict=False)) | kwargs
        points = {name: _checks.point(name, value) for name, value in given.items()}
        _inputs.check_point(self, points[names[0]])
        with with_jit():
            return compiled(self, **points)

    return cast(Method, checked)


class Polytope(ConvexSet):
    """The set ``A_eq @ x == b_eq, A_ub @ x <= b_ub, lower <= x <= upper``, as in SciPy's `linprog`.

    The point may be a matrix or any pytree, and the rows act on its raveled entries. There may be
    up to 1,024 unknowns and 128 rows. Rows may be redundant and of any scale, and the set may be
    unbounded. Iterates are interior relative to the equalities, including those that the other
    constraints imply.

    An empty set is an error. If the numbers are traced it cannot be, and `project` and
    `interior_point` give NaN instead.

    Args:
        A_eq: A matrix with one row for each equality, and one column for each unknown.
        b_eq: The right-hand side of each equality.
        A_ub: A matrix with one row for each inequality.
        b_ub: The upper limit of each inequality, which may be ``inf``.
        lower: A scalar, or one bound for each unknown, flat or shaped as the point. ``None`` or
            ``-inf``, alone or as an entry, means no bound.
        upper: Likewise. Where it equals ``lower``, the entry is fixed.

    Examples:
        >>> domain = Polytope(A_eq=[[1, 1, 1]], b_eq=[1], A_ub=[[1, 1, 0]], b_ub=[0.5])
        >>> print(domain.project([1, 0.75, 0]).round(6))
        [0.375 0.125 0.5  ]
    """

    def __init__(
        self,
        A_eq: Any = None,
        b_eq: Any = None,
        A_ub: Any = None,
        b_ub: Any = None,
        lower: Any = 0,
        upper: Any = None,
    ) -> None:
        self.A_eq, self.b_eq = _inputs.rows("eq", A_eq, b_eq)
        self.A_ub, self.b_ub = _inputs.rows("ub", A_ub, b_ub)
        self._survey: _survey.Survey | None
        if self.A_eq is None and self.A_ub is None:
            box = Box(lower, upper)
            self.lower, self.upper, self._survey = box.lower, box.upper, None
            return
        size = _inputs.unknowns(self.A_eq, self.A_ub)
        self.lower = _inputs.bound("lower", lower, -np.inf, size)
        self.upper = _inputs.bound("upper", upper, np.inf, size)
        a, b, equal, *bounds = self._numbers()
        _inputs.check_order(*bounds)
        eps = _inputs.precision(A_eq, b_eq, A_ub, b_ub, lower, upper)
        self._survey = _survey.of(a, b, bounds[0], bounds[1], int(equal.sum()), eps)

    def _numbers(self) -> tuple[Any, Any, np.ndarray, Any, Any]:
        """All rows, their right-hand sides, which are equalities, and the bounds as vectors."""
        pairs = [p for p in ((self.A_eq, self.b_eq), (self.A_ub, self.b_ub)) if p[0] is not None]
        size = pairs[0][0].shape[-1]
        a = _inputs.join([a.reshape(-1, size) for a, _ in pairs])
        b = _inputs.join([b.reshape(-1) for _, b in pairs])
        equal = np.arange(len(b)) < (0 if self.b_eq is None else self.b_eq.size)
        lower, upper = (_inputs.spread(bound, size) for bound in (self.lower, self.upper))
        return a, b, equal, lower, upper

    def _flat(self, x: PyTree) -> tuple[Array, Interior, Callable[[Array], PyTree]]:
        """``x`` as one vector, the set in its dtype, and the way back."""
        vector, unravel = _tree.ravel(x)
        a, b, equal, lower, upper = self._numbers()
        survey = lax.stop_gradient(cast(_survey.Survey, self._survey))
        current = survey.describes(*lax.stop_gradient((a, b, lower, upper)))
        survey = jax.tree.map(lambda v: jnp.where(current, v, jnp.nan), survey)
        absent = b == jnp.inf
        a, b = jnp.where(absent[:, None], 0.0, a), jnp.where(absent, 0.0, b)
        # A power of two rescales exactly.
        top = lax.stop_gradient(jnp.max(abs(a), 1))
        scale = jnp.ldexp(jnp.ones_like(top), -jnp.frexp(top)[1])
        survey = survey._replace(
            row_reach=survey.row_reach * scale, repair=survey.repair / scale[None]
        )

        def stored(bound: Array) -> Array:
            return _tree.ravel(unravel(bound))[0]

        a, b, survey = jax.tree.map(
            lambda v: v.astype(vector.dtype), (a * scale[:, None], b * scale, survey)
        )
        survey = survey._replace(low=stored(survey.low), high=stored(survey.high))
        rows = Rows(a, b, jnp.asarray(equal), stored(lower), stored(upper))
        return vector, Interior(rows, survey), unravel

    def _for_vector(self, like: PyTree) -> ConvexSet:
        return Box(self.lower, self.upper)._for_vector(like) if self._survey is None else self

    def validate_for(self, like: PyTree) -> None:
        if self._survey is None:
            return Box(self.lower, self.upper).validate_for(like)
        _inputs.check_point(self, like)
        if _checks.is_traced(self):
            return None
        a, b, _, lower, upper = jax.tree.map(np.asarray, self)._numbers()
        if not self._survey.describes(a, b, lower, upper):
            raise ValueError(
                "This Polytope is empty, or its numbers were changed after it was built, as by "
                "jax.tree.map. Build it from the new numbers with Polytope(...)."
            )
        return _inputs.check_precision(self._survey, like)

    @_on_points
    def project(self, y: PyTree) -> PyTree:
        v, flat, unravel = self._flat(y)
        return unravel(_derivative.project(flat.declared, v, jnp.ones_like(v)))

    @_on_points
    def contains(self, x: PyTree) -> Array:
        v, flat, _ = self._flat(x)
        return _interior.contains(flat.declared, v, _tree.eps(x))

    @_on_points
    def is_interior(self, x: PyTree) -> Array:
        v, flat, _ = self._flat(x)
        return flat.holds(v, _tree.eps(x))

    @_on_points
    def linear_min(self, g: PyTree) -> PyTree:
        """A minimizer of ``g . z``. Its value is proved by duality, and never errs upwards."""
        v, flat, unravel = lax.stop_gradient(self)._flat(lax.stop_gradient(g))
        boxed = flat.rows._replace(lower=flat.survey.low, upper=flat.survey.high)
        return unravel(_dual_simplex.linear_min(boxed, flat.survey.center, v))

    def sample(self, key: Array, like: PyTree) -> PyTree:
        """A point of a bounded polytope. Its law has full support, but is not uniform."""
        if self._survey is None:
            return Box(self.lower, self.upper).sample(key, like)
        if not _checks.is_traced(self._survey) and self._survey.diameter == np.inf:
            raise ValueError("An unbounded Polytope cannot be sampled. Give it finite bounds.")
        like = _checks.point("like", like)
        _inputs.check_point(self, like)
        return self._draw(key, like)

    @jax.jit
    def _draw(self, key: Array, like: PyTree) -> PyTree:
        _, flat, unravel = self._flat(like)
        return self.nudge(unravel(flat.sample(key)))

    @_on_points
    def diameter(self, like: PyTree) -> Array:
        """A bound, which is finite if the set is bounded."""
        return self._flat(like)[1].survey.diameter

    @_on_points
    def interior_point(self, like: PyTree) -> PyTree:
        """The analytic center, at which the product of the slacks is greatest, if there is one."""
        _, flat, unravel = self._flat(like)
        return unravel(jnp.clip(flat.survey.center, *_inner_bounds(flat, unravel)))

    @_on_points
    def nudge(self, x: PyTree) -> PyTree:
        v, flat, unravel = self._flat(x)
        return unravel(flat.nudge(v, *_inner_bounds(flat, unravel), _tree.eps(x)))

    def entrywise_bounds(self, like: PyTree) -> tuple[PyTree, PyTree] | None:
        return Box(self.lower, self.upper).entrywise_bounds(like) if self._survey is None else None

    def fixed_entries(self, like: PyTree) -> PyTree | None:
        if self._survey is None:
            return Box(self.lower, self.upper).fixed_entries(like)
        low, high = self._survey.low, self._survey.high
        if not _checks.is_traced((low, high)) and np.all(np.asarray(low) < np.asarray(high)):
            return None
        return self._fixed(like)

    @_on_points
    def _fixed(self, like: PyTree) -> PyTree:
        v, flat, unravel = self._flat(like)
        return jax.tree.map(lambda marks: marks > 0, unravel(flat.fixed.astype(v.dtype)))

    def has_flat_faces(self, like: PyTree) -> bool:
        return self.A_ub is None

    @_on_points
    def room_to_bounds(self, x: PyTree) -> tuple[PyTree, PyTree]:
        v, flat, unravel = self._flat(x)
        below, above = v - flat.declared.lower, flat.declared.upper - v
        return unravel(jnp.where(flat.fixed, 0, below)), unravel(jnp.where(flat.fixed, 0, above))

    @_on_points
    def tangent_part(self, g: PyTree, metric: PyTree) -> PyTree:
        v, flat, unravel = self._flat(g)
        return unravel(flat.tangent_part(v, _weights(metric, v)))

    def usable_metric(self, metric: PyTree) -> PyTree:
        return metric

    def retract_in_metric(self, y: PyTree, metric: PyTree, exact: ArrayLike = False) -> PyTree:
        """The nearest point in ``metric``, a few roundings clear of the inequalities."""
        return self.project(y) if self._survey is None else self._retract(y, metric)

    @_on_points
    def _retract(self, y: PyTree, metric: PyTree) -> PyTree:
        v, flat, unravel = self._flat(y)
        return unravel(_derivative.project(flat.rows, v, _weights(metric, v), flat.spare))


def _weights(metric: PyTree, like: Array) -> Array:
    weights = _tree.ravel(metric)[0].astype(like.dtype)
    return jnp.maximum(weights / weights.max(), _tree.eps(like) ** 3)


def _inner_bounds(flat: Interior, unravel: Callable[[Array], PyTree]) -> tuple[Array, Array]:
    """The bounds, drawn in by a float or two of each leaf's own dtype."""
    width = jnp.where(
        flat.fixed, jnp.max(abs(flat.survey.center)), flat.survey.high - flat.survey.low
    )
    parts = (unravel(v) for v in (flat.declared.lower, flat.declared.upper, width))
    pairs = list(map(inner_bounds, *map(jax.tree.leaves, parts)))
    floor, ceiling = (_tree.ravel(side)[0] for side in zip(*pairs, strict=True))
    # An entry that the rows fix at zero stays just off it, where a logarithm is finite.
    value = flat.survey.low
    value = jnp.where(value == 0, jnp.clip(value, floor, ceiling), value)
    return jnp.where(flat.fixed, value, floor), jnp.where(flat.fixed, value, ceiling)
