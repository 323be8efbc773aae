"""Batched NumPy: a Python loop over steps, on arrays with a column for each trial."""

from collections.abc import Callable

import numpy as np

from contenders.workloads import BETA, LEVEL, UPPER, Contender, K, Workload

_K = K[:, None]
_LOWER = np.array([[0.0], [-1.0]])


def sample(work: Workload, seed: int, trials: int) -> np.ndarray:
    """Uniform starts, a row for each trial."""
    rng = np.random.default_rng(seed)
    if work.name == "ellipse":
        area, turn = rng.random((2, trials))
        disc = np.sqrt(area) * np.stack([f(2 * np.pi * turn) for f in (np.cos, np.sin)])
        return (disc * np.sqrt(LEVEL / _K)).T
    if work.name == "renegar":
        return rng.uniform(_LOWER, 1, (2, trials)).T
    if work.name == "entropy":
        return UPPER * rng.random((trials, work.size))
    draws = rng.standard_exponential((trials, work.size))
    return draws / draws.sum(1, keepdims=True)


def counting(work: Workload, run: Callable[[np.ndarray], np.ndarray]) -> Contender:
    return Contender(lambda seed, n: int(np.sum(run(sample(work, seed, n)) <= work.goal)), run)


def _dome(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    root = np.sqrt(LEVEL - K @ (x * x))
    return -root, _K * x / root


def _project_ellipse(y: np.ndarray) -> np.ndarray:
    outside = K @ (y * y) > LEVEL
    far, t = y[:, outside], 0.0
    for _ in range(5):
        inverse = 1 / (1 + t * _K)
        terms = _K / LEVEL * (far * inverse) ** 2
        square = terms.sum(0)
        t = t + (np.sqrt(square) - 1) * square / (K @ (terms * inverse))
    y[:, outside] = far / (1 + t * _K)
    return y


def _renegar(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    slope = x[1] / x[0]
    return x[0] + x[1] * slope, np.stack([1 - slope * slope, 2 * slope])


def _entropy(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    log = np.log(x)
    return np.einsum("it,it->t", x, log), np.add(log, 1, out=log)


def _project_simplex(y: np.ndarray) -> np.ndarray:
    sums = np.cumsum(np.sort(y, axis=0)[::-1], axis=0)
    threshold = ((sums - 1) / np.arange(1, len(y) + 1)[:, None]).max(0)
    return np.maximum(y - threshold, 0)


def batched(work: Workload) -> Contender:
    def likelihood(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        matrix, weights = map(np.asarray, work.problem.args)
        mean = matrix @ x
        return -weights @ np.log(mean), matrix.T @ (-weights[:, None] / mean)

    oracle, project = {
        "ellipse": (_dome, _project_ellipse),
        "renegar": (_renegar, lambda y: np.clip(y, _LOWER, 1, out=y)),
        "entropy": (_entropy, lambda y: np.clip(y, 0, UPPER, out=y)),
        "flu": (likelihood, _project_simplex),
    }[work.name]

    @np.errstate(all="ignore")
    def run(x0: np.ndarray) -> np.ndarray:
        x, largest, best, alive = np.array(x0.T, order="C"), 0.0, np.inf, True
        for s in range(1, work.steps + 1):
            value, grad = oracle(x)
            norm = np.sqrt(np.einsum("it,it->t", grad, grad))
            alive &= np.isfinite(value + norm)
            largest, best = np.maximum(largest, norm), np.minimum(best, value)
            grad *= -work.problem.radius / np.sqrt(s) / largest
            z = project(np.add(grad, x, out=grad))
            z -= x
            z *= BETA
            x += z
        return np.where(alive, np.minimum(best, oracle(x)[0]), np.inf)

    return counting(work, run)
