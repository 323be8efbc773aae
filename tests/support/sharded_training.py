"""Steps of each optax wrapper on sharded leaves. It needs a process of its own, for its devices."""

import jax
import numpy as np
import optax
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from optax_loop import assert_close, stepper

import sgm_jax as sgm

if __name__ == "__main__":  # Before any array is made, and not when pytest looks for doctests.
    jax.config.update("jax_num_cpu_devices", 2)
    jax.config.update("jax_disable_most_optimizations", True)  # Sharding is settled before them.

START = {
    "rows": np.full((2, 4), 0.25, "f"),
    "box": np.full(5000, 0.5, "f"),
    "free": np.ones(4, "f"),
}
SPECS = {"rows": P(None, "d"), "box": P("d"), "free": P("d")}
GRADS = jax.tree.map(lambda v: np.random.default_rng(0).normal(size=v.shape).astype("f"), START)
BOX = sgm.sets.Box(np.r_[0.5, np.zeros(4999)], np.r_[0.5, np.ones(4999)])  # One entry is fixed.
DOMAIN = sgm.sets.by_name(START, {"rows": sgm.sets.Simplex(axis=-1), "box": BOX})


def check(opt, *axis_types):
    step = jax.jit(stepper(opt))
    expected = step(START, jax.jit(opt.init)(START), GRADS)[0]
    for axis_type in axis_types:
        check_on_mesh(opt, step, expected, axis_type)


def check_on_mesh(opt, step, expected, axis_type):
    mesh = jax.make_mesh((2,), ("d",), axis_types=(axis_type,))
    shardings = {name: NamedSharding(mesh, spec) for name, spec in SPECS.items()}
    with jax.set_mesh(mesh):
        params, grads = (jax.device_put(tree, shardings) for tree in (START, GRADS))
        params = DOMAIN.pull_inside(params)
        params, _ = step(params, opt.init(params), grads)
    assert_close(params, expected, atol=1e-6)
    for name, leaf in params.items():
        assert leaf.sharding.is_equivalent_to(shardings[name], leaf.ndim), name


if __name__ == "__main__":
    check(sgm.constrain(optax.adam(0.5), DOMAIN), AxisType.Explicit, AxisType.Auto)
    check(sgm.optimizer(DOMAIN, radius=30.0, average=True), AxisType.Explicit)
