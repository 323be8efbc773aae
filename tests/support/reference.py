"""The method of arXiv:2602.14139 in plain NumPy, formula by formula, with no guard of any kind.

It imports nothing from the package, so that the two can be held against each other.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Example(NamedTuple):
    f: Callable
    subgradient: Callable
    project: Callable
    radius: float
    f_star: float


def ellipse(k1, k2, r):
    k = np.array([k1, k2], float)

    def project(y):
        if k @ y**2 <= r:
            return y
        low, high = 0.0, np.sqrt(y**2 @ (1 / k) / r)  # The multiplier lies between these.
        for _ in range(100):
            middle = (low + high) / 2
            low, high = (middle, high) if k @ (y / (1 + middle * k)) ** 2 > r else (low, middle)
        return y / (1 + high * k)

    def f(x):
        return -np.sqrt(r - k @ x**2)

    return Example(f, lambda x: -k * x / f(x), project, np.sqrt(r / k.min()), -np.sqrt(r))


def renegar():
    return Example(
        lambda x: (x[0] ** 2 + x[1] ** 2) / x[0],
        lambda x: np.array([1 - x[1] ** 2 / x[0] ** 2, 2 * x[1] / x[0]]),
        lambda y: np.clip(y, [0, -1], [1, 1]),
        np.sqrt(2),
        0.0,
    )


def entropy(n, upper):
    return Example(
        lambda x: x @ np.log(x),
        lambda x: 1 + np.log(x),
        lambda y: np.clip(y, 0, upper),
        np.sqrt(n) * max(1 / np.e, upper - 1 / np.e),
        -n / np.e,
    )


def softmax(c):
    """``sum(x log x) + c . x`` on the simplex."""

    def project(y):
        thresholds = (np.cumsum(np.sort(y)[::-1]) - 1) / np.arange(1, len(y) + 1)
        return np.maximum(y - thresholds.max(), 0)

    return Example(
        lambda x: x @ (np.log(x) + c),
        lambda x: 1 + np.log(x) + c,
        project,
        np.sqrt(2),
        -np.log(np.exp(-c).sum()),
    )


# A step rule is alpha(s, t, R, norms, beta), where norms lists |g_1| ... |g_s|.


def constant(lipschitz):
    return lambda s, t, R, norms, beta: R / (lipschitz * np.sqrt(t))


def diminishing(lipschitz):
    return lambda s, t, R, norms, beta: R / (lipschitz * np.sqrt(s))


def normalized():
    return lambda s, t, R, norms, beta: R / (norms[-1] * np.sqrt(s))


def lipschitz_free(a):
    def alpha(s, t, R, norms, beta):
        G = max(norm * j ** ((1 - a) / 2) for j, norm in enumerate(norms, 1))
        return R / (G * s ** (a / 2))

    return alpha


def strongly_convex(mu):
    return lambda s, t, R, norms, beta: 2 / (mu * (s + 1)) / beta


class Run(NamedTuple):
    """``x`` and ``value`` run over s = 1 ... t + 1, and the others over s = 1 ... t."""

    x: np.ndarray
    value: np.ndarray
    norm: np.ndarray
    alpha: np.ndarray
    beta: np.ndarray

    @property
    def s(self):
        return np.arange(1.0, len(self.beta) + 1)

    def family(self, k):
        """The weights w^(k) of Theorem 3.2."""
        return 1 / self.alpha**k if k <= 0 else self.s ** (k / 2)

    def average(self, w):
        return w @ self.x[:-1] / w.sum()

    def meets_c1(self, w):
        ratio = w / (self.alpha * self.beta)
        return bool(np.all(np.diff(ratio) >= -1e-12 * ratio[1:]))

    def convex_bound(self, w, R):
        """Theorem 3.1."""
        first = R**2 * w[-1] / (2 * self.alpha[-1] * self.beta[-1])
        return (first + np.sum(w * self.alpha / 2 * self.norm**2)) / w.sum()

    def strongly_convex_bound(self, mu):
        """Theorem 4.1."""
        return 2 * self.norm.max() ** 2 / (self.beta.min() * mu * (len(self.beta) + 1))


def run(example, x1, rule, betas, t, oracle=None):
    """``t`` updates. ``betas(s)`` lists the candidates at step s, and the lowest value wins."""
    xs, norms, alphas, chosen = [np.array(x1, float)], [], [], []
    for s in range(1, t + 1):
        x = xs[-1]
        g = example.subgradient(x) if oracle is None else oracle(x, s)
        norms.append(np.linalg.norm(g))
        tries = []
        for beta in betas(s):
            alpha = rule(s, t, example.radius, norms, beta)
            y = x - alpha * g
            z = example.project(y)
            tries.append(((1 - beta) * x + beta * z, alpha, beta))
        x_next, alpha, beta = min(tries, key=lambda move: example.f(move[0]))
        xs.append(x_next)
        alphas.append(alpha)
        chosen.append(beta)
    return Run(*map(np.array, (xs, [example.f(x) for x in xs], norms, alphas, chosen)))


def family_rate(k, t):
    """The factor of ``R L / c`` in Theorems 3.2 and 5.1, for the weights w^(k)."""
    s = np.arange(1.0, t + 1)
    return (t ** ((k + 1) / 2) + np.sum(s ** ((k - 1) / 2))) / (2 * np.sum(s ** (k / 2)))
