"""Whole training runs with Flax NNX, Flax linen and Equinox, against CVXPY's optimum."""

import functools
import subprocess
import sys
from pathlib import Path

import cvxpy as cp
import equinox as eqx
import flax
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import quick
from flax import nnx
from optax_loop import assert_close, stepper

import sgm_jax as sgm
from sgm_jax import sets

# A layer with weights that are not negative and a free bias, plus a blend of three experts.
RNG, STEPS = np.random.default_rng(0), 1000
INPUTS, EXPERTS = RNG.normal(size=(60, 4)), RNG.normal(size=(60, 3))
TARGETS = INPUTS @ [1, -0.5, 0.3, -1] + EXPERTS @ [0.9, 0.5, -0.4] + 2 + RNG.normal(size=60) / 9
ADAM = optax.adam(optax.cosine_decay_schedule(0.05, STEPS))
POSITIVE, MIX, THIRDS = sets.Box(0, None), sets.Simplex(), np.full(3, 1 / 3)


@functools.cache
def optimum():
    kernel, bias, mix = cp.Variable(4, nonneg=True), cp.Variable(), cp.Variable(3, nonneg=True)
    error = cp.sum_squares(INPUTS @ kernel + bias + EXPERTS @ mix - TARGETS)
    cp.Problem(cp.Minimize(error), [cp.sum(mix) == 1]).solve("CLARABEL")
    return np.r_[kernel.value, bias.value, mix.value]


def check(kernel, bias, mix):
    assert np.all(kernel > 0)
    assert np.all(mix > 0)
    assert_close(np.r_[np.ravel(kernel), bias, mix], optimum(), atol=1e-4)


def error(layer, mix):
    return jnp.mean((layer[:, 0] + EXPERTS @ mix - TARGETS) ** 2)


class Blend(nnx.Module):
    def __init__(self):
        self.layers = nnx.List([nnx.Linear(4, 1, rngs=nnx.Rngs(0))])
        self.mix = nnx.Param(jnp.asarray(THIRDS, jnp.float32))


@nnx.jit
def nnx_step(model, optimizer):
    optimizer.update(model, nnx.grad(lambda m: error(m.layers[0](INPUTS), m.mix[...]))(model))


def test_nnx():
    model = Blend()
    params = nnx.state(model, nnx.Param)
    domain = sets.by_name(params, {"layers/*/kernel": POSITIVE, "mix": MIX})
    opt = sgm.constrain(ADAM, domain)
    with pytest.raises(ValueError, match=r"layers/0/kernel.* must start in its Box"):
        nnx.Optimizer(model, opt, wrt=nnx.Param)
    nnx.update(model, domain.pull_inside(params))
    optimizer = nnx.Optimizer(model, opt, wrt=nnx.Param)
    for _ in range(STEPS):
        nnx_step(model, optimizer)
    check(model.layers[0].kernel[...], model.layers[0].bias[...], model.mix[...])


@pytest.mark.parametrize("written", ["mapped", "as a dict", "from the module"])
def test_other_ways_to_write_the_sets_of_an_nnx_model(written):
    model = Blend()
    domain = {
        "mapped": lambda: sets.Product(
            jax.tree.map(lambda v: MIX if v.shape == (3,) else None, nnx.state(model, nnx.Param))
        ),
        "as a dict": lambda: sets.Product({"layers": None, "mix": MIX}),
        "from the module": lambda: sets.by_name(model, {"mix": MIX}),
    }[written]()
    optimizer = nnx.Optimizer(model, sgm.glide(domain), wrt=nnx.Param)
    optimizer.update(model, jax.tree.map(lambda v: v.at[0].set(9), nnx.state(model, nnx.Param)))
    assert_close(model.mix[...], np.array([4, 1, 1]) / 6, atol=1e-6)


class LinenBlend(nn.Module):
    @nn.compact
    def __call__(self):
        boxed = nn.with_partitioning(nn.initializers.lecun_normal(), (None, None))
        layer = nn.Dense(1, kernel_init=boxed, name="layer")
        return error(layer(INPUTS), self.param("mix", lambda _: THIRDS))


def test_linen_with_a_frozen_dict_and_a_boxed_kernel():
    model = LinenBlend()
    variables = quick.jit(model.init)(jax.random.key(0))
    domain = sets.by_name(variables, {"params/layer/kernel": POSITIVE, "*/mix": MIX})
    params, opt = domain.pull_inside(flax.core.freeze(variables)), sgm.constrain(ADAM, domain)
    step = quick.jit(lambda x, state: stepper(opt)(x, state, jax.grad(model.apply)(x)))
    state = opt.init(params)
    for _ in range(STEPS):
        params, state = step(params, state)
    found = params["params"]
    check(found["layer"]["kernel"].value, found["layer"]["bias"], found["mix"])


class EquinoxBlend(eqx.Module):
    net: eqx.nn.MLP  # It has functions among its leaves.
    value: jax.Array  # A name that only Flax's variables lose.


def test_equinox():
    model = EquinoxBlend(eqx.nn.MLP(4, 1, 1, 0, key=jax.random.key(0)), jnp.asarray(THIRDS))
    domain = sets.by_name(model, {"net/*/weight": POSITIVE, "value": MIX})
    model, opt = domain.pull_inside(model), sgm.constrain(ADAM, domain)
    state = opt.init(eqx.filter(model, eqx.is_inexact_array))

    @eqx.filter_jit
    def step(model, state):
        grads = eqx.filter_grad(lambda m: error(jax.vmap(m.net)(INPUTS), m.value))(model)
        updates, state = opt.update(grads, state, model)
        return eqx.apply_updates(model, updates), state

    for _ in range(STEPS):
        model, state = step(model, state)
    check(model.net.layers[0].weight, model.net.layers[0].bias, model.value)


def test_sharded_leaves_keep_their_sharding_and_their_values():
    script = Path(__file__).parents[1] / "support" / "sharded_training.py"
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
