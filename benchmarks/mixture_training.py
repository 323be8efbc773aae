"""Ways to keep a model's mixture weights on the simplex, while Adam trains it in minibatches.

    python benchmarks/mixture_training.py [--quick]

The model is a mixture of Bernoulli images, for the digits that scikit-learn ships. Its pixel
logits are free. Its loss takes the logarithm of the weights, so a weight of exactly 0 has a NaN
gradient. All contenders see the same starts and batches, in float32.
"""

import argparse
import functools
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from contenders import measure
from jax import Array
from sklearn.datasets import load_digits

import sgm_jax as sgm

COMPONENTS, BATCH, HELD_OUT = 32, 64, 360
PIXEL_RATE = 0.05
WEIGHT_RATES = (1e-4, 1e-3, 1e-2, 1e-1)
EPSILON = 1e-6


class Mixture(eqx.Module):
    logits: Array
    weights: Array

    def __call__(self, images: Array, log_weights: Callable[[Array], Array]) -> Array:
        """The mean negative log-likelihood, in nats per image."""
        offsets = log_weights(self.weights) - jax.nn.softplus(self.logits).sum(1)
        return -jax.nn.logsumexp(images @ self.logits.T + offsets[None], axis=1).mean()


def log_normalized(weights: Array) -> Array:
    """On the simplex this is `log`, but its gradient vanishes at an interior optimum."""
    return jnp.log(weights / weights.sum())


def projection(weights: Array) -> Array:
    return optax.projections.projection_simplex(weights).astype(weights.dtype)


def clipped_projection(weights: Array) -> Array:
    weights = jnp.maximum(projection(weights), EPSILON)
    return weights / weights.sum()


class Contender(NamedTuple):
    log_weights: Callable[[Array], Array]
    wrap: Callable[[optax.GradientTransformation], optax.GradientTransformation] = lambda opt: opt
    repair: Callable[[Array], Array] = lambda weights: weights


DOMAIN = sgm.sets.Product(Mixture(logits=None, weights=sgm.sets.Simplex()))


def constrained(opt: optax.GradientTransformation) -> optax.GradientTransformation:
    return sgm.constrain(opt, DOMAIN)


def glided(opt: optax.GradientTransformation) -> optax.GradientTransformation:
    return optax.chain(opt, sgm.glide(DOMAIN))


# The gradient mapping has no constant part, so `constrain` needs no normalized logarithm.
CONTENDERS = {
    "constrain": Contender(jnp.log, wrap=constrained),
    "glide": Contender(log_normalized, wrap=glided),
    "project": Contender(log_normalized, repair=projection),
    "project and clip": Contender(log_normalized, repair=clipped_projection),
    "softmax": Contender(jax.nn.log_softmax),
    "glide, plain log": Contender(jnp.log, wrap=glided),
    "project, plain log": Contender(jnp.log, repair=projection),
    "project and clip, plain log": Contender(jnp.log, repair=clipped_projection),
}


class Outcome(NamedTuple):
    train: Array
    held_out: Array
    weights: Array


def digits() -> tuple[np.ndarray, np.ndarray]:
    """Black and white images: those to train on, and those held out."""
    images = np.random.default_rng(0).permutation(load_digits().data >= 8).astype(np.float32)
    return images[HELD_OUT:], images[:HELD_OUT]


def fit(
    contender: Contender, steps: int, data: tuple[Array, Array], rate: Array, key: Array
) -> Outcome:
    """One run, in which the weights have their own learning rate."""
    train, held_out = data
    start, batches = jax.random.split(key)
    model = Mixture(
        logits=0.5 * jax.random.normal(start, (COMPONENTS, train.shape[1]), jnp.float32),
        weights=jnp.full(COMPONENTS, 1 / COMPONENTS, jnp.float32),
    )
    rates = Mixture(PIXEL_RATE, rate)
    opt = optax.chain(
        optax.adam(optax.cosine_decay_schedule(1.0, steps)),
        optax.stateless(lambda updates, _: jax.tree.map(jnp.multiply, rates, updates)),
    )
    opt = contender.wrap(opt)

    def step(carry: tuple[Mixture, Any], key: Array) -> tuple[tuple[Mixture, Any], None]:
        model, state = carry
        batch = jax.random.choice(key, train, (BATCH,))
        grads = eqx.filter_grad(Mixture.__call__)(model, batch, contender.log_weights)
        updates, state = opt.update(grads, state, model)
        model = optax.apply_updates(model, updates)
        return (Mixture(model.logits, contender.repair(model.weights)), state), None

    (model, _), _ = jax.lax.scan(step, (model, opt.init(model)), jax.random.split(batches, steps))
    losses = (model(images, contender.log_weights) for images in (train, held_out))
    return Outcome(*losses, jnp.exp(contender.log_weights(model.weights)))


def runs(name: str, rates: tuple[float, ...], seeds: int, steps: int) -> Outcome:
    """Outcomes with a row for each rate, and a column for each seed."""
    run, data = jax.jit(functools.partial(fit, CONTENDERS[name], steps)), digits()
    outcomes = [run(data, np.float32(r), jax.random.key(s)) for r in rates for s in range(seeds)]
    return jax.tree.map(lambda *v: np.reshape(v, (len(rates), seeds, *v[0].shape)), *outcomes)


def summary(outcome: Outcome) -> dict[str, Any]:
    """The number of runs that ended finite, and the quartiles of their losses."""
    alive = np.isfinite(outcome.train)
    return {"finite": int(alive.sum())} | {
        field: np.percentile(losses[alive], [25, 50, 75]).tolist() if alive.any() else None
        for field, losses in (("train", outcome.train), ("held_out", outcome.held_out))
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--quick", action="store_true", help="five contenders, and short runs")
    parser.add_argument("--out", type=Path, default=Path("results"), help="folder for the JSON")
    options = parser.parse_args()
    names, seeds, steps = list(CONTENDERS), 10, 2000
    if options.quick:
        names, seeds, steps = names[:5], 2, 100
    device = measure.device()
    print(
        f"Median loss after {steps} steps on {device}: train / held out (finite runs, of {seeds})"
    )
    print("rate of the weights".ljust(29) + "".join(f"{rate:<21g}" for rate in WEIGHT_RATES))
    rows = []
    for name in names:
        outcomes = map(Outcome._make, zip(*runs(name, WEIGHT_RATES, seeds, steps), strict=True))
        line = name.ljust(29)
        for rate, row in zip(WEIGHT_RATES, map(summary, outcomes), strict=True):
            rows.append({"contender": name, "rate": rate} | row)
            losses = f"{row['train'][1]:.2f} / {row['held_out'][1]:.2f}" if row["finite"] else "NaN"
            line += f"{losses} ({row['finite']})".ljust(21)
        print(line, flush=True)
    options.out.mkdir(parents=True, exist_ok=True)
    report = {
        "device": device,
        "jax": jax.__version__,
        "seeds": seeds,
        "steps": steps,
        "rows": rows,
    }
    (options.out / "mixture_training.json").write_text(json.dumps(report, indent=2))


if __name__ == "__main__":
    main()
