"""A training loop, and the three wrappers behind one signature."""

import jax
import numpy as np
import optax
import quick

import sgm_jax as sgm


def gliding_sgd(domain, beta=0.5):
    return optax.chain(optax.sgd(0.25), sgm.glide(domain, beta))


def constrained_sgd(domain, beta=0.5):
    return sgm.constrain(optax.sgd(0.25), domain, beta)


def whole_method(domain, beta=0.5):
    return sgm.optimizer(domain, sgm.methods.lipschitz_free(beta=beta), radius=0.25, average=True)


def stepper(opt, **extra):
    def step(params, state, grads):
        updates, state = opt.update(grads, state, params, **extra)
        return optax.apply_updates(params, updates), state

    return step


def feed(opt, params, grads, **extra):
    """The parameters after each row of ``grads``, and the last state."""

    def body(carry, grad):
        carry = stepper(opt, **extra)(*carry, grad)
        return carry, carry[0]

    start = params, opt.init(params)
    (_, state), path = quick.run(lambda *inputs: jax.lax.scan(body, *inputs), start, grads)
    return path, state


def train(opt, params, loss, steps, jit=quick.jit, **extra):
    """The parameters after each step down ``loss``, and the last state."""

    def body(carry, _):
        carry = stepper(opt, **extra)(*carry, jax.grad(loss)(carry[0]))
        # As bits: on CPU, XLA would convert a whole bfloat16 path at every step.
        return carry, carry[0].view(f"uint{8 * params.dtype.itemsize}")

    run = jit(lambda start: jax.lax.scan(body, start, length=steps))
    (_, state), path = run((params, opt.init(params)))
    return np.asarray(path).view(params.dtype), state


def assert_close(actual, desired, atol=1e-14):
    def check(a, b):
        np.testing.assert_allclose(a, b, rtol=0, atol=atol, equal_nan=False)

    jax.tree.map(check, actual, desired)
