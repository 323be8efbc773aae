"""Draws a form of objective, solves it on many data sets, and judges each answer by its twin.

With ``u = x / size``, a form is ``scale`` times

    c . u  +  w0 f0(r0)  +  w1 f1(r1)  +  max(w2 f2(r2), w3 f3(r3)),  where  rk = Ak u - bk.

On a set with no negative entry, ``f0`` is a barrier and ``r0`` is ``u``. The twin has size and
scale 1. The judge is the objective, in NumPy, at a feasible point next to the twin's solution. That
is at least the optimum, however inexact CVXPY's solver is.
"""

import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import sgm_jax as sgm
from generated.atoms import ATOMS, BARRIERS
from generated.regions import REGIONS, N
from sgm_jax import Status

METHODS = {
    "auto": sgm.methods.auto(),
    "bundle": sgm.methods.bundle(),
    "normalized": sgm.methods.normalized(),
    "lipschitz_free": sgm.methods.lipschitz_free(),
    "projected": sgm.methods.normalized(beta=1.0),
}
ADAPTIVE = ("auto", "bundle")  # These step back from a failure, so they must survive.
_ROWS, _TERMS, _STEPS = 5, 4, 400
_SIZES = 2.0 ** np.array([0, -27, 27, -10, 10])  # From 7e-9 to 1e8, and exact in both dtypes.


class Outcome(NamedTuple):
    status: Status
    fault: str | None
    error: float  # Of the point, and the gap, as shares of the scale.
    gap: float


class Form:
    """One compiled program and one twin. Consecutive seeds go through all the spellings."""

    def __init__(self, seed: int, region: str, dtype: type, method: str) -> None:
        self.rng = np.random.default_rng(seed)
        self.region, self.dtype, self.method = REGIONS[region], dtype, method
        self.chosen = [_spelling(ATOMS, _TERMS * seed + k) for k in range(_TERMS)]
        if self.region.nonnegative:
            self.chosen[0] = _spelling(BARRIERS, seed)
        atoms = ", ".join(name for name, _, _ in self.chosen)
        self.name = f"{seed}: {region}, {np.dtype(dtype)}, {method}; {atoms}"

        self.u, self.r = cp.Variable(N), [cp.Variable(_ROWS) for _ in range(_TERMS)]
        self.data = {"c": cp.Parameter(N), "w": cp.Parameter(_TERMS, nonneg=True)}
        self.data |= {"a": cp.Parameter((_TERMS * _ROWS, N)), "b": cp.Parameter(_TERMS * _ROWS)}
        inputs = [self.u if self.region.nonnegative else self.r[0], *self.r[1:]]
        f = [self.data["w"][k] * self.chosen[k][1](inputs[k]) for k in range(_TERMS)]
        self.objective = self.data["c"] @ self.u + f[0] + f[1] + cp.maximum(f[2], f[3])
        self.constraints = self.region.constraints(self.u)
        link = cp.hstack(self.r) == self.data["a"] @ self.u - self.data["b"]
        self.twin = cp.Problem(cp.Minimize(self.objective), [*self.constraints, link])

    def fun(self, x: Any, args: dict[str, Array]) -> Array:
        u = jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(x)]) / args["size"]
        inputs = list((args["a"] @ u - args["b"]).reshape(_TERMS, _ROWS))
        if self.region.nonnegative:
            inputs[0] = u
        f = [args["w"][k] * self.chosen[k][2](inputs[k]) for k in range(_TERMS)]
        return args["scale"] * (args["c"] @ u + f[0] + f[1] + jnp.maximum(f[2], f[3]))

    def draw(self) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """A start and data. Small integers and repeated rows make ties, at the start and later."""
        rng, region, rows = self.rng, self.region, _TERMS * _ROWS
        share = rng.choice([0, 0, 0, 1, 0.5, rng.uniform()])
        start = region.middle + share * (region.corner - region.middle)
        a = [
            rng.normal(size=(rows, N)) * rng.choice([1, 1, 8]),
            rng.integers(-2, 3, (rows, N)),
            np.resize(np.eye(N), (rows, N)) * rng.choice([-1, 1]),
            np.resize(rng.integers(-1, 2, (3, N)), (rows, N)),
        ][rng.integers(4)]
        offset = [0, 0, rng.integers(-1, 2, rows), rng.normal(size=rows)][rng.integers(4)]
        data = {
            "a": a,
            "b": a @ (start if rng.uniform() < 0.7 else region.middle) + offset,
            "c": [np.zeros(N), np.ones(N), rng.normal(size=N)][rng.integers(3)],
            "w": rng.choice([0, 0.125, 1, 1, 3], _TERMS),
            "scale": 10.0 ** rng.integers(-8, 9),
        }
        return start, {name: np.asarray(v, self.dtype) for name, v in data.items()}

    def run(self, batches: int, trials: int) -> Iterator[Outcome]:
        """So many batches of so many trials. Each batch has a set of another size."""
        for size in np.resize(_SIZES if self.region.resizes else 1.0, batches).tolist():
            starts, drawn = zip(*(self.draw() for _ in range(trials)), strict=True)
            x0 = self.region.shape((size * np.array(starts)).astype(self.dtype))
            args = {name: np.stack([data[name] for data in drawn]) for name in drawn[0]}
            first, shared = jax.tree.map(lambda v: v[0], x0), {"size": self.dtype(size)}
            problem = sgm.Problem(self.fun, self.region.make(size), first, args=drawn[0] | shared)
            # One tol for all scales: some trials stop at once, some on the way and some never.
            options = {"steps": _STEPS, "tol": 1e-9 if self.dtype is np.float64 else 1e-6}
            result = sgm.solve_batch(problem, METHODS[self.method], x0=x0, args=args, **options)
            points = _vectors(result.x) / size
            solutions = np.array([self.solve_twin(data) for data in drawn])
            feasible = self.project(np.stack([solutions, points], 1))
            reported = np.array([result.status, result.value, result.gap], float).T
            yield from map(self.judge, drawn, points, feasible, reported)

    def solve_twin(self, data: dict[str, np.ndarray]) -> np.ndarray:
        self.load(data)
        with warnings.catch_warnings(action="ignore"):  # An inexact solution is good enough.
            try:
                self.twin.solve(cp.CLARABEL)
            except cp.SolverError:
                self.twin.solve(cp.SCS)
        return self.u.value

    def project(self, points: np.ndarray) -> np.ndarray:
        """Into the set of size 1, in float64. `judge` checks the result against the twin."""
        rows = self.region.shape(points.reshape(-1, N))
        return _vectors(_project(self.region.make(1.0), rows)).reshape(points.shape)

    def load(self, data: dict[str, np.ndarray]) -> None:
        for name, parameter in self.data.items():
            parameter.save_value(data[name].astype(float))

    def evaluate(self, u: np.ndarray) -> tuple[float, float]:
        """The objective and the violation of the constraints, for the data that are loaded."""
        self.u.save_value(u)
        residuals = (self.data["a"].value @ u - self.data["b"].value).reshape(_TERMS, _ROWS)
        for variable, r in zip(self.r, residuals, strict=True):
            variable.save_value(r)
        with np.errstate(all="ignore"):
            return self.objective.value, max(np.max(c.violation()) for c in self.constraints)

    def judge(self, data: Any, point: np.ndarray, feasible: np.ndarray, reported: Any) -> Outcome:
        self.load(data)
        status, (value, gap) = Status(int(reported[0])), reported[1:] / float(data["scale"])
        (theirs, ours), violations = zip(*map(self.evaluate, feasible), strict=True)
        assert max(violations) <= 1e-13
        optimum, epsilon = min(theirs, ours), float(np.finfo(self.dtype).eps)
        # This covers the judge's own rounding, and that of the one subtraction that made the gap.
        slack = 1e-12 * (1 + abs(optimum)) + epsilon * gap
        faults = {
            "infeasible": self.evaluate(point)[1] > 16 * epsilon,
            "false certificate": gap < np.inf and value - gap > optimum + slack,
            "false alarm": status == Status.NOT_CONVEX,
            "auto failed": self.method in ADAPTIVE and status > Status.NOT_CONVEX,
        }
        fault = next((name for name, found in faults.items() if found), None)
        return Outcome(status, fault, ours - optimum, gap)


_project = jax.jit(jax.vmap(lambda domain, y: domain.project(y), (None, 0)))


def _vectors(points: Any) -> np.ndarray:
    leaves = [np.asarray(leaf, float) for leaf in jax.tree.leaves(points)]
    return np.concatenate([leaf.reshape(len(leaf), -1) for leaf in leaves], 1)


def _spelling(atoms: dict[str, Any], index: int) -> tuple[str, Any, Any]:
    """The name, the twin and the function of the spelling with that index, in a shuffled cycle."""
    every = [
        (f"{name} {i}", atom.twin, spelling)
        for name, atom in atoms.items()
        for i, spelling in enumerate(atom.spellings)
    ]
    cycle, place = divmod(index, len(every))
    return every[np.random.default_rng(cycle).permutation(len(every))[place]]
