"""What is worked out once for each polytope, in float64 on the host, with SciPy's HiGHS.

For traced numbers it is a callback, which the compiler drops if only `project` is used.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sgm_jax._inputs import _checks
from sgm_jax.sets._polytope import _extent, _host, _hull


class Survey(NamedTuple):
    """All are floats, so that a gradient can be taken in the whole set. All NaN if it is empty."""

    center: Any
    tight: Any  # 1 for each row that holds with equality all over the set, and else 0.
    low: Any  # A box around the set, whose sides are the bounds or else clear of the set.
    high: Any  # Where the set fixes an entry, both sides are its value.
    reach: Any  # How far each entry can move from the center,
    row_reach: Any  # and each row's slack.
    repair: Any  # Turns an excess of the rows into the move that removes it.
    diameter: Any
    numbers: Any  # The rows, right-hand sides and bounds that were surveyed.

    def describes(self, *numbers: Any) -> Any:
        """False if the set's leaves were changed since, as by ``jax.tree.map``."""
        xp = jnp if _checks.is_traced((self, numbers)) else np
        close = 8 * max(float(jnp.finfo(v.dtype).eps) for v in self.numbers)
        pairs = zip(numbers, self.numbers, strict=True)
        return xp.stack([xp.isclose(*pair, rtol=close, atol=0).all() for pair in pairs]).all()


def of(a: Any, b: Any, lower: Any, upper: Any, equalities: int, eps: float) -> Survey:
    """The first rows are ``equalities``, and ``eps`` is the precision of the numbers."""
    numbers = a, b, lower, upper
    if not _checks.is_traced(numbers):
        return _survey(*numbers, equalities=equalities, eps=eps)
    dtype = jax.dtypes.canonicalize_dtype(float)
    types = jax.tree.map(lambda v: jax.ShapeDtypeStruct(v.shape, dtype), _unknown(*a.shape))
    callback = _callback(equalities, eps, dtype)
    return jax.pure_callback(callback, types, *lax.stop_gradient(numbers), vmap_method="sequential")


@functools.cache  # Compiled code is keyed on the function.
def _callback(equalities: int, eps: float, dtype: np.dtype) -> Any:
    def survey(*numbers: Any) -> Survey:
        try:
            found = _survey(*numbers, equalities=equalities, eps=eps)
        except _host.Unusable:  # One bad member of a batch must not end the others.
            found = _unknown(*numbers[0].shape)
        with np.errstate(over="ignore"):
            return jax.tree.map(lambda v: np.asarray(v, dtype), found)

    return survey


def _unknown(count: int, size: int) -> Survey:
    shapes = size, count, size, size, size, count, (size, count), ()
    numbers = tuple(np.full(shape, np.nan) for shape in ((count, size), count, size, size))
    return Survey._make([*(np.full(shape, np.nan) for shape in shapes), numbers])


@np.errstate(all="ignore")
def _survey(*numbers: Any, equalities: int, eps: float) -> Survey:
    a, b, lower, upper = numbers = tuple(np.array(v, float) for v in numbers)
    equal = np.arange(len(b)) < equalities
    absent = ~equal & (b == np.inf)
    a, b = np.where(absent[:, None], 0, a), np.where(absent, 0, b)
    ordered = (lower <= upper) & (lower < np.inf) & (upper > -np.inf)
    if not (np.isfinite(a).all() and np.isfinite(b).all() and ordered.all()):
        raise _host.Unusable("The polytope is empty.")
    names = [f"A_eq[{i}]" if equal[i] else f"A_ub[{i - equalities}]" for i in range(len(b))]

    declared = _host.scaled(a, b, equal, lower, upper, eps)
    system, x = _hull.find(declared, eps, names)
    low, high, diameter = _extent.measure(system)
    x, reach, repair = _extent.center(system, x, low, high)

    origin, units = system.origin, system.units
    fixed = system.lower == system.upper
    value = np.where(system.lower == declared.lower, lower, upper)
    center = np.where(fixed, value, origin + units * x)
    rounding = 8 * _host.EPS * (abs(a) @ abs(center) + abs(b) + abs(a).max(1) * abs(center).max())
    rounding *= eps / _host.EPS * (1 + len(center) ** 0.5 / 8)
    inside = np.where(system.equal, abs(a @ center - b) <= rounding, a @ center < b)
    if not (inside.all() and np.all(fixed | ((lower < center) & (center < upper)))):
        raise _extent.too_thin()
    # A side that touched the set would be one more constraint at a vertex.
    low, high = (origin + units * (side + (side - x) / 16) for side in (low, high))
    return Survey(
        center=center,
        tight=system.equal.astype(float),
        low=np.where(fixed, value, np.fmax(low, lower)),
        high=np.where(fixed, value, np.fmin(high, upper)),
        reach=units * reach[: len(x)],
        row_reach=system.row_units * reach[len(x) :],
        repair=units[:, None] * repair / system.row_units[None],
        diameter=np.array(diameter),
        numbers=numbers,
    )
