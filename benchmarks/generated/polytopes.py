"""Random polytopes of awkward kinds, as arguments of `Polytope`, and SciPy's answers on them.

For one size, all kinds have the same shapes, so they share every compiled program.
"""

import numpy as np
from scipy.optimize import linprog

TRANSPORTS = ("transport", "assignment", "empty marginal", "tiny marginal")
UNBOUNDED = ("open", "cone")
KINDS = (
    *("dense", "degenerate", "scaled rows", "scaled columns", "redundant", "implicit", "thin"),
    *("free", "fixed", "moments", *TRANSPORTS, *UNBOUNDED),
)


def marginals(rows: int, columns: int) -> np.ndarray:
    """The matrix that gives the row sums and then the column sums of a raveled plan."""
    return np.vstack([np.repeat(np.eye(rows), columns, 1), np.tile(np.eye(columns), rows)])


def draw(kind: str, rng: np.random.Generator, size: int = 24, eq: int = 10, ub: int = 6) -> dict:
    """A polytope that holds the point ``x`` below, with ``eq`` equalities and ``ub`` other rows."""
    a_eq, a_ub = rng.normal(size=(eq, size)), rng.normal(size=(ub, size))
    x, slack = rng.uniform(0.1, 0.9, size), rng.uniform(0.05, 1, ub)
    lower, upper, half = np.zeros(size), np.ones(size), eq // 2
    if kind == "degenerate":
        a_eq, a_ub = np.sign(a_eq) * (abs(a_eq) > 1), 1.0 * (a_ub > 0)
        x, slack = (2 * x).round() / 2, slack.round()
    elif kind == "scaled rows":
        scales = 10 ** rng.uniform(-12, 12, (eq + ub, 1))
        a_eq, a_ub, slack = a_eq * scales[:eq], a_ub * scales[eq:], slack * scales[eq:, 0]
    elif kind == "scaled columns":
        upper = 10 ** rng.uniform(-2, 2, size)
        a_eq, a_ub, x = a_eq / upper, a_ub / upper, x * upper
    elif kind == "redundant":
        a_eq[half:] = rng.normal(size=(eq - half, half)) @ a_eq[:half]
        a_ub[1:4], slack[1:3] = [3 * a_ub[0], a_eq[0], 0 * x], [3 * slack[0], 0]
    elif kind == "implicit":  # Two rows meet, three entries are held at 0, and two at 1.
        a_eq[0], a_ub[1], a_ub[2] = np.arange(size) < 3, -a_ub[0], 0
        a_ub[2, 3:5], x[:5], slack[:3] = -1, [0, 0, 0, 1, 1], 0
    elif kind == "thin":
        a_ub[1], slack[:2] = -a_ub[0], 1e-3
    elif kind == "free":
        lower[:half], upper[: half + 3] = -np.inf, np.inf
    elif kind == "fixed":
        lower[:4] = upper[:4] = x[:4]
    elif kind == "moments":
        a_eq = np.linspace(0, 10, size) ** np.arange(eq).clip(0, 4)[:, None]
        x, upper[:] = rng.dirichlet(np.ones(size)), np.inf
    elif kind in TRANSPORTS:
        rows = max(k for k in range(1, half + 1) if size % k == 0 and k + size // k <= eq)
        p, q = (rng.dirichlet(np.ones(k)) for k in (rows, size // rows))
        if kind == "assignment":
            p[:], q[:] = 1, 1
        elif kind != "transport":
            p[0], q[1] = (0, 0) if kind == "empty marginal" else (1e-12, 1e-20)
        x, upper[:] = np.outer(p / p.sum(), q / q.sum()).ravel(), np.inf
        a_eq = np.pad(marginals(len(p), len(q)), ((0, eq - len(p) - len(q)), (0, 0)))
    elif kind == "open":
        a_eq[half:], lower[:3], upper[:] = 0, -np.inf, np.inf
    elif kind == "cone":
        a_eq[3:], x[:], slack[:], upper[:] = 0, 0, 0, np.inf
    rows = {"A_eq": a_eq, "b_eq": a_eq @ x, "A_ub": a_ub, "b_ub": a_ub @ x + slack}
    return rows | {"lower": lower, "upper": upper}


def normalized(numbers: dict) -> dict:
    """The same set, with rows whose largest entry is 1. Other solvers have absolute tolerances."""
    rows = {}
    for kind in ("eq", "ub"):
        top = abs(numbers[f"A_{kind}"]).max(1)
        top[top == 0] = 1
        rows[f"A_{kind}"] = numbers[f"A_{kind}"] / top[:, None]
        rows[f"b_{kind}"] = numbers[f"b_{kind}"] / top
    return numbers | rows


def violation(numbers: dict, x: np.ndarray) -> float:
    n = normalized(numbers)
    rows = abs(n["A_eq"] @ x - n["b_eq"]), n["A_ub"] @ x - n["b_ub"]
    return np.concatenate([*rows, n["lower"] - x, x - n["upper"]]).max()


def lowest(numbers: dict, g: np.ndarray) -> float:
    """The least of ``g . x``, by HiGHS."""
    rows, top = normalized(numbers), abs(g).max() or 1
    bounds = np.column_stack([rows.pop("lower"), rows.pop("upper")])
    options = {f"{side}_feasibility_tolerance": 1e-10 for side in ("primal", "dual")}
    result = linprog(g / top, **rows, bounds=bounds, options=options | {"presolve": False})
    assert result.status in (0, 3), result.message
    return top * result.fun if result.status == 0 else -np.inf
