"""What is particular to `optimizer`, to `glide` and to `averaged_params`."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import quick
from optax_loop import assert_close, feed, stepper, train

import sgm_jax as sgm
from sgm_jax import methods, sets

STEPS = 20
BOX = sets.Box(0, 1)
START = np.array([0.5, 0.125, 0.375])
COSTS = np.array([0.3, -1.0, 4.0])
SEARCH = methods.search([0.1, 0.5, 0.9])


def softmax(x):
    return jnp.sum(x * (jnp.log(x) + COSTS))


def falling(count):
    """In float64, since two programs may round a float32 schedule differently."""
    return optax.linear_schedule(0.9, 0.1, STEPS)(count.astype(float))


FOLLOWED = {
    "constant": (BOX, methods.constant(6.0, 0.3)),
    "diminishing": (BOX, methods.diminishing(6.0, falling)),
    "normalized": (sets.Simplex(), methods.normalized()),
    "lipschitz_free": (BOX, methods.lipschitz_free(0.4, weights=methods.weights(3))),
    "strongly_convex": (BOX, methods.strongly_convex(1.0, SEARCH)),
    "custom": (BOX, methods.custom(lambda s, norm, radius: radius / (s * norm))),
}


@pytest.mark.parametrize("name", FOLLOWED)
def test_optimizer_follows_solve(name):
    domain, method = FOLLOWED[name]
    problem = sgm.Problem(softmax, domain, START)
    result = quick.run(lambda: sgm.solve(problem, method, steps=STEPS, history=True))
    assert result.steps == STEPS
    opt = sgm.optimizer(domain, method, average=True, steps=STEPS)
    path, state = train(opt, jnp.asarray(START), softmax, STEPS, value_fn=softmax)
    assert_close(path, result.history.x[1:], atol=1e-11)
    assert_close(sgm.averaged_params(state), result.x_avg, atol=1e-11)


def test_glide_passes_on_the_updates_of_free_leaves_bit_for_bit():
    opt = sgm.glide(sets.Product({"box": BOX, "free": None}))
    params = {"box": START, "free": (START * 1e9, np.array([1j]))}
    updates = {"box": COSTS, "free": (COSTS * 1e-9, np.array([2 - 1j]))}
    new, _ = quick.jit(opt.update)(updates, opt.init(params), params)
    assert_close(new["free"], updates["free"], atol=0)
    assert_close(new["box"], np.array([0.15, -0.0625, 0.3125]))


def test_apply_if_finite_lets_adam_outlive_a_nan():
    chain = optax.chain(optax.adam(0.1), sgm.glide(BOX))
    grads = np.array([COSTS, COSTS * np.nan, COSTS, COSTS])
    path, state = feed(chain, START, grads)
    assert_close(path[-1], path[0], atol=0)
    assert optax.tree.get(state, "nonfinite_count") == 3
    path, _ = feed(optax.apply_if_finite(chain, 5), START, grads)
    assert np.all(path[-1] != path[-2])


def test_a_gradient_whose_square_overflows_or_underflows_makes_the_same_step():
    opt, start = sgm.optimizer(BOX, methods.normalized(), radius=0.1), START.astype(np.float32)
    step = jax.jit(stepper(opt))
    for scale in (1e-30, 1, 1e35, 0):
        params, state = step(start, opt.init(start), (scale * COSTS).astype(np.float32))
        assert_close(params, START - 0.05 * (scale > 0) * COSTS / np.linalg.norm(COSTS), 1e-7)
        assert state.nonfinite_count == 0


def test_the_numbers_of_optimizer_can_be_injected():
    opt = optax.inject_hyperparams(sgm.optimizer)(BOX, methods.constant(5.0), radius=0.2, steps=4)
    path, _ = feed(opt, jnp.asarray(START), COSTS[None])
    assert_close(path[0], START - 0.5 * 0.2 / (5 * 2) * COSTS)


def test_every_rule_has_one_layout_so_that_a_checkpoint_fits_any():
    states = [sgm.optimizer(BOX, rule, steps=9).init(START) for _, rule in FOLLOWED.values()]
    assert len({jax.tree.structure(state) for state in states}) == 1


def test_the_average_starts_at_the_start_and_is_found_in_a_wrapped_state():
    inner = optax.chain(optax.clip(1.0), sgm.optimizer(BOX, average=True))
    state = optax.apply_if_finite(optax.MultiSteps(inner, 2), 3).init(START)
    assert_close(sgm.averaged_params(state), START, atol=0)


def test_averaged_params_needs_exactly_one_average():
    with pytest.raises(ValueError, match="average=True"):
        sgm.averaged_params(sgm.optimizer(BOX).init(START))
    state = sgm.optimizer(BOX, average=True).init({"a": START})
    with pytest.raises(ValueError, match="several averages"):
        sgm.averaged_params((state, state))


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"method": methods.auto()}, ValueError, "use sgm.solve"),
        ({"method": methods.normalized}, TypeError, "call it"),
        ({"method": methods.constant(1.0)}, ValueError, "pass steps="),
        ({"steps": 0}, ValueError, "steps must be at least 1"),
        ({"steps": 2.5}, TypeError, "steps must be a whole number"),
        ({"radius": -1}, ValueError, "radius must be a positive"),
    ],
)
def test_optimizer_refuses_bad_arguments(arguments, error, message):
    with pytest.raises(error, match=message):
        sgm.optimizer(BOX, **arguments)


@pytest.mark.parametrize("run", [lambda f, x: f(x), jax.eval_shape], ids=["eager", "traced"])
def test_an_unbounded_domain_needs_a_radius_unless_the_rule_has_no_use_for_one(run):
    optimizer = functools.partial(sgm.optimizer, sets.Box(0, np.inf))
    with pytest.raises(ValueError, match="Pass radius="):
        run(optimizer().init, START)
    run(optimizer(methods.strongly_convex(1.0)).init, START)


def test_optimizer_reads_what_a_rule_closes_over_at_each_update():
    rates = [0.01]
    opt = sgm.optimizer(BOX, methods.custom(lambda *_: rates[-1], beta=0.5))
    for rate in (0.01, 0.02):
        rates.append(rate)
        assert_close(opt.update(COSTS, opt.init(START), START)[0], -0.5 * rate * COSTS)
