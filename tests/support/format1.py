"""The experiments behind ``fixtures/settings_v1.json`` and ``fixtures/checkpoint_v1.json``.

Commit 3a7c352 wrote the first by running this file, and the second with `COMMAND` and
``--trials 300``. They stand for what users have stored, so they are never written again.
"""

import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import sgm_jax as sgm
from sgm_jax import methods, oracles, problems, sets

FIXTURES = Path(__file__).parents[1] / "fixtures"
COMMAND = "estimate format1:bowl -m normalized --steps 9 --tol 1e-3 --checkpoint run.json --json"
TABLE = np.array([[0.9, 0.1], [0.3, 1.7], [0.5, 0.5]])
CENTER = 0.3


def bowl():
    return sgm.Problem(lambda x: jnp.sum((x - CENTER) ** 2), sets.Box(0, 1), [0.5, 0.5], f_star=0)


def _on(domain, x0=(0.5, 0.5), **fields):
    return sgm.Problem(
        lambda x, *_: 0.0, domain, jax.tree.map(np.asarray, x0, is_leaf=_is_row), **fields
    )


def _is_row(value):
    return not isinstance(value, dict)


PROBLEMS = {
    "ellipse": problems.ellipse,
    "renegar": problems.renegar,
    "entropy": problems.entropy,
    "mixture": lambda: problems.mixture_weights(TABLE),
    "weighted mixture": lambda: problems.mixture_weights(TABLE, [1, 2, 3]),
    "poisson": lambda: problems.poisson_deconvolution(TABLE, [4, 5, 6]),
    "portfolio": lambda: problems.log_optimal_portfolio(TABLE),
    "channel": lambda: problems.channel_capacity(TABLE / TABLE.sum(1, keepdims=True)),
    "design": lambda: problems.d_optimal_design(TABLE),
    "box": lambda: _on(sets.Box([0, -1], 2), args={"a": TABLE, "b": 3}),
    "ball": lambda: _on(sets.Ball(2, center=1)),
    "l1": lambda: _on(sets.L1Ball(2)),
    "ellipsoid": lambda: _on(sets.Ellipsoid([[2, 1], [1, 2]])),
    "rows": lambda: _on(sets.Simplex(2, axis=-1), np.ones((3, 2))),
    "section": lambda: _on(sets.BoxSection(0, 0.6)),
    "spectraplex": lambda: _on(sets.Spectraplex(), np.eye(2) / 2),
    "product": lambda: _on(
        sets.Product({"a": sets.Simplex(), "b": sets.Box(0, 1)}), {"a": (0.5, 0.5), "b": 0.5}
    ),
    "noise": lambda: _on(sets.Box(0, 1), oracle=oracles.additive_noise(0.1), f_star=0),
    "minibatch": lambda: _on(sets.Box(0, 1), args=TABLE, oracle=oracles.minibatch(2), f_star=0),
}
METHODS = {
    "auto": methods.auto,
    "constant": lambda: methods.constant(2),
    "diminishing": lambda: methods.diminishing(2, beta=lambda count: 0.5),
    "lipschitz_free": lambda: methods.lipschitz_free(0.5, weights=methods.weights(2)),
    "strongly_convex": lambda: methods.strongly_convex(2, methods.search([0.1, 0.9])),
    "custom": lambda: methods.custom(lambda s, norm, radius: 1 / s),
}


def experiments():
    yield from ((name, make(), methods.normalized()) for name, make in PROBLEMS.items())
    yield from ((name, problems.renegar(), make()) for name, make in METHODS.items())


if __name__ == "__main__":
    from sgm_jax._montecarlo import describe

    jax.config.update("jax_enable_x64", True)
    rows = {name: describe(*pair, jax.random.key(0), 9, 1e-3) for name, *pair in experiments()}
    lines = ",\n".join(f"{json.dumps(name)}: {json.dumps(row)}" for name, row in rows.items())
    (FIXTURES / "settings_v1.json").write_text(f"{{\n{lines}\n}}\n")
