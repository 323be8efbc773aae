"""The runs behind ``fixtures/released.pickle`` and ``fixtures/trials.json``.

Commit 3a7c352 wrote those files, by running this one. They stand for what users have stored, so
they are never written again.
"""

import json
import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import optax

import sgm_jax as sgm

FIXTURES = Path(__file__).parents[1] / "fixtures"
TRIALS = [0, 1, 130, 2**32 + 5]
DOMAINS = {
    "box": sgm.sets.Box(-1, 2),
    "ball": sgm.sets.Ball(2, center=1),
    "l1": sgm.sets.L1Ball(2),
    "ellipsoid": sgm.sets.Ellipsoid([1, 2, 3]),
    "simplex": sgm.sets.Simplex(),
    "section": sgm.sets.BoxSection(0, 0.6),
}
OPTIMIZERS = {
    "glide": optax.chain(optax.sgd(0.1, momentum=0.5), sgm.glide(sgm.sets.Simplex())),
    "optimizer": sgm.optimizer(sgm.sets.Simplex(), average=True),
}


def result():
    method, starts = sgm.methods.normalized(), [[0.5, 0.5], [0.1, -0.9], [7.0, 0.0]]
    return sgm.solve_batch(sgm.problems.renegar(), method, x0=starts, steps=4, history=2)


def estimate(first_trial=0):
    options = {"key": jax.random.key(0), "trials": 500, "steps": 100, "tol": 3.7e-3}
    method = sgm.methods.normalized(0.1)
    return sgm.success_rate(sgm.problems.renegar(), method, first_trial=first_trial, **options)


def train(name, params=None, state=None):
    """Three more steps on an entropy."""
    opt = OPTIMIZERS[name]
    if params is None:
        params = jnp.array([0.7, 0.2, 0.1])
        state = opt.init(params)
    for _ in range(3):
        updates, state = opt.update(1 + jnp.log(params), state, params)
        params = optax.apply_updates(params, updates)
    return params, state


def draws(name, trial):
    """The start of a trial of ``key(7)``, and a uniform draw from each of its first two keys."""
    fold, (high, low) = jax.random.fold_in, divmod(trial, 2**32)
    start, noise = (fold(fold(jax.random.key(7), 2 * high + i), low) for i in range(2))
    return {
        "start": DOMAINS[name].sample(start, jnp.zeros(3)).tolist(),
        "noise": [float(jax.random.uniform(fold(noise, count))) for count in range(2)],
    }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    stored = {"result": result(), "estimate": estimate()}
    for name in OPTIMIZERS:
        stored[name] = train(name)
        stored[f"{name}, later"] = train(name, *stored[name])
    (FIXTURES / "released.pickle").write_bytes(pickle.dumps(stored))
    rows = {name: [draws(name, trial) for trial in TRIALS] for name in DOMAINS}
    (FIXTURES / "trials.json").write_text(json.dumps(rows) + "\n")
