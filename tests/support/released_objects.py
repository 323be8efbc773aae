"""The sets, methods and problems in ``fixtures/objects_*.pickle``, and what is asked of them.

Commits 3a7c352 and 0b1aebe each wrote one file, by running this one with their name. The files
stand for what users have stored, so they are never written again. They name the functions and
classes below, which therefore keep their names.
"""

import importlib
import pickle
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import sparse

import sgm_jax as sgm
from sgm_jax import methods, oracles, problems, sets

FIXTURES = Path(__file__).parents[1] / "fixtures"
A = np.array([[0.6, 0.0, 0.4], [0.1, 0.9, 0.0], [0.0, 0.3, 0.7], [0.5, 0.25, 0.25]])
B = np.array([3.0, 1.0, 2.0, 4.0])
X0 = np.array([0.5, 0.3, 0.2])
FAR, FAR_MATRIX = np.array([1.5, -0.7, 0.9]), np.array([[1.5, 0.4], [0.4, -0.7]])
BASES = np.array([[[1, 0], [0, 0]], [[0, 0], [0, 1]], [[0.5, -0.5j], [0.5j, 0.5]]])
NAMES = ["oak", "elm", "ash"]


class Cube(sets.ConvexSet):
    """A user's own set."""

    def __init__(self, side):
        self.side = side

    def project(self, y):
        return jnp.clip(y, 0, self.side)

    def contains(self, x):
        return jnp.all((x >= 0) & (x <= self.side))

    def is_interior(self, x):
        return jnp.all((x > 0) & (x < self.side))

    def linear_min(self, g):
        return jnp.where(g < 0, self.side, 0.0)

    def interior_point(self, like):
        return jnp.full_like(like, self.side / 2)

    def diameter(self, like):
        return self.side * like.size**0.5


def squares(x, data):
    return jnp.mean((data["A"] @ x - data["b"] / 5) ** 2)


def noisy_slope(x, data, key):
    return jax.grad(squares)(x, data) + 0.1 * jax.random.normal(key, x.shape)


def step_size(count, norm, radius):
    return 0.2 / count


def schedule(count):
    return 0.9 / (count + 1)


def fit(matrix=A, b=B, domain=None, x0=X0, **options):
    domain = sets.Simplex() if domain is None else domain
    return sgm.Problem(squares, domain, x0, args={"A": matrix, "b": b}, **options)


def labelled_fit():
    domain = sets.Box(0, pd.Series([1.0, 0.8, 0.6], NAMES))
    return fit(pd.DataFrame(A, columns=NAMES), pd.Series(B), domain, pd.Series(X0, NAMES))


def bcoo():
    return importlib.import_module("jax.experimental.sparse").BCOO.fromdense(A)


# Each set comes with a point to project.
SETS = {
    "box": (lambda: sets.Box([0, -1, 0], 1), FAR),
    "ball": (lambda: sets.Ball(0.5, center=0.1), FAR),
    "l1 ball": (lambda: sets.L1Ball(2), FAR),
    "ellipsoid": (lambda: sets.Ellipsoid([1, 2, 3]), FAR),
    "dense ellipsoid": (lambda: sets.Ellipsoid(A.T @ A, 0.5), FAR),
    "simplex": (lambda: sets.Simplex(2), FAR),
    "section": (lambda: sets.BoxSection(0, 0.6), FAR),
    "spectraplex": (sets.Spectraplex, FAR_MATRIX),
    "product": (lambda: sets.Product({"a": sets.Box(0, 1), "b": None}), {"a": FAR, "b": FAR}),
    "own set": (lambda: Cube(0.8), FAR),
    "rows": (lambda: sets.Simplex(axis=-1), FAR_MATRIX),
    "columns": (lambda: sets.Ball(axis=0), FAR_MATRIX),
    "cone": (lambda: sets.PSDCone(), FAR_MATRIX),
    "polytope": (lambda: sets.Polytope([[1, 1, 1]], [1], sparse.csr_array(A[:1]), [0.4]), FAR),
    "by name": (lambda: sets.by_name({"a": X0, "b": X0}, {"b": sets.Ball()}), {"a": FAR, "b": FAR}),
}
METHODS = {
    "constant": lambda: methods.constant(4.0),
    "diminishing": lambda: methods.diminishing(4.0, schedule),
    "normalized": lambda: methods.normalized(0.3, weights=methods.weights(1.0)),
    "lipschitz_free": lambda: methods.lipschitz_free(0.5),
    "strongly_convex": lambda: methods.strongly_convex(2.0),
    "search": lambda: methods.normalized(methods.search([0.2, 0.7])),
    "custom": lambda: methods.custom(step_size),
    "auto": methods.auto,
    "bundle": lambda: methods.bundle(6),
}
PROBLEMS = {
    "ellipse": problems.ellipse,
    "renegar": problems.renegar,
    "entropy": lambda: problems.entropy(3),
    "mixture": lambda: problems.mixture_weights(A, B),
    "poisson": lambda: problems.poisson_deconvolution(A, B),
    "portfolio": lambda: problems.log_optimal_portfolio(A + 0.5),
    "channel": lambda: problems.channel_capacity(A),
    "design": lambda: problems.d_optimal_design(A),
    "tomography": lambda: problems.state_tomography(BASES, B[:3]),
    "fit": fit,
    "noise": lambda: fit(oracle=oracles.additive_noise(0.1)),
    "minibatch": lambda: fit(oracle=oracles.minibatch(2)),
    "own oracle": lambda: fit(oracle=noisy_slope),
    "sparse array": lambda: fit(sparse.csr_array(A)),
    "sparse matrix": lambda: fit(sparse.csc_matrix(A)),
    "bcoo": lambda: fit(bcoo()),
    "labels": labelled_fit,
    "sparse mixture": lambda: problems.mixture_weights(sparse.csr_array(A), B),
    "mixture of logs": lambda: problems.mixture_weights(np.log(A + 0.1), B, log=True),
    "table": lambda: problems.log_optimal_portfolio(pd.DataFrame(A + 0.5, columns=NAMES)),
}
# What 3a7c352 did not have.
NEWER = {"rows", "columns", "cone", "polytope", "by name", "bundle", "sparse array"}
NEWER |= {"sparse matrix", "bcoo", "labels", "sparse mixture", "mixture of logs", "table"}
# Compiling is slow, so each method runs on one problem.
RUNS = {
    "constant": "noise",
    "diminishing": "minibatch",
    "normalized": "sparse matrix",
    "lipschitz_free": "sparse mixture",
    "strongly_convex": "own oracle",
    "search": "renegar",
    "custom": "labels",
    "auto": "mixture",
    "bundle": "fit",
}


def known(table, commit):
    return [name for name in table if commit != "3a7c352" or name not in NEWER]


def runs(commit):
    """The names of a method and of a problem. An older commit runs on dense data."""
    present = known(PROBLEMS, commit)
    return [(m, RUNS[m] if RUNS[m] in present else "fit") for m in known(RUNS, commit)]


def solved(name, method, problem):
    """The paper's rules keep their iterates. Of the others, only the optimal value is promised."""
    if name in ("auto", "bundle"):
        return np.asarray(sgm.solve(problem, method, tol=1e-10).value)
    key = None if problem.oracle is None else jax.random.key(3)
    result = sgm.solve(problem, method, steps=5, key=key)
    return np.array([result.x_last, result.x_avg])


def write(commit):
    """Each object is a pickle of its own, so that one that fails to open hides no other."""
    made = {name: SETS[name][0]() for name in known(SETS, commit)}
    answers = {name: domain.project(SETS[name][1]) for name, domain in made.items()}
    made |= {name: PROBLEMS[name]() for name in known(PROBLEMS, commit)}
    answers |= {name: made[name].value(made[name].x0) for name in known(PROBLEMS, commit)}
    made |= {name: METHODS[name]() for name in known(METHODS, commit)}
    answers |= {m: solved(m, made[m], made[p]) for m, p in runs(commit)}
    stored = {name: (pickle.dumps(made[name]), jax.device_get(answers[name])) for name in made}
    stored["public names"] = {
        (module.__name__, name): pickle.dumps(value)
        for module in (sgm, methods, oracles, problems, sets)
        for name in module.__all__
        if callable(value := getattr(module, name))
    }
    (FIXTURES / f"objects_{commit}.pickle").write_bytes(pickle.dumps(stored))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    importlib.import_module("released_objects").write(sys.argv[1])  # No pickle may name __main__.
