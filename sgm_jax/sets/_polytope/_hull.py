"""The affine hull of a polytope: the inequalities and bounds that hold with equality all over it.

A linear program finds the point whose least slack is greatest. If that is positive, the point is in
the relative interior, and if it is negative, the set is empty. If it is zero, each constraint with
a positive multiplier is tight everywhere. Those become equalities, and the search starts again.
"""

import numpy as np

from sgm_jax.sets._polytope._host import EPS, System, Unusable, minimize

_ROUNDINGS = 4  # A slack of so many is none.
_BEYOND = 1e15  # A bound so many units away is never the nearest.
_SOLVER_ERROR = 32 * EPS


def find(system: System, eps: float, names: list[str]) -> tuple[System, np.ndarray]:
    """The system with its implicit equalities spelled out, and a point of its relative interior.

    ``eps`` is the precision of the numbers, and ``names`` are those of the rows.
    """
    while True:
        x, depth, on_rows, on_lower, on_upper = _deepest(system)
        rows, entries = system.sizes(x)
        doubt = _ROUNDINGS * eps * (abs(on_rows) @ rows + (on_lower + on_upper) @ entries)
        doubt += _SOLVER_ERROR
        if depth > doubt:
            _check_redundant(system, x, eps, names)
            return system, x
        least = 1e-7 * max(v.max(initial=0) for v in (on_rows[~system.equal], on_lower, on_upper))
        if depth < -doubt:
            culprits = [names[i] for i in np.flatnonzero(abs(on_rows) > least)]
            bounds = ["the bounds"] if max(on_lower.max(), on_upper.max()) > least else []
            raise Unusable(
                f"The polytope is empty: no point meets {_listed(culprits, bounds)} at once. "
                "Loosen one of them" + (", and note that lower is 0 by default." if bounds else ".")
            )
        at_lower = on_lower > least
        at_upper = (on_upper > least) & ~at_lower
        system = system._replace(
            equal=system.equal | (on_rows > least),
            lower=np.where(at_upper, system.upper, system.lower),
            upper=np.where(at_lower, system.lower, system.upper),
        )


def _deepest(system: System) -> tuple[np.ndarray, float, np.ndarray, np.ndarray, np.ndarray]:
    """The point, its least slack up to 1, and the multipliers of the rows and of both bounds."""
    from scipy import sparse

    a, b, equal, lower, upper = system[:5]
    moves, kept = lower < upper, system.independent()
    floors, ceilings = moves & (lower > -_BEYOND), moves & (upper < _BEYOND)
    rows = ~equal & (b < _BEYOND)
    eye = sparse.eye_array(len(lower), format="csr")
    sides = sparse.vstack([sparse.csr_array(a[rows]), -eye[floors], eye[ceilings]])
    result = minimize(
        np.append(np.zeros_like(lower), -1),
        A_ub=sparse.hstack([sides, sparse.csr_array(np.ones((sides.shape[0], 1)))]),
        b_ub=np.concatenate([b[rows], -lower[floors], upper[ceilings]]),
        A_eq=np.pad(a[kept], ((0, 0), (0, 1))),
        b_eq=b[kept],
        bounds=[*np.where(moves[:, None], [-np.inf, np.inf], lower[:, None]), (-np.inf, 1)],
    )
    if result.status != 0:
        raise Unusable(
            "The rows of the polytope are too close to dependent to find a point in it. Drop "
            "rows that nearly repeat others, or rescale the unknowns."
        )
    on_rows, on_lower, on_upper = np.zeros_like(b), np.zeros_like(lower), np.zeros_like(lower)
    ends = np.cumsum([rows.sum(), floors.sum()])
    on_rows[rows], on_lower[floors], on_upper[ceilings] = np.split(-result.ineqlin.marginals, ends)
    on_rows[kept] = -result.eqlin.marginals
    x, depth = result.x[:-1], result.x[-1]
    if abs(depth) < 1e-6:
        # The multipliers' mean of the slacks is the same number, without the solver's error.
        depth = on_rows @ (b - a @ x) + on_lower[floors] @ (x - lower)[floors]
        depth += on_upper[ceilings] @ (upper - x)[ceilings]
    return x, depth, on_rows, on_lower, on_upper


def _check_redundant(system: System, x: np.ndarray, eps: float, names: list[str]) -> None:
    """Refuse equalities that follow from the others on the left, but not on the right."""
    kept, moves = system.independent(), system.lower < system.upper
    others = np.setdiff1d(np.flatnonzero(system.equal), kept)
    a, excess, sizes = system.a[:, moves], system.a @ x - system.b, system.sizes(x)[0]
    mixes = np.linalg.lstsq(a[kept].T, a[others].T)[0].T
    misfits = abs(excess[others] - mixes @ excess[kept])
    doubts = 2 * _ROUNDINGS * eps * (sizes[others] + abs(mixes) @ sizes[kept]) + _SOLVER_ERROR
    for row, mix, misfit, doubt in zip(others, mixes, misfits, doubts, strict=True):
        if misfit > doubt:
            culprits = [names[i] for i in sorted([row, *kept[abs(mix) > 1e-7]])]
            raise Unusable(
                f"The polytope is empty: no point meets {_listed(culprits, [])}. The right-hand "
                f"side of {names[row]} is off by {misfit * system.row_units[row]:.3g}. If that is "
                "the rounding of your data, drop this row, which the others make redundant."
            )


def _listed(rows: list[str], more: list[str]) -> str:
    names = [*rows[:6], f"{len(rows) - 6} more rows"] if len(rows) > 7 else rows
    *first, last = names + more
    return f"{', '.join(first)} and {last}" if first else last
