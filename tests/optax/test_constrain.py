"""`constrain` ends at optima that are known in closed form, or from CVXPY."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import quick
from optax_loop import assert_close, feed, stepper, train
from scipy.optimize import brentq

import sgm_jax as sgm
from sgm_jax import sets

STEPS = 5000
SHARES, COSTS, FAR = np.array([0.7, 0.2, 0.1]), np.array([0, 1, 50.0]), np.array([3, 1.0])
START = np.array([0.5, 0.125, 0.375])


def decay(rate=1e-2, steps=STEPS):
    return optax.cosine_decay_schedule(rate, steps)


def descent(opt, loss, start):
    """A compiled run, as a function of the noise on its gradients."""

    def step(carry, noise):
        grads = jax.tree.map(lambda g, z: (g + z).astype(g.dtype), jax.grad(loss)(carry[0]), noise)
        return stepper(opt)(*carry, grads), None

    return quick.jit(lambda noise: jax.lax.scan(step, (start, opt.init(start)), noise)[0][0])


def normal(like, scale, steps=STEPS, seed=0):
    rng = np.random.default_rng(seed)
    return jax.tree.map(lambda v: scale * rng.normal(size=(steps, *v.shape)), like)


OPTIMIZERS = {
    "momentum": optax.sgd(decay(1e-3), momentum=0.9),
    "adam": optax.adam(decay()),
    "amsgrad": optax.amsgrad(decay()),
    "adagrad": optax.adagrad(decay(0.1)),
    "lion": optax.lion(decay(2e-3)),
}


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_problems_on_which_a_projection_after_adam_stops_short(name):
    def loss(x):
        log, square, entropy = x["rows"]
        on_simplices = -SHARES @ jnp.log(log) + entropy @ (jnp.log(entropy) + COSTS)
        offsets = (square - np.array([1.5, 1.2, 0.9]), x["ball"] - FAR, x["ellipse"] - FAR)
        return on_simplices + sum(d @ d for d in offsets)

    form = np.array([1, 4])
    multiplier = brentq(lambda t: form @ (FAR / (1 + t * form)) ** 2 - 1, 0, 9)
    optimum = {
        "rows": np.array([SHARES, np.array([19, 10, 1]) / 30, jax.nn.softmax(-COSTS)]),
        "ball": FAR / 10**0.5,
        "ellipse": FAR / (1 + multiplier * form),
    }
    factors = {"rows": sets.Simplex(axis=1), "ball": sets.Ball(), "ellipse": sets.Ellipsoid(form)}
    start = {"rows": np.full((3, 3), 1 / 3), "ball": np.zeros(2), "ellipse": np.zeros(2)}
    run = descent(sgm.constrain(OPTIMIZERS[name], sets.Product(factors)), loss, start)
    assert_close(run(normal(start, 0)), optimum, atol=1e-4)
    # One run is off by about 0.01 even with no constraint, so the mean of several shows the bias.
    ends = [run(normal(start, 1, seed=seed)) for seed in range(8)]
    assert_close(jax.tree.map(lambda *x: np.mean(x, 0), *ends), optimum, atol=1e-2)


class HalfSpace(sets.ConvexSet):
    """``sum(x) <= 1``, with nothing but what a set must have."""

    def project(self, y):
        return y - jnp.maximum(y.sum() - 1, 0) / y.size

    def is_interior(self, x):
        return x.sum() < 1

    def linear_min(self, g):
        return jnp.full_like(g, jnp.inf)

    def interior_point(self, like):
        return jnp.zeros_like(like)


WEIGHTS = np.array([[1, 2, 0.5], [3, 1, 1.5], [1, 0.25, 2]])
QUADRATICS = {
    "own set": (HalfSpace(), optax.adam, lambda x: [cp.sum(x) <= 1]),
    "l1": (sets.L1Ball(), optax.rmsprop, lambda x: [cp.sum(cp.abs(x)) <= 1]),
    "section": (
        sets.BoxSection(0, 0.6, WEIGHTS, 3),
        optax.yogi,
        lambda x: [x >= 0, x <= 0.6, cp.sum(cp.multiply(WEIGHTS, x)) == 3],
    ),
    "spectraplex": (sets.Spectraplex(), optax.adam, lambda x: [x == x.T, x >> 0, cp.trace(x) == 1]),
    "psd cone": (sets.PSDCone(), optax.adam, lambda x: [x == x.T, x >> 0]),
    "rows": (
        sets.Ball([0.5, 1, 9], axis=1),
        optax.adam,
        lambda x: [cp.norm(x, 2, 1) <= np.array([0.5, 1, 9])],
    ),
    "box": (sets.Box(0, 0.6), optax.adabelief, lambda x: [x >= 0, x <= 0.6]),
    "box, in a full metric": (sets.Box(0, 0.6), optax.contrib.muon, lambda x: [x >= 0, x <= 0.6]),
}


@pytest.mark.parametrize("name", QUADRATICS)
def test_least_squares_with_no_symmetry_in_float32(name):
    domain, inner, constraints = QUADRATICS[name]
    rng = np.random.default_rng(3)
    a = rng.normal(size=(18, 9)) / 3
    b = a @ rng.normal(0.4, 0.5, 9)
    x = cp.Variable((3, 3))
    cp.Problem(cp.Minimize(cp.sum_squares(a @ cp.vec(x, "C") - b)), constraints(x)).solve(
        "CLARABEL"
    )
    assert abs(a @ x.value.ravel() - b).max() > 0.05  # The set is in the way.
    start = quick.jit(domain.interior_point)(np.zeros((3, 3), np.float32))
    opt = sgm.constrain(inner(decay(steps=3000)), domain)
    path, _ = train(opt, start, lambda x: jnp.sum((a @ x.ravel() - b) ** 2), 3000)
    assert_close(path[-1], x.value, atol=5e-4)


@pytest.mark.parametrize("inner", [optax.sgd(decay(0.1, 2000)), optax.adam(decay(steps=2000))])
def test_a_penalty_inside_the_optimizer_pulls_the_point_off_a_face(inner):
    opt = sgm.constrain(optax.chain(optax.add_decayed_weights(4.0), inner), sets.Ball())
    start = FAR / np.linalg.norm(FAR) * (1 - 1e-9)
    path, _ = train(opt, start, lambda x: jnp.sum((x - FAR) ** 2) / 2, 2000)
    assert_close(path[-1], FAR / 5, atol=1e-6)


def test_free_leaves_move_as_under_the_optimizer_alone_and_a_nan_spoils_nothing():
    inner, start = optax.adamw(0.1), {"mix": START, "box": START, "free": START}
    opt = sgm.constrain(inner, sets.by_name(start, {"mix": sets.Simplex(), "box": sets.Box(0, 1)}))
    step, alone, grads = quick.jit(stepper(opt)), quick.jit(stepper(inner)), normal(start, 1, 5)
    ours, theirs = (start, opt.init(start)), (start, inner.init(start))
    for i in range(5):
        row = jax.tree.map(lambda g, i=i: g[i], grads)
        ours, theirs = step(*ours, row), alone(*theirs, row)
        assert_close(ours[0]["free"], theirs[0]["free"], atol=0)
        for name in start:
            params, state = step(*ours, row | {name: np.array([1, np.nan, 1])})
            assert_close((params, state), (ours[0], ours[1]._replace(nonfinite_count=1)), atol=0)


def test_extra_arguments_reach_the_optimizer():
    opt = sgm.constrain(optax.polyak_sgd(), sets.Box(-9, 9))
    path, _ = feed(opt, START, FAR[None, [0, 1, 1]], value=5.5)
    assert_close(path[0], START - 0.25 * FAR[[0, 1, 1]])


def test_an_optimizer_that_rests_is_not_moved():
    opt = sgm.constrain(optax.MultiSteps(optax.adam(0.1), 2), sets.Ball())
    path, _ = feed(opt, np.array([0.99, 0]), np.tile(-FAR, (6, 1)))
    assert_close(path[2::2], path[1:-1:2], atol=0)
    assert path[-1, 1] > 0.05


@pytest.mark.parametrize("start", ["projected", "pulled"])
def test_a_start_where_the_gradient_is_not_finite_trains(start):
    domain, outside = sets.Box(0, None), np.array([-1, 1], np.float32)
    opt = sgm.constrain(optax.adam(0.1, b2=0.9), domain)
    with pytest.raises(ValueError, match=r"domain\.pull_inside\(params\)"):
        opt.init(outside)
    v = domain.project(outside) if start == "projected" else domain.pull_inside(outside)
    path, state = train(opt, v, lambda v: jnp.sum(1 / v + jnp.log(v)), 300)
    assert_close(path[-1], np.ones(2), atol=0.03)
    assert state.nonfinite_count == (start == "projected")


@pytest.mark.parametrize(
    "opt",
    [
        sgm.constrain(optax.adam(0.02), sets.Simplex()),
        optax.chain(optax.sgd(0.05), sgm.glide(sets.Simplex())),
        sgm.optimizer(sets.Simplex()),
    ],
    ids=["constrain", "glide", "optimizer"],
)
def test_a_start_outside_that_jit_hides_from_init_is_brought_in(opt):
    run = descent(opt, lambda x: x @ jnp.log(x / SHARES), jnp.array([-0.5, 0.2, 0.9]))
    assert_close(run(np.zeros((1000, 3))), SHARES, atol=1e-3)


def test_the_evaluation_point_of_a_schedule_free_optimizer_is_the_optimum():
    opt = sgm.constrain(optax.contrib.schedule_free_adamw(0.1), sets.Box(0, 0.7))
    path, state = train(opt, START, lambda x: jnp.sum((x - np.array([0.9, 0.5, -0.4])) ** 2), 3000)
    averaged = optax.contrib.schedule_free_eval_params(state.inner_state, path[-1])
    assert_close(averaged, np.array([0.7, 0.5, 0]), atol=1e-4)


def test_the_optimizer_comes_first():
    with pytest.raises(TypeError, match="inner must be an optax optimizer"):
        sgm.constrain(sets.Simplex(), optax.adam(0.1))
    with pytest.raises(TypeError, match="inner must be an optax optimizer"):
        sgm.constrain(optax.adam, sets.Simplex())
