"""A polytope in NumPy, in units that suit the tolerances of a linear programming solver."""

from typing import Any, NamedTuple

import numpy as np

EPS = float(np.finfo(float).eps)
_SWEEPS = 6
_OPTIONS: Any = {
    "presolve": False,
    "primal_feasibility_tolerance": 1e-10,
    "dual_feasibility_tolerance": 1e-10,
}


class Unusable(ValueError):
    """The set is empty, or too thin to compute with."""


class System(NamedTuple):
    """As `Rows`. The user's point is ``origin + units * x``, and each row has ``row_units``."""

    a: np.ndarray
    b: np.ndarray
    equal: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    origin: np.ndarray
    units: np.ndarray
    row_units: np.ndarray

    def sizes(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The sizes of each row and each entry in the user's numbers, on which rounding depends."""
        entries = abs(self.origin / self.units) + abs(x)
        return abs(self.a) @ entries + abs(self.b), entries

    def independent(self) -> np.ndarray:
        """The indices of equalities that imply all the others, if those are consistent."""
        from scipy.linalg import qr

        rows = np.flatnonzero(self.equal)
        matrix = self.a[rows][:, self.lower < self.upper]
        if not matrix.size:
            return rows[:0]
        triangle, order = qr((matrix / row_sizes(matrix)[:, None]).T, mode="r", pivoting=True)
        rank = np.sum(abs(np.diagonal(triangle)) > 64 * EPS * max(matrix.shape) ** 0.5)
        return rows[np.sort(order[:rank])]


def row_sizes(a: np.ndarray) -> np.ndarray:
    """A power of two near the largest entry of each row."""
    return np.ldexp(1.0, np.frexp(abs(a).max(1, initial=0))[1])


def scaled(
    a: np.ndarray,
    b: np.ndarray,
    equal: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    eps: float,
) -> System:
    """The system in which an entry ranges over about 1, however small it is bound to be."""
    rows = row_sizes(a)
    a, b = a / rows[:, None], b / rows
    low, high = implied_bounds(a, b, equal, lower, upper)
    width, origin = high - low, np.clip(0, lower, upper)
    finite = width[(width > 0) & (width < np.inf)]
    modest = min(np.median(finite), 1) if finite.size else 0
    unit = max(abs(b - a @ origin)[equal | (b < a @ origin)].max(initial=0), modest)
    unit = unit or abs(b).max(initial=0) or abs(origin).max() or 1.0
    # A width that is all rounding says that the entry is fixed, and nothing of its scale.
    wide = width > 1024 * eps * np.fmax(abs(low), abs(high))
    units = np.ldexp(1.0, np.frexp(np.where(wide, np.fmin(width, unit), unit))[1])
    shrunk = row_sizes(a * (units * (lower < upper))[None])
    low, high = ((bound - origin) / units for bound in (lower, upper))
    a, b = a * (units * (lower < upper))[None] / shrunk[:, None], (b - a @ origin) / shrunk
    return System(a, b, equal, low, high, origin, units, rows * shrunk)


def implied_bounds(
    a: np.ndarray, b: np.ndarray, equal: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A box around the set, from what each row leaves to an entry when the others take least."""
    a, b = np.vstack([a, -a[equal]]), np.append(b, -b[equal])
    for _ in range(_SWEEPS):
        least = np.where(a == 0, 0, a * np.where(a > 0, lower, upper))
        others, size = (_sum_of_others(terms) for terms in (least, abs(least)))
        reach = (b[:, None] - others + 8 * EPS * (size + abs(b)[:, None])) / a
        upper = np.fmin(upper, np.fmin.reduce(np.where(a > 0, reach, np.inf)))
        lower = np.fmax(lower, np.fmax.reduce(np.where(a < 0, reach, -np.inf)))
    return lower, upper


def _sum_of_others(terms: np.ndarray) -> np.ndarray:
    """For each entry, the sum of the rest of its row, with no subtraction."""
    padded = np.pad(terms, ((0, 0), (1, 1)))
    return np.cumsum(padded, 1)[:, :-2] + np.cumsum(padded[:, ::-1], 1)[:, ::-1][:, 2:]


def minimize(cost: np.ndarray, **constraints: Any) -> Any:
    """SciPy's result, by HiGHS. Its ``status`` is 0 if it found a minimum."""
    from scipy.optimize import linprog  # Slow to import, and most programs have no use for it.

    result = linprog(cost, **constraints, method="highs-ds", options=_OPTIONS)
    return result if result.status in (0, 3) else linprog(cost, **constraints, method="highs")
