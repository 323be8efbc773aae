"""The cost of one step of `constrain` or `glide`, against optax's optimizer and its projection.

    python benchmarks/optax_step.py [--quick]

A step is one jitted call: `update`, `apply_updates` and any projection. The two contenders take
turns, so that both meet the same load, and the ratio is taken within each round. On a busy
machine, trust the ratio of CPU times over that of wall-clock times. In the case "free", a simplex
of 16 weights is the only constrained leaf of the model.
"""

import argparse
import itertools
import json
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from contenders.measure import device as device_kind
from optax.projections import projection_box, projection_simplex

import sgm_jax as sgm


class Case(NamedTuple):
    domain: sgm.sets.ConvexSet
    projection: Callable[[Any], Any]  # optax's.
    target: float  # The ratio that we aim to stay under.


CASES = {
    "box": Case(sgm.sets.Box(0, 1), lambda x: projection_box(x, 0, 1), 1.5),
    "simplex": Case(sgm.sets.Simplex(), projection_simplex, 1.0),
    "free": Case(
        sgm.sets.Product({"mix": sgm.sets.Simplex(), "rest": None}),
        lambda x: x | {"mix": projection_simplex(x["mix"])},
        1.5,
    ),
}
# The optimizer for a learning rate, and the same kept in a set.
WRAPPERS = {
    "constrain(adam)": (optax.adam, sgm.constrain),
    "sgd + glide": (optax.sgd, lambda inner, domain: optax.chain(inner, sgm.glide(domain))),
}
COLUMNS = {
    "ours_ms": "ours, ms",
    "project_ms": "optax, ms",
    "ratio": "ratio",
    "cpu_ratio": "ratio of CPU times",
}


def clocks() -> np.ndarray:
    return np.array([time.perf_counter(), time.process_time()])


def stepper(
    opt: optax.GradientTransformation,
    finish: Callable[[Any], Any],
    start: Any,
    grads: list[Any],
    donate: bool,
) -> Callable[[], np.ndarray]:
    """A function that steps through ``grads``, and returns the wall and CPU seconds of a step."""

    def step(params: Any, state: Any, grad: Any) -> tuple[Any, Any]:
        updates, state = opt.update(grad, state, params)
        return finish(optax.apply_updates(params, updates)), state

    compiled = jax.jit(step, donate_argnums=(0, 1) if donate else ())
    state = opt.init(start)

    def run() -> np.ndarray:
        carry = jax.block_until_ready(jax.tree.map(jax.numpy.copy, (start, state)))
        began = clocks()
        for grad in grads:
            carry = jax.block_until_ready(compiled(*carry, grad))
        return (clocks() - began) / len(grads)

    run()
    return run


def measure(
    name: str, wrapper: str, dtype: str, donate: bool, size: int, rounds: int
) -> dict[str, Any]:
    (domain, projection, target), (make, wrap) = CASES[name], WRAPPERS[wrapper]
    rng = np.random.default_rng(0)
    start: Any = rng.dirichlet(np.ones(size)) if name == "simplex" else rng.uniform(size=size)
    # Steps as large as a typical entry, so that the constraint is active.
    inner = make(float(start.mean()))
    if name == "free":
        start = {"mix": np.full(16, 1 / 16), "rest": start}
    start = jax.tree.map(lambda v: jax.numpy.asarray(v, dtype), start)
    grads = [jax.tree.map(lambda v: rng.normal(size=v.shape).astype(dtype), start) for _ in "ab"]
    grads = jax.device_put(grads) * (1 if name == "simplex" else 5)
    contenders = (
        stepper(wrap(inner, domain), lambda x: x, start, grads, donate),
        stepper(inner, projection, start, grads, donate),
    )
    wall, cpu = np.array([[run() for run in contenders] for _ in range(rounds)]).T
    samples = (1e3 * wall[0], 1e3 * wall[1], wall[0] / wall[1], cpu[0] / cpu[1])
    row = {"set": name, "wrapper": wrapper, "dtype": dtype, "donate": donate, "size": size}
    return (
        row
        | {"target": target}
        | {
            key: np.percentile(values, [25, 50, 75]).tolist()
            for key, values in zip(COLUMNS, samples, strict=True)
        }
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--quick", action="store_true", help="10,000 parameters, and few rounds")
    parser.add_argument("--sets", nargs="+", choices=list(CASES), default=list(CASES))
    parser.add_argument("--out", type=Path, default=Path("results"), help="folder for the JSON")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    size = 10_000 if options.quick else 1_000_000
    device = device_kind()
    print(f"{size:,} parameters on {device}, JAX {jax.__version__}: median (quartiles)")
    print(" " * 45 + "".join(title.ljust(25) for title in COLUMNS.values()) + "target")
    rows = []
    donations = (False,) if options.quick else (False, True)
    for cell in itertools.product(options.sets, WRAPPERS, ("float32", "float64"), donations):
        name, wrapper, dtype, donate = cell
        rows.append(measure(*cell, size, rounds=3 if options.quick or name == "simplex" else 21))
        label = f"{name}, {wrapper}, {dtype}{', donated' * donate}"
        cells = (rows[-1][key] for key in COLUMNS)
        text = "".join(f"{b:.3g} ({a:.3g}-{c:.3g})".ljust(25) for a, b, c in cells)
        print(f"{label:45}{text}{rows[-1]['target']}", flush=True)
    options.out.mkdir(parents=True, exist_ok=True)
    report = {"device": device, "jax": jax.__version__, "rows": rows}
    (options.out / "optax_step.json").write_text(json.dumps(report, indent=2))


if __name__ == "__main__":
    main()
