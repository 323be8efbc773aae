"""Every step rule, beta and family of weights against the paper's formulas in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref

import sgm_jax as sgm
from sgm_jax import methods

STEPS = 20
COSTS = np.array([0.3, -1.0, 0.8, 2.0, -0.2, 0.0, 1.1])


def softmax(x, c):
    return jnp.sum(x * (jnp.log(x) + c))


def pair(name):
    """Our problem, the reference's, and some starts."""
    rng = np.random.default_rng(0)
    if name == "ellipse":
        starts = rng.uniform(-0.7, 0.7, (4, 2)) * np.sqrt([50, 10])
        return sgm.problems.ellipse(2, 10, 100), ref.ellipse(2, 10, 100), starts
    if name == "renegar":
        return sgm.problems.renegar(), ref.renegar(), rng.uniform([0.2, -1], 1, (4, 2))
    if name == "entropy":
        return sgm.problems.entropy(6, 2), ref.entropy(6, 2), rng.uniform(0, 2, (4, 6))
    starts = rng.dirichlet(np.ones(7), 4)
    problem = sgm.Problem(softmax, sgm.sets.Simplex(), starts[0], args=COSTS)
    return problem, ref.softmax(COSTS), starts


def own_alpha(s, grad_norm, radius):
    return radius / (2 * s + jnp.tanh(grad_norm))


# Our factory and the reference's, each of one number; and numbers to try.
RULES = {
    "constant": (methods.constant, ref.constant, [2.0, 9.0]),
    "diminishing": (methods.diminishing, ref.diminishing, [3.0, 9.0]),
    "normalized": (lambda _, *a, **k: methods.normalized(*a, **k), lambda _: ref.normalized(), [0]),
    "lipschitz_free": (methods.lipschitz_free, ref.lipschitz_free, [0.0, 0.4, 1.0]),
    "strongly_convex": (methods.strongly_convex, ref.strongly_convex, [0.5, 0.3]),
    "custom": (
        lambda _, *a, **k: methods.custom(own_alpha, *a, **k),
        lambda _: lambda s, t, R, norms, beta: R / (2 * s + np.tanh(norms[-1])),
        [0],
    ),
}
# Ours, and the reference's candidates at step s. A schedule counts from 0, and s from 1.
BETAS = {
    "number": [(0.5, lambda s: [0.5]), (0.15, lambda s: [0.15])],
    "schedule": [
        (
            lambda count: 0.2 + 0.5 * 0.8 ** count.astype(float),
            lambda s: [0.2 + 0.5 * 0.8 ** (s - 1)],
        )
    ],
    "search": [(methods.search([0.1, 0.45, 0.8]), lambda s: [0.1, 0.45, 0.8])],
}
WEIGHTS = {
    "default": [None],
    "with beta": [methods.weights(k) for k in (-1, -0.5, 0, 1, 3)],
    "without beta": [methods.weights(k, with_beta=False) for k in (-1, -0.5, 0, 1, 3)],
}


def weights_of(run, rule, weights):
    if weights is not None:
        return run.family(weights.k) * (run.beta if weights.with_beta else 1)
    return {"normalized": run.alpha * run.beta, "strongly_convex": run.s}.get(rule, run.beta)


def close(ours, theirs):
    np.testing.assert_allclose(ours, theirs, rtol=1e-10, atol=1e-10)


def check_history(history, run):
    close(history.x, run.x)
    close(history.value, run.value)
    close(history.best, np.minimum.accumulate(run.value))
    close(history.grad_norm[:-1], run.norm)
    close(history.alpha[:-1], run.alpha)
    close(history.beta[:-1], run.beta)


def check_result(result, run, w):
    assert (result.status, result.steps) == (sgm.Status.FINISHED, STEPS)
    close(result.x_last, run.x[-1])
    close(result.value, run.value.min())
    close(result.x_avg, run.average(w))
    tied = run.x[run.value <= run.value.min() + 1e-13]
    assert np.abs(tied - np.asarray(result.x)).max(axis=1).min() < 1e-10


def rows(result):
    result = jax.device_get(result)
    return [jax.tree.map(lambda v, i=i: v[i], result) for i in range(len(result.status))]


# Each line is one compilation. A history runs another loop, as do points of a few entries.
@pytest.mark.parametrize(
    ("rule", "beta", "weights", "name", "history"),
    [
        ("constant", "schedule", "default", "entropy", False),
        ("diminishing", "search", "default", "renegar", False),
        ("normalized", "number", "with beta", "renegar", False),
        ("normalized", "search", "default", "ellipse", True),
        ("lipschitz_free", "number", "without beta", "renegar", True),
        ("lipschitz_free", "schedule", "with beta", "softmax", False),
        ("lipschitz_free", "number", "default", "ellipse", False),
        ("strongly_convex", "schedule", "default", "entropy", False),
        ("custom", "schedule", "default", "renegar", True),
    ],
)
def test_matches_the_paper(rule, beta, weights, name, history):
    problem, example, starts = pair(name)
    ours, theirs, numbers = RULES[rule]
    bounds_compared = 0
    for number in numbers:
        for our_beta, candidates in BETAS[beta]:
            runs = [ref.run(example, x, theirs(number), candidates, STEPS) for x in starts]
            for family in WEIGHTS[weights]:
                method = ours(number, our_beta, weights=family)
                batch = sgm.solve_batch(problem, method, x0=starts, steps=STEPS, history=history)
                for result, run in zip(rows(batch), runs, strict=True):
                    w = weights_of(run, rule, family)
                    check_result(result, run, w)
                    if history:
                        check_history(result.history, run)
                    if rule == "strongly_convex" and family is None:
                        close(result.bound, run.strongly_convex_bound(number))
                    elif run.meets_c1(w):
                        close(result.bound, run.convex_bound(w, example.radius))
                    else:
                        assert result.bound > run.convex_bound(w, example.radius)
                        continue
                    bounds_compared += 1
    assert bounds_compared


def test_a_search_under_c3_gives_each_candidate_its_own_alpha():
    problem, example, starts = pair("entropy")
    method, rule = methods.strongly_convex(0.5, BETAS["search"][0][0]), ref.strongly_convex(0.5)
    batch = sgm.solve_batch(problem, method, x0=starts, steps=STEPS, history=True)
    for result, start in zip(rows(batch), starts, strict=True):
        close(result.history.x, ref.run(example, start, rule, BETAS["search"][0][1], STEPS).x)
        # Where no candidate is projected they all tie, so the rest is checked on our own choices.
        chosen = result.history.beta
        run = ref.run(example, start, rule, lambda s, chosen=chosen: [chosen[s - 1]], STEPS)
        check_history(result.history, run)
        check_result(result, run, run.s)
        close(result.bound, run.strongly_convex_bound(0.5))


def test_beta_one_is_the_projected_method_and_dies_where_it_does():
    problem, example, _ = pair("renegar")
    starts = np.random.default_rng(1).uniform([0, -1], 1, (4, 2))
    method = methods.normalized(1.0, weights=methods.weights(-1))
    batch = sgm.solve_batch(problem, method, x0=starts, steps=STEPS)
    for result, start in zip(rows(batch), starts, strict=True):
        with np.errstate(all="ignore"):
            run = ref.run(example, start, ref.normalized(), lambda s: [1.0], STEPS)
        death = np.flatnonzero(run.x[:, 0] == 0)[0]
        assert (result.status, result.steps) == (sgm.Status.NO_SUBGRADIENT, death)
        close(result.x_last, run.x[death - 1])
        close(result.value, run.value[:death].min())
        close(result.x_avg, np.average(run.x[:death], 0, run.alpha[:death]))


@pytest.mark.parametrize(
    ("rule", "name"),
    [("normalized", "ellipse"), ("lipschitz_free", "renegar"), ("strongly_convex", "entropy")],
)
def test_success_rate_takes_the_same_steps(rule, name):
    """It reports only counts, so we bracket the reference's error between two tolerances."""
    problem, example, starts = pair(name)
    ours, theirs, numbers = RULES[rule]
    error = ref.run(example, starts[0], theirs(numbers[-1]), lambda s: [0.3], 5).value.min()
    error -= example.f_star
    assert error > 1e-9

    def sampler(key):
        return jnp.asarray(starts[0])

    def successes(tol):
        method, key = ours(numbers[-1], 0.3), jax.random.key(0)
        options = {"key": key, "trials": 3, "steps": 5, "tol": tol, "sampler": sampler}
        return sgm.success_rate(problem, method, **options).success.count

    assert (successes(error - 1e-11), successes(error + 1e-11)) == (0, 3)
