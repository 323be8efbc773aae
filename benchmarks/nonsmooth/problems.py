"""Standard and applied problems with kinks, each with its twin in CVXPY.

The named ones are from Luksan and Vlcek (2000) and from Haarala, Miettinen and Makela (2004).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
from scipy import linalg, stats
from sklearn import datasets

import sgm_jax as sgm
from sgm_jax import sets


class Case(NamedTuple):
    fun: Callable[[Any], Any]
    twin: Callable[[Any], Any]  # The same function of a CVXPY variable.
    x0: np.ndarray
    region: str = "box"  # Or "simplex", "ball" or "spectraplex".
    bounds: tuple[float, float] = (-7.0, 10.0)  # A ball's radius is the second.

    def problem(self, spread: float = 1.0) -> sgm.Problem:
        """With units for the unknowns that range from ``1 / spread`` to ``spread``."""
        size = self.x0.size
        units = np.random.default_rng(0).permutation(np.geomspace(1 / spread, spread, size))
        units, (low, high) = units.reshape(self.x0.shape), self.bounds
        domain: Any = {
            "box": lambda: sets.Box(low * units, high * units),
            "simplex": lambda: (
                sets.BoxSection(0, None, 1 / units) if spread > 1 else sets.Simplex()
            ),
            "ball": lambda: sets.Ellipsoid(units**-2, high**2) if spread > 1 else sets.Ball(high),
            "spectraplex": sets.Spectraplex,
        }[self.region]()
        return sgm.Problem(lambda x, u: self.fun(x / u), domain, self.x0 * units, args=units)

    def model(self) -> cp.Problem:
        x = cp.Variable(self.x0.shape, symmetric=self.region == "spectraplex")
        constraints = {
            "box": lambda: [x >= self.bounds[0], x <= self.bounds[1]],
            "simplex": lambda: [x >= 0, cp.sum(x) == 1],
            "ball": lambda: [cp.norm(x) <= self.bounds[1]],
            "spectraplex": lambda: [x >> 0, cp.trace(x) == 1],
        }[self.region]()
        return cp.Problem(cp.Minimize(self.twin(x)), constraints)


def _both(f: Callable[[Any, Any], Any], x0: Any, **where: Any) -> Case:
    """For a function that reads the same in ``jax.numpy`` and in CVXPY."""
    return Case(lambda x: f(jnp, x), lambda x: f(cp, x), np.asarray(x0, float), **where)


def _largest(xp: Any, *pieces: Any) -> Any:
    return xp.max(xp.hstack(list(pieces)))


def _alternating(n: int) -> np.ndarray:
    i = np.arange(1.0, n + 1)
    return np.where(i <= n / 2, i, -i)


def _uniform(n: int) -> dict[str, Any]:
    return {"x0": np.full(n, 1 / n), "region": "simplex"}


def _cb2(xp: Any, x: Any) -> Any:
    a, b = x[0], x[1]
    return _largest(xp, a**2 + b**4, (2 - a) ** 2 + (2 - b) ** 2, 2 * xp.exp(b - a))


def _dem(xp: Any, x: Any) -> Any:
    a, b = x[0], x[1]
    return _largest(xp, 5 * a + b, -5 * a + b, a**2 + b**2 + 4 * b)


def _maxquad(_: np.random.Generator) -> Case:
    k, i, j = np.ogrid[1:6, 1:11, 1:11]
    a = np.triu(np.exp(i / j) * np.cos(i * j) * np.sin(k), 1)
    a = a + a.swapaxes(1, 2)
    a = a + np.eye(10) * (i / 10 * abs(np.sin(k)) + abs(a).sum(2, keepdims=True))
    b = (np.exp(i / k) * np.sin(i * k))[..., 0]
    return Case(
        lambda x: jnp.max((a @ x - b) @ x),
        lambda x: _largest(cp, *(cp.quad_form(x, q) - c @ x for q, c in zip(a, b, strict=True))),
        np.ones(10),
    )


def _maxq(n: int) -> Case:
    return _both(lambda xp, x: xp.max(x**2), _alternating(n), bounds=(-1.5 * n, 2.0 * n))


def _hilbert(n: int, norm: str) -> Case:
    matrix = linalg.hilbert(n)
    return _both(lambda xp, x: getattr(xp, norm)(xp.abs(matrix @ x)), np.ones(n))


def diabetes() -> tuple[np.ndarray, np.ndarray]:
    """scikit-learn's diabetes data, standardized, with a column for the intercept."""
    a, y = map(stats.zscore, datasets.load_diabetes(return_X_y=True))
    return np.column_stack([a, np.ones(len(a))]), y


def _deviations(a: np.ndarray, y: np.ndarray, **where: Any) -> Case:
    return _both(lambda xp, x: xp.sum(xp.abs(a @ x - y)) / len(y), np.zeros(a.shape[1]), **where)


def _deviations_in_ball(rng: np.random.Generator) -> Case:
    a = rng.normal(size=(100, 20))
    return _deviations(
        a, a @ rng.normal(size=20) + rng.normal(size=100), region="ball", bounds=(0, 3)
    )


def _chebyshev(rng: np.random.Generator) -> Case:
    a, y = rng.normal(size=(300, 30)), rng.normal(size=300)
    return _both(lambda xp, x: xp.max(xp.abs(a @ x - y)), np.zeros(30))


def _game(rng: np.random.Generator) -> Case:
    a = rng.uniform(size=(100, 100))
    return _both(lambda xp, x: xp.max(a @ x), **_uniform(100))


def cvar(losses: np.ndarray) -> Case:
    """The mean of a portfolio's worst twentieth of ``losses``."""
    worst = round(len(losses) / 20)
    return Case(
        lambda x: jnp.mean(jnp.sort(losses @ x)[-worst:]),
        lambda x: cp.sum_largest(losses @ x, worst) / worst,
        **_uniform(losses.shape[1]),
    )


def _generated_cvar(rng: np.random.Generator) -> Case:
    return cvar(rng.standard_t(4, (2000, 1)) + rng.normal(size=(2000, 36)) * rng.uniform(1, 3, 36))


def _svm(rng: np.random.Generator) -> Case:
    a = rng.normal(size=(200, 20))
    a *= np.sign(a @ rng.normal(size=20) + rng.normal(size=200))[:, None]
    return _both(
        lambda xp, x: xp.sum(xp.maximum(1 - a @ x, 0)) / 200 + xp.sum(x**2) / 100, np.zeros(20)
    )


def _robust_entropy(rng: np.random.Generator) -> Case:
    a, c = rng.normal(size=(20, 50)), rng.normal(0, 3, 50)
    return Case(
        lambda x: x @ (jnp.log(x) + c) + 2 * jnp.max(a @ x),
        lambda x: c @ x - cp.sum(cp.entr(x)) + 2 * cp.max(a @ x),
        **_uniform(50),
    )


def _sum_of_norms(rng: np.random.Generator) -> Case:
    a, b = rng.normal(size=(8, 3, 15)), rng.normal(size=(8, 3))
    return Case(
        lambda x: jnp.sum(jnp.linalg.norm(a @ x - b, axis=1)),
        lambda x: sum(cp.norm(rows @ x - c) for rows, c in zip(a, b, strict=True)),
        np.zeros(15),
    )


def _symmetric(rng: np.random.Generator, count: int, n: int) -> np.ndarray:
    a = rng.normal(size=(count, n, n))
    return (a + a.swapaxes(1, 2)) / 2


def _top_eigenvalue(rng: np.random.Generator) -> Case:
    c, *a = _symmetric(rng, 11, 12)
    return Case(
        lambda x: jnp.linalg.eigvalsh(c + jnp.tensordot(x, np.array(a), 1))[-1],
        lambda x: cp.lambda_max(c + sum(x[i] * matrix for i, matrix in enumerate(a))),
        np.zeros(10),
        region="ball",
        bounds=(0, 0.25),
    )


def _matrix_game(rng: np.random.Generator) -> Case:
    a = _symmetric(rng, 30, 8).reshape(30, -1)
    return _both(lambda xp, x: xp.max(a @ x.flatten("C")), np.eye(8) / 8, region="spectraplex")


def _sparse_pca(rng: np.random.Generator) -> Case:
    c = np.cov(rng.normal(size=(10, 12)))
    return _both(
        lambda xp, x: 0.2 * xp.sum(xp.abs(x)) - xp.trace(c @ x),
        np.eye(10) / 10,
        region="spectraplex",
    )


def _lasso(rng: np.random.Generator) -> Case:
    a = rng.normal(size=(100, 200)) / 10
    y = a @ (rng.normal(size=200) * (rng.uniform(size=200) < 0.1)) + rng.normal(0, 0.05, 100)
    return _both(
        lambda xp, x: xp.sum((a @ x - y) ** 2) / 2 + 0.05 * xp.sum(xp.abs(x)), np.zeros(200)
    )


def _total_variation(rng: np.random.Generator) -> Case:
    y = np.repeat(rng.normal(size=10), 30) + rng.normal(0, 0.3, 300)
    return _both(
        lambda xp, x: xp.sum((x - y) ** 2) / 2 + xp.sum(xp.abs(x[1:] - x[:-1])), np.zeros(300)
    )


def _chained_lq(xp: Any, x: Any) -> Any:
    a, b = x[:-1], x[1:]
    return xp.sum(xp.maximum(a**2 + b**2 - 1, 0) - a - b)


Builders = dict[str, Callable[[np.random.Generator], Case]]

STANDARD: Builders = {
    "CB2": lambda _: _both(_cb2, [1, -0.1]),
    "DEM": lambda _: _both(_dem, [1, 1]),
    "Mifflin1": lambda _: _both(
        lambda xp, x: 20 * xp.maximum(xp.sum(x**2) - 1, 0) - x[0], [0.8, 0.6]
    ),
    "MAXL": lambda _: _both(lambda xp, x: xp.max(xp.abs(x)), _alternating(20), bounds=(-30, 40)),
    "MAXQUAD": _maxquad,
    "Goffin": lambda _: _both(
        lambda xp, x: 50 * xp.max(x) - xp.sum(x), np.arange(50) - 24.5, bounds=(-30, 40)
    ),
    "L1HILB": lambda _: _hilbert(50, "sum"),
    "MXHILB": lambda _: _hilbert(1000, "max"),
    "MAXQ": lambda _: _maxq(50),
    "least-deviations": lambda _: _deviations(*diabetes()),
    "Chebyshev": _chebyshev,
    "game": _game,
    "CVaR": _generated_cvar,
    "SVM": _svm,
    "robust-entropy": _robust_entropy,
    "sum-of-norms": _sum_of_norms,
    "deviations-in-ball": _deviations_in_ball,
    "top-eigenvalue": _top_eigenvalue,
    "matrix-game": _matrix_game,
    "sparse-PCA": _sparse_pca,
}
# More pieces meet at the minimum than a bundle holds.
HARD: Builders = {
    "lasso": _lasso,
    "total-variation": _total_variation,
    "chained-LQ": lambda _: _both(_chained_lq, np.full(1000, -0.5)),
    "MAXQ-1000": lambda _: _maxq(1000),
}
