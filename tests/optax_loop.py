"""A training loop, and the two wrappers behind one signature."""

import jax
import numpy as np
import optax

import sgm_jax as sgm


def gliding_sgd(domain, beta=0.5):
    return optax.chain(optax.sgd(0.25), sgm.glide(domain, beta))


def whole_method(domain, beta=0.5):
    return sgm.optimizer(domain, sgm.methods.lipschitz_free(beta=beta), radius=0.25, average=True)


def stepper(opt, **extra):
    def step(params, state, grads):
        updates, state = opt.update(grads, state, params, **extra)
        return optax.apply_updates(params, updates), state

    return step


def train(opt, params, loss, steps, **extra):
    """The parameters after each step, and the last state."""
    step = stepper(opt, **extra)

    def body(carry, _):
        carry = step(*carry, jax.grad(loss)(carry[0]))
        return carry, carry[0]

    (_, state), path = jax.lax.scan(body, (params, opt.init(params)), length=steps)
    return path, state


def assert_close(actual, desired, atol=1e-14):
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=0, atol=atol), actual, desired)
