"""How far a polytope reaches, and where its middle is."""

import numpy as np

from sgm_jax.sets._polytope._host import System, Unusable, implied_bounds, minimize, row_sizes

_MARGIN = 1e-7  # Far more than the solver's tolerances.
_OPEN = 1e9  # A range of so many units is no guide to the middle.
_NEWTON_STEPS = 80


def measure(system: System) -> tuple[np.ndarray, np.ndarray, float]:
    """A box around the set, which is finite if the set is bounded, and a bound on the diameter."""
    a, b, equal, lower, upper = system[:5]
    low, high = implied_bounds(a, b, equal, lower, upper)
    low, high = np.where(lower < upper, [np.fmin(low, high), np.fmax(low, high)], lower)
    kept = system.independent()
    rows = {"A_eq": a[kept], "b_eq": b[kept], "A_ub": a[~equal], "b_ub": b[~equal]}

    def most(direction: np.ndarray) -> float:
        result = minimize(-direction, **rows, bounds=np.column_stack([lower, upper]))
        return -result.fun + _MARGIN * (1 + abs(result.fun)) if result.status == 0 else np.inf

    # Each entry with no bound on either side needs a row of its own to be bounded at all.
    loose = np.flatnonzero(np.isinf(low) & np.isinf(high))
    for j in loose if len(loose) <= len(b) else ():
        high[j] = most(np.eye(1, len(low), int(j))[0])
        if high[j] == np.inf:
            break
    if np.any(np.isinf(low) & np.isinf(high)):
        return low, high, np.inf

    # The distances from one corner of the box have a greatest sum, which bounds each of them.
    weights = system.units / system.units.max()
    sign, corner = np.where(low > -np.inf, [np.ones_like(low), low], [-np.ones_like(low), high])
    budget = max(most(sign * weights) - (sign * weights) @ corner, 0)
    low = np.fmax(low, corner - budget / weights)
    high = np.fmin(high, corner + budget / weights)
    if budget == np.inf:
        return low, high, np.inf
    width = weights * (high - low)
    longest = width.max() or 1.0
    diameter = longest * min(np.linalg.norm(width / longest), np.sqrt(2 * budget / longest))
    return low, high, diameter * system.units.max()


def center(
    system: System, x: np.ndarray, low: np.ndarray, high: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The analytic center, by Newton's method from the interior point ``x``.

    It maximizes the product of the slacks. A spring holds each entry that has no bound or no end.

    Returns:
        The center; how far each entry and each row's slack can move from there; and the matrix
        that turns an excess of the rows into the least such move that removes it.
    """
    a, b, equal, lower, upper = system[:5]
    size, none = len(x), np.zeros_like(b)
    endless = high - low > _OPEN
    unheld = (lower < -_OPEN) & (upper > _OPEN)
    spring = np.append(np.where(endless, 1, np.where(unheld, (high - low) ** -2, 0)), none)
    anchor = np.append(np.where(endless, np.clip(0, low, high), low / 2 + high / 2), none)

    matrix = np.hstack([a, np.eye(len(b))])
    v = np.append(x, np.where(equal, 0, b - a @ x))
    lower, upper = np.append(lower, none), np.append(upper, np.where(equal, 0, np.inf))
    moves = lower < upper
    for _ in range(_NEWTON_STEPS):
        below, above = (np.where(moves, room, np.inf) for room in (v - lower, upper - v))
        if not min(below.min(), above.min()) > 0:
            raise too_thin()
        reach = np.where(moves, (below**-2 + above**-2 + spring) ** -0.5, 0)
        rows = row_sizes(matrix * reach)
        inverse = np.linalg.pinv(matrix * reach / rows[:, None], rtol=1e-13) / rows
        slope = reach * (1 / above - 1 / below + spring * (v - anchor))
        step = inverse @ (b - matrix @ v + matrix @ (reach * slope)) - slope
        crossing = np.max(np.where(step < 0, below, above) ** -1 * abs(reach * step))
        v = v + min(1, 0.7 / crossing) * reach * step
        if abs(step).max() < 1e-9:
            break
    repair = (reach[:, None] * inverse)[:size]
    x = v[:size] - repair @ (matrix @ v - b)
    return x, reach, repair


def too_thin() -> Unusable:
    return Unusable(
        "The polytope is too thin to find a point inside it. Write inequalities that are all but "
        "tight as equalities, or rescale the unknowns to similar sizes."
    )
