"""Tiles, packing and memory: a trial's result depends on none of them, nor on its neighbours."""

import collections

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from accelerator import accelerator

import sgm_jax as sgm
from sgm_jax import methods, problems, sets
from sgm_jax._engine import _cores, _programs, _task
from sgm_jax._engine._plan import Layout
from sgm_jax._solve import _solve

RNG = np.random.default_rng(0)
MATRIX = RNG.normal(size=(9, 6))


def scaled_fit(x, own):
    return own["scale"] * jnp.sum(own["weights"] * (MATRIX @ (x - own["center"])) ** 2)


def mixed_batch(trials=700):
    """Trials that die at once, converge early or run to the end, and some that trip each guard."""
    scale = RNG.choice([1e-200, 1e-4, 1e-2, 1, 1e200, np.nan], trials)
    own = {"scale": scale, "center": RNG.normal(size=(trials, 6)) / 3}
    own["weights"] = RNG.uniform(size=(trials, 9))
    problem = sgm.Problem(
        scaled_fit, sets.Ball(), np.zeros(6), args=jax.tree.map(lambda v: v[0], own)
    )
    return problem, own


def test_a_trial_has_the_same_bits_among_any_neighbours():
    problem, own = mixed_batch()

    def solve(order):
        args = jax.tree.map(lambda v: v[order], own)
        return jax.device_get(
            sgm.solve_batch(
                problem, methods.lipschitz_free(0), args=args, steps=300, tol=1e-4, engine="xla"
            )
        )

    whole = solve(np.arange(700))
    assert len(set(whole.status)) >= 3
    assert len(set(whole.steps)) > 20
    for order in (RNG.permutation(700), np.argsort(own["scale"]), np.arange(600) % 3):
        expected = jax.tree.map(lambda v, order=order: v[order], whole)
        jax.tree.map(np.testing.assert_array_equal, solve(order), expected)


def test_packed_trials_end_as_they_would_alone():
    starts, method = np.random.default_rng(1).uniform(0.05, 1, (3000, 5)), methods.normalized(1.0)

    def problem(x0):
        return sgm.Problem(lambda x: x @ jnp.log(x), sets.Box(0, 1.1), x0, radius=1.5)

    def alone(x0):
        return sgm.solve(problem(x0), method, steps=40)

    ours = sgm.solve_batch(problem(starts[0]), method, x0=starts, steps=40, engine="xla")
    theirs = jax.jit(jax.vmap(alone))(starts)
    assert 0.05 < np.mean(ours.alive) < 0.75
    chex.assert_trees_all_equal((ours.status, ours.steps), (theirs.status, theirs.steps))
    np.testing.assert_allclose(ours.x, theirs.x, rtol=1e-6)


def test_tiles_whose_trials_have_died_are_not_run():
    calls = []

    def fun(x):
        jax.debug.callback(lambda: calls.append(None))
        return jnp.where(x[0] < 0.05, x[0], jnp.nan)

    def tile_steps(upper):
        calls.clear()
        problem = sgm.Problem(fun, sets.Box(0, upper), [0.01], f_star=0)
        options = {
            "key": jax.random.key(0),
            "trials": 8192 * _cores.count(),
            "tol": 0,
            "engine": "xla",
        }
        survival = sgm.success_rate(problem, methods.normalized(), steps=100, **options).survival
        jax.effects_barrier()
        assert survival.low < 0.05 / upper <= survival.high
        return len(calls)

    assert tile_steps(1) < 0.2 * tile_steps(0.05)


def test_the_cache_of_programs_is_bounded(monkeypatch):
    monkeypatch.setattr(_programs, "_forms", collections.OrderedDict())
    monkeypatch.setattr(_programs, "_MOST_FORMS", 2)
    plans = [job(steps).plan for steps in (1, 2, 1, 3, 1, 2)]
    assert plans[0] is plans[2] is plans[4]
    assert plans[1] is not plans[5]
    assert len(_programs._forms) == 2


def job(steps=10, n=1000, device=None):
    trial = _solve.make_trial(problems.entropy(n), methods.normalized(), steps, None)
    return _programs.Job(_task.Solve(trial, 0, None, None), None, device or jax.devices()[0])


def test_an_accelerators_tiles_follow_its_free_memory():
    small, large, busy = (job(device=accelerator(*memory)) for memory in [(4,), (16,), (16, 12)])
    assert large.layout(10**9).size == 4 * small.layout(10**9).size > job().layout(10**9).size
    assert busy.layout(10**9) == small.layout(10**9)
    assert large.layout(1000) == Layout(1024, 1)
    assert not large.threaded


def estimate(trials=5000, **options):
    problem, method = problems.entropy(3, 1.1), methods.strongly_convex(1 / 1.1, beta=1.0)
    options |= {"key": jax.random.key(0), "steps": 5, "tol": 1e-3, "engine": "xla"}
    return sgm.success_rate(problem, method, trials=trials, **options)


def test_a_failed_allocation_loses_no_count(monkeypatch):
    whole, compiled, sizes = estimate(40_000), _programs.Job.compiled, []

    def failing(self, fn, static, *inputs):
        call, size = compiled(self, fn, static, *inputs), static[-1].size

        def run(span):
            if size > 10_000 and span[1] > 10_000:
                raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory.")
            sizes.append(size)
            return call(span)

        return run

    monkeypatch.setattr(_programs.Job, "compiled", failing)
    assert estimate(40_000) == whole
    assert sizes[0] == 2 * sizes[-1]


def test_tiles_shrink_to_what_the_compiled_program_needs(monkeypatch):
    whole, sizes = estimate(), []

    def needed(program):
        sizes.append(program.memory_analysis().temp_size_in_bytes)
        return 2**20 * sizes[-1]

    monkeypatch.setattr(_programs, "_forms", collections.OrderedDict())
    monkeypatch.setattr(_programs._xla, "bytes_needed", needed)
    monkeypatch.setattr(_programs.Job, "room", lambda _: 2**20 * sizes[0] // 3)
    assert estimate() == whole
    assert sizes[-1] <= sizes[0] / 3
    monkeypatch.setattr(_programs.Job, "room", lambda _: 1)
    with pytest.raises(MemoryError, match=r"One trial does not fit.*smaller problem"):
        estimate()


@pytest.mark.parametrize("name", ["ellipse", "simplex"])
@pytest.mark.slow
def test_the_accelerators_plan_counts_as_the_cpus_does(name, monkeypatch):
    problem, method, tol = problems.ellipse(k2=7), methods.normalized(beta=1.0), 1e-2
    if name == "simplex":
        problem, method, tol = problems.mixture_weights(MATRIX.T**2), methods.lipschitz_free(), 0.02

    def run():
        starts = jax.vmap(lambda k: problem.domain.sample(k, problem.x0))
        x0 = jax.jit(starts)(jax.random.split(jax.random.key(1), 100))
        options = {
            "key": jax.random.key(0),
            "trials": 5000,
            "steps": 100,
            "tol": tol,
            "engine": "xla",
        }
        result = sgm.solve_batch(problem, method, x0=x0, steps=5) if name == "simplex" else None
        return sgm.success_rate(problem, method, **options), result

    estimate, result = run()
    monkeypatch.setattr(_programs, "platform_of", lambda _: "gpu")
    other_estimate, other = run()
    assert 0 < estimate.success.count < 5000
    assert other_estimate == estimate
    chex.assert_trees_all_close(other, result, rtol=1e-9, atol=1e-12)
