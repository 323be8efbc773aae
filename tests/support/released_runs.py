"""The studies and the training behind ``fixtures/0b1aebe/``.

Commit 0b1aebe wrote those files, by running this one. They stand for what users have stored, so
they are never written again.
"""

import functools
import json
import pickle
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import released_objects

import sgm_jax as sgm
from sgm_jax import methods, sets

FOLDER = Path(__file__).parents[1] / "fixtures" / "0b1aebe"
METHODS = {"PSG": methods.normalized(1.0), "SGM": methods.normalized(0.1)}
_FLAGS = "--steps 30 --tol 0.02 --curves"
COMMANDS = {
    "estimate": f"estimate renegar -m normalized --beta 0.1 {_FLAGS}",
    "drawn": f"estimate released_runs:drawn -m normalized --beta 0.1 {_FLAGS}",
    "sweep": f"sweep renegar -m PSG=normalized:beta=1 -m SGM=normalized:beta=0.1 {_FLAGS}",
}
_PARTS = sets.Product({"p": sets.Simplex(), "q": sets.Box(0, 1), "free": None})
OPTIMIZERS = {
    "glide": optax.chain(optax.adam(0.05), sgm.glide(_PARTS, 0.7)),
    "optimizer": sgm.optimizer(_PARTS, methods.lipschitz_free(), radius=0.5, average=True),
    "constrain": sgm.constrain(optax.adam(0.05), _PARTS),
}
TRIALS = [0, 130, 2**32 + 5]


def distance(x, center):
    return jnp.sum((x - center) ** 2)


def drawn(key):
    center = jax.random.uniform(key, (3,))
    return sgm.Problem(distance, sets.Box(0, 1), np.full(3, 0.5), args=center, f_star=0, radius=0.3)


def study(name, first_trial=0, trials=200):
    """What the command of that name computes."""
    options = {"key": jax.random.key(0), "steps": 30, "tol": 0.02, "curves": True}
    options |= {"first_trial": first_trial, "trials": trials}
    if name == "sweep":
        return sgm.sweep({"renegar": sgm.problems.renegar()}, METHODS, **options)
    problem = drawn if name == "drawn" else sgm.problems.renegar()
    return sgm.success_rate(problem, METHODS["SGM"], **options)


def result():
    starts = [[0.5, 0.5], [0.1, -0.9], [7.0, 0.0]]
    return sgm.solve_batch(sgm.problems.renegar(), METHODS["SGM"], x0=starts, steps=4, history=2)


def loss(params):
    p, q, free = params["p"], params["q"], params["free"]
    return p @ jnp.log(p) + jnp.sum((q - 2 * p[:2]) ** 2) + (free - q[0]) ** 2


@functools.partial(jax.jit, static_argnums=0)
def _step(name, params, state):
    updates, state = OPTIMIZERS[name].update(jax.grad(loss)(params), state, params)
    return optax.apply_updates(params, updates), state


def train(name, params=None, state=None):
    """Three more steps."""
    if params is None:
        params = {"p": jnp.array([0.7, 0.2, 0.1]), "q": jnp.array([0.9, 0.1]), "free": jnp.ones(())}
        state = OPTIMIZERS[name].init(params)
    for _ in range(3):
        params, state = _step(name, params, state)
    return params, state


def total_square(x):
    return sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(x))


def _noisy_parts():
    domain = sets.Product({"rows": sets.Simplex(axis=-1), "columns": sets.Ball(axis=0)})
    x0 = {"rows": np.full((2, 2), 0.5), "columns": np.zeros((2, 2))}
    return sgm.Problem(total_square, domain, x0, oracle=sgm.oracles.additive_noise(0.5), f_star=1)


# With `released.DOMAINS`, these cover the ways in which a trial uses its keys.
REPLAYED = {
    "drawn": lambda: drawn,
    "noise": _noisy_parts,
    "minibatch": lambda: released_objects.fit(oracle=sgm.oracles.minibatch(2), f_star=0),
    "spectraplex": lambda: sgm.Problem(total_square, sets.Spectraplex(), np.eye(2) / 2),
    "float32": lambda: sgm.problems.entropy(3, dtype=jnp.float32),
}


def paths(name):
    """For each of `TRIALS`, its start and its next two iterates."""
    options = {"key": jax.random.key(7), "trials": TRIALS, "steps": 2, "history": 1}
    leaves = jax.tree.leaves(sgm.replay(REPLAYED[name](), METHODS["SGM"], **options).history.x)
    return np.hstack([np.reshape(leaf, (len(TRIALS), -1)) for leaf in leaves]).tolist()


def write():
    FOLDER.mkdir()
    stored = {name: study(name) for name in COMMANDS}
    for name, command in COMMANDS.items():
        (FOLDER / f"{name}.json").write_text(json.dumps(stored[name].to_dict()) + "\n")
        line = f"{command} --trials 200 --checkpoint {name}_checkpoint.json"
        subprocess.run([sys.executable, "-m", "sgm_jax", *line.split()], cwd=FOLDER, check=True)
    stored |= {f"{name}, later": study(name, trials=300) for name in COMMANDS}
    stored |= {"result": result(), "comparison": stored["sweep"].compare("renegar", *METHODS)}
    stored["status"] = sgm.Status.NO_SUBGRADIENT
    for name in OPTIMIZERS:
        stored[name] = train(name)
        stored[f"{name}, later"] = train(name, *stored[name])
    (FOLDER / "runs.pickle").write_bytes(pickle.dumps(stored))
    (FOLDER / "trials.json").write_text(json.dumps({name: paths(name) for name in REPLAYED}) + "\n")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    write()
