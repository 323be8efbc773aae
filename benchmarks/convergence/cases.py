"""The problems, each with what its specialists need: an EM update and a conic model."""

from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special, stats
from sklearn import datasets

import sgm_jax as sgm


class Case(NamedTuple):
    problem: sgm.Problem
    conic: Callable[[], tuple[cp.Problem, cp.Variable]]  # It has the same minimizer.
    em: Callable[[Array, Array], Array] | None = None  # From a point and its gradient.
    f_star: float | None = None


def _on_simplex(size: int, objective: Callable[[Any], Any]) -> Callable:
    def build() -> tuple[cp.Problem, cp.Variable]:
        x = cp.Variable(size, nonneg=True)
        return cp.Problem(cp.Minimize(objective(x)), [cp.sum(x) == 1]), x

    return build


def _multiplicative(x: Array, g: Array) -> Array:
    """EM for mixtures (Richardson-Lucy, Cover), and Titterington's update for designs."""
    return x * g / jnp.dot(x, g)


def likelihood(matrix: np.ndarray, weights: np.ndarray, f_star: float | None = None) -> Case:
    problem = sgm.problems.mixture_weights(matrix, weights)
    # An interior-point solver wants rows and weights of size 1, and no row without weight.
    rows, w = matrix[weights > 0], weights[weights > 0]
    rows, w = rows / rows.max(1, keepdims=True), w / w.mean()
    conic = _on_simplex(matrix.shape[1], lambda x: -w @ cp.log(rows @ x))
    return Case(problem, conic, _multiplicative, f_star)


def tomography(kets: np.ndarray, counts: np.ndarray, f_star: float | None = None) -> Case:
    problem = sgm.problems.state_tomography(kets, counts)
    seen, w = kets[counts > 0], counts[counts > 0]

    def conic() -> tuple[cp.Problem, cp.Variable]:
        x = cp.Variable((kets.shape[1],) * 2, hermitian=True)
        p = cp.real(cp.sum(cp.multiply(seen.conj() @ x, seen), axis=1))
        constraints = [x >> 0, cp.real(cp.trace(x)) == 1]
        return cp.Problem(cp.Maximize(w / w.mean() @ cp.log(p)), constraints), x

    def r_rho_r(x: Array, g: Array) -> Array:
        new = g @ x @ g
        return (new + new.conj().T) / (2 * jnp.trace(new).real)

    return Case(problem, conic, r_rho_r, f_star)


def _design(features: np.ndarray, f_star: float | None = None) -> Case:
    n, d = features.shape
    basis = np.linalg.qr(features)[0] * n**0.5
    outer = np.einsum("ki,kj->ijk", basis, basis).reshape(d * d, n)
    conic = _on_simplex(n, lambda x: -cp.log_det(cp.reshape(outer @ x, (d, d), order="C")))
    return Case(sgm.problems.d_optimal_design(features), conic, _multiplicative, f_star)


def _deconvolution(rng: np.random.Generator) -> Case:
    """Daily infections behind 120 days of deaths, which follow them after a random delay."""
    days = np.arange(150)
    kernel = stats.gamma.pdf(np.arange(120)[:, None] + 30.5 - days, a=4, scale=2.5)
    counts = rng.poisson(kernel @ (5 + 700 * np.exp(-(((days - 60) / 10) ** 2))))
    return likelihood(kernel / kernel.sum(0), counts)


def _binomial_mixture(rng: np.random.Generator) -> Case:
    counts = np.bincount(rng.binomial(12, rng.beta(4, 3, 500)), minlength=13)
    grid = np.linspace(0, 1, 302)[1:-1]
    return likelihood(stats.binom.pmf(np.arange(13)[:, None], 12, grid), counts)


def _tumour_mixture(_: np.random.Generator) -> Case:
    radius = datasets.load_breast_cancer().data[:, 0]
    grid = np.linspace(radius.min(), radius.max(), 60)
    return likelihood(stats.norm.pdf(radius[:, None], grid), np.ones(len(radius)))


def _portfolio(rng: np.random.Generator) -> Case:
    market = rng.normal(4e-4, 0.01, (1000, 1))
    own = rng.normal(size=(1000, 30)) * rng.uniform(0.01, 0.05, 30)
    return likelihood(np.exp(market + own), np.ones(1000))


def _cubic_design(_: np.random.Generator) -> Case:
    best = np.array([-1, -(0.2**0.5), 0.2**0.5, 1])
    f_star = -np.linalg.slogdet(np.vander(best).T @ np.vander(best) / 4)[1]
    return _design(np.vander(np.union1d(np.linspace(-1, 1, 101), best), 4), f_star)


def _gaussian_channel(_: np.random.Generator) -> Case:
    """Inputs of bounded amplitude, in Gaussian noise. Few of them get any probability."""
    channel = stats.norm.pdf(np.linspace(-8, 8, 96), np.linspace(-4, 4, 64)[:, None])
    channel /= channel.sum(1, keepdims=True)
    noise = special.entr(channel).sum(1)
    conic = _on_simplex(64, lambda x: noise @ x - cp.sum(cp.entr(channel.T @ x)))

    def blahut_arimoto(x: Array, g: Array) -> Array:
        new = x * 2 ** (g.min() - g)
        return new / new.sum()

    return Case(sgm.problems.channel_capacity(channel), conic, blahut_arimoto)


def _three_qubits(rng: np.random.Generator) -> Case:
    """A nearly pure state, measured 500 times in each of 12 random bases."""
    bases = stats.unitary_group.rvs(8, size=13, random_state=rng)
    p = 0.98 * abs(bases[1:].conj() @ bases[0, 0]) ** 2 + 0.02 / 8
    return tomography(bases[1:].reshape(-1, 8), rng.multinomial(500, p).ravel())


def _softmax(rng: np.random.Generator) -> Case:
    c = rng.normal(0, 3, 100)
    problem = sgm.Problem(
        lambda x, c: jnp.sum(x * jnp.log(x)) + c @ x, sgm.sets.Simplex(), np.full(100, 0.01), args=c
    )
    conic = _on_simplex(100, lambda x: c @ x - cp.sum(cp.entr(x)))
    return Case(problem, conic, f_star=-special.logsumexp(-c))


def _least_deviations(_: np.random.Generator) -> Case:
    """A linear program, whose minimum is at a kink."""
    a, b = map(stats.zscore, datasets.load_diabetes(return_X_y=True))
    problem = sgm.Problem(
        lambda x, ab: jnp.mean(abs(ab[0] @ x - ab[1])),
        sgm.sets.Box(-1, 1),
        np.zeros(10),
        args=(a, b),
    )

    def conic() -> tuple[cp.Problem, cp.Variable]:
        x = cp.Variable(10)
        return cp.Problem(cp.Minimize(cp.norm1(a @ x - b)), [x >= -1, x <= 1]), x

    return Case(problem, conic)


BUILT_IN: dict[str, Callable[[np.random.Generator], Case]] = {
    "deconvolution": _deconvolution,
    "binomial-mixture": _binomial_mixture,
    "tumour-mixture": _tumour_mixture,
    "portfolio": _portfolio,
    "wine-design": lambda _: _design(datasets.load_wine().data),
    "cubic-design": _cubic_design,
    "gaussian-channel": _gaussian_channel,
    "three-qubits": _three_qubits,
    "softmax": _softmax,
    "diabetes-l1": _least_deviations,
}
