"""The cost of one gliding step in optax, against SGD followed by optax's own projection.

    python benchmarks/optax_step.py [--quick]

A step is one jitted call: `update`, `apply_updates` and any projection. The two contenders take
turns, so that both meet the same load, and the ratio is taken within each round. On a busy
machine, trust the ratio of CPU times over that of wall-clock times.
"""

import argparse
import json
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import optax
from jax import Array

import sgm_jax as sgm

SETS: dict[str, tuple[sgm.sets.ConvexSet, Callable[[Array], Array], float]] = {
    # The set, optax's projection on it, and the ratio that we aim to stay under.
    "box": (sgm.sets.Box(0, 1), lambda x: optax.projections.projection_box(x, 0, 1), 1.5),
    "simplex": (sgm.sets.Simplex(), optax.projections.projection_simplex, 1.0),
}
COLUMNS = {
    "glide_ms": "sgd + glide, ms",
    "project_ms": "sgd + projection, ms",
    "ratio": "ratio",
    "cpu_ratio": "ratio of CPU times",
}


def clocks() -> np.ndarray:
    return np.array([time.perf_counter(), time.process_time()])


def stepper(
    opt: optax.GradientTransformation,
    finish: Callable[[Array], Array],
    start: Array,
    grads: list[Array],
    donate: bool,
) -> Callable[[], np.ndarray]:
    """A function that steps through ``grads``, and returns the wall and CPU seconds of a step."""

    def step(params: Array, state: Any, grad: Array) -> tuple[Array, Any]:
        updates, state = opt.update(grad, state, params)
        return finish(optax.apply_updates(params, updates)), state

    compiled = jax.jit(step, donate_argnums=(0, 1) if donate else ())

    def run() -> np.ndarray:
        carry = jax.block_until_ready((start.copy(), opt.init(start)))
        began = clocks()
        for grad in grads:
            carry = jax.block_until_ready(compiled(*carry, grad))
        return (clocks() - began) / len(grads)

    run()
    return run


def measure(name: str, dtype: str, size: int, rounds: int, donate: bool) -> dict[str, Any]:
    domain, projection, target = SETS[name]
    keys = jax.random.split(jax.random.key(0), 3)
    start = domain.sample(keys[0], np.zeros(size, dtype))
    # Steps as large as a typical entry, so that the constraint is active.
    grads = [10 * start.mean() * jax.random.normal(key, (size,), dtype) for key in keys[1:]]
    grads *= 10 if name == "box" else 1
    sgd = optax.sgd(0.1)
    contenders = (
        stepper(optax.chain(sgd, sgm.glide(domain)), lambda x: x, start, grads, donate),
        stepper(sgd, projection, start, grads, donate),
    )
    wall, cpu = np.array([[run() for run in contenders] for _ in range(rounds)]).T
    samples = (1e3 * wall[0], 1e3 * wall[1], wall[0] / wall[1], cpu[0] / cpu[1])
    return {"set": name, "dtype": dtype, "donate": donate, "size": size, "target": target} | {
        key: np.percentile(values, [25, 50, 75]).tolist()
        for key, values in zip(COLUMNS, samples, strict=True)
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--quick", action="store_true", help="10,000 parameters, and few rounds")
    parser.add_argument("--sets", nargs="+", choices=list(SETS), default=list(SETS))
    parser.add_argument("--out", type=Path, default=Path("results"), help="folder for the JSON")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    size = 10_000 if options.quick else 1_000_000
    device = jax.devices()[0].device_kind
    print(f"{size:,} parameters on {device}, JAX {jax.__version__}: median (quartiles)")
    print(" " * 27 + "".join(title.ljust(26) for title in COLUMNS.values()) + "target")
    rows = []
    for name in options.sets:
        rounds = 3 if options.quick else 41 if name == "box" else 5
        for dtype in ("float32", "float64"):
            for donate in (False,) if options.quick else (False, True):
                row = measure(name, dtype, size, rounds, donate)
                rows.append(row)
                label = f"{name} {dtype}{', donated' * donate}"
                cells = (row[key] for key in COLUMNS)
                text = "".join(f"{b:.3g} ({a:.3g}-{c:.3g})".ljust(26) for a, b, c in cells)
                print(f"{label:27}{text}{row['target']}", flush=True)
    options.out.mkdir(parents=True, exist_ok=True)
    report = {"device": device, "jax": jax.__version__, "rows": rows}
    (options.out / "optax_step.json").write_text(json.dumps(report, indent=2))


if __name__ == "__main__":
    main()
