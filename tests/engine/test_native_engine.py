"""The native engine behind the entry points: what it covers, and what a trial may depend on."""

import collections
import gc
import signal
import threading
import time
import weakref

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from set_cases import CASES

import sgm_jax as sgm
from sgm_jax import _native, methods
from sgm_jax._engine import _choice, _cores, _programs, _runner
from sgm_jax._util import _tree

KEY = jax.random.key(0)
NEEDS_LAPACK = {"transport", "polytope", "spectraplex", "complex spectraplex", "psd cone"}
TARGET = np.linspace(0.1, 0.7, 6)
STARTS = np.random.default_rng(0).uniform(0.05, 0.95, (150, 6))
METHODS = {
    "constant": methods.constant(6.0),
    "diminishing": methods.diminishing(6.0, weights=methods.weights(1)),
    "normalized": methods.normalized(methods.search([0.1, 0.5, 0.9])),
    "lipschitz_free": methods.lipschitz_free(0.3, beta=lambda s: 0.5 + 0.25 / (s + 1)),
    "strongly_convex": methods.strongly_convex(2.0),
    "custom": methods.custom(lambda s, norm, radius: radius / (s * norm)),
    "bundle": methods.bundle(),
    "auto": methods.auto(),
}


def kinked(x):
    """Its least value is 0, at `TARGET`."""
    return jnp.sum((x - TARGET) ** 2 + abs(x - TARGET))


PROBLEM = sgm.Problem(kinked, sgm.sets.Box(0, 1), STARTS[0])


@pytest.mark.parametrize("name", sorted(CASES.keys() - NEEDS_LAPACK - {"user's"}))
def test_it_covers_every_set_that_needs_no_lapack(name):
    domain, like = CASES[name].build(1.0), CASES[name].like
    middle = domain.interior_point(like)

    def distance(x):
        return _tree.dot(_tree.sub(x, middle), _tree.sub(x, middle))

    problem = sgm.Problem(distance, domain, middle)
    run = {"key": KEY, "trials": range(20), "steps": 300, "engine": "native"}
    result = sgm.replay(problem, **run)
    assert result.alive.all()
    assert np.max(result.value) <= 1e-12 * problem.radius**2


@pytest.mark.parametrize("name", METHODS)
def test_it_covers_every_method(name):
    result = sgm.solve_batch(PROBLEM, METHODS[name], x0=STARTS, steps=400, engine="native")
    assert np.all(result.value <= result.gap)
    assert np.max(result.value) < (1e-9 if name in ("auto", "bundle") else 0.2)


@pytest.mark.parametrize("name", ["lipschitz_free", "auto"])
def test_a_trial_depends_on_neither_its_neighbours_nor_the_cores(name, monkeypatch):
    def solved(rows):
        tol = 1e-6 if name == "auto" else 0.5  # Trials stop at different steps, and are packed.
        return sgm.solve_batch(PROBLEM, METHODS[name], x0=STARTS[rows], tol=tol, engine="native")

    together = solved(slice(None))
    assert len(set(together.steps.tolist())) > 3
    order = np.random.default_rng(1).permutation(len(STARTS))
    chex.assert_trees_all_equal(solved(order), together[order])
    monkeypatch.setattr(_cores, "count", lambda: 7)
    monkeypatch.setattr(_cores, "THREADED_WORK", 0)
    chex.assert_trees_all_equal(solved(slice(None)), together)
    monkeypatch.setattr(_choice, "_LONG_TRIAL", 0)  # So few trials then get a narrow tile.
    chex.assert_trees_all_equal(solved(slice(40, 43)), together[40:43])


def test_a_replay_has_the_very_values_that_were_counted():
    """The run is long enough for a difference in the last bit to grow."""
    problem = sgm.Problem(kinked, sgm.sets.Ball(2.0), STARTS[0], f_star=0)
    method, run = methods.normalized(), {"key": KEY, "steps": 500, "engine": "native"}
    values = np.sort(sgm.replay(problem, method, trials=range(64), history=50, **run).value)
    for tol, count in [(values[20], 21), (np.nextafter(values[20], 0), 20)]:
        assert sgm.success_rate(problem, method, trials=64, tol=tol, **run).success.count == count


def test_a_long_point_runs_one_trial_at_a_time():
    n = _runner._LONG_POINT + 5
    run = {"key": KEY, "trials": [0, 7, 2**40], "steps": 10}
    problem, method = sgm.problems.entropy(n, 2), methods.strongly_convex(0.5)
    ours, theirs = (sgm.replay(problem, method, engine=own, **run) for own in ("native", "xla"))
    assert_allclose(ours.value, -n / np.e, rtol=1e-7)
    assert_allclose(ours.x_last, theirs.x_last, rtol=1e-12)
    assert_array_equal(ours.status, theirs.status)


@pytest.mark.parametrize("trials", [None, 64])
def test_ctrl_c_ends_trials_that_would_take_minutes(trials):
    def run(tol):
        options = {"steps": 2**31 - 2**10, "tol": tol, "engine": "native"}
        if trials is None:
            return sgm.solve(PROBLEM, methods.normalized(), **options)
        return sgm.solve_batch(PROBLEM, methods.normalized(), x0=STARTS[:trials], **options)

    assert run(100.0).converged.all()  # It is compiled now.
    main, before = threading.main_thread().ident, threading.active_count()
    timer = threading.Timer(0.2, signal.pthread_kill, (main, signal.SIGINT))
    start = time.monotonic()
    timer.start()
    with pytest.raises(KeyboardInterrupt):
        run(1e-12)
    assert time.monotonic() - start < 10
    timer.join()
    assert threading.active_count() == before


def test_an_evicted_kernel_is_freed(monkeypatch):
    kernels, build = [], _native.Kernel

    def noted(*args, **options):
        kernels.append(weakref.ref(kernel := build(*args, **options)))
        return kernel

    monkeypatch.setattr(_native, "Kernel", noted)
    monkeypatch.setattr(_programs, "_forms", collections.OrderedDict())
    monkeypatch.setattr(_programs, "_MOST_FORMS", 1)
    for steps in (1, 2):
        assert sgm.solve(PROBLEM, methods.normalized(), steps=steps).steps == steps
    gc.collect()
    assert [kernel() is None for kernel in kernels] == [True, False]
