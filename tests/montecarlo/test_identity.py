"""Estimates add exactly if they are of one experiment."""

import copy
import json
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sgm_jax as sgm
from sgm_jax import methods, oracles, sets
from sgm_jax._montecarlo import _probes, _rounds, _tally

KEY = jax.random.key(0)
DATA = np.linspace(1, 2, 10_000)


@pytest.fixture(autouse=True)
def no_trials(monkeypatch):
    """An identity does not depend on the counts, so nothing need be compiled for them."""

    def count(studies, span, mesh, engine):
        survivor = _tally.encode(*np.array([sgm.Status.FINISHED, False, False]))
        counts = len(span) * (np.arange(_tally._CODES) == int(survivor))
        yield _rounds.Part((_tally.Tally(len(span), counts),), np.zeros((1, 1), int))

    monkeypatch.setattr(_rounds, "count", count)


def run(first=0, key=KEY, **changes):
    """An experiment in which each function closes over a number of its own."""
    v = {
        **{"c": 0.3, "slope": 2.0, "edge": 1e-3, "switch": 50.0, "power": 0.7, "spread": 1.0},
        **{"f_star": -10.0, "upper": 1.0, "data": DATA, "tol": 1e-9},
    } | changes
    problem = sgm.Problem(
        lambda x, data: jnp.sum((x - v["c"]) ** 2),
        sets.Box(0, v["upper"]),
        [0.5, 0.5],
        args=v["data"],
        f_star=v["f_star"],
        subgradient=lambda x, data: v["slope"] * x,
        has_subgradient=lambda x: x > v["edge"],
    )
    method = methods.custom(
        lambda s, norm, radius: radius / norm / s ** v["power"],
        beta=lambda count: jnp.where(count < v["switch"], 0.5, 0.9),
    )

    def sampler(key):
        return v["spread"] * jax.random.uniform(key, (2,))

    options = {"key": key, "trials": 10, "steps": 100, "tol": v["tol"], "sampler": sampler}
    return sgm.success_rate(problem, method, first_trial=first, **options)


def of(problem=None, method=None, first=0):
    problem = problem or sgm.problems.renegar()
    options = {"key": KEY, "trials": 10, "steps": 100, "tol": 1e-3, "first_trial": first}
    return sgm.success_rate(problem, method or methods.normalized(), **options)


def stored(estimate):
    return sgm.Estimate.from_dict(json.loads(json.dumps(estimate.to_dict(), allow_nan=False)))


def refused(first, second, name):
    with pytest.raises(ValueError, match=f"differ in {name}[, ]"):
        stored(first) + second


@pytest.mark.parametrize(
    ("change", "name"),
    [
        ({"f_star": -10 - 1e-8}, "f_star"),
        ({"f_star": -10 - 1e-12}, "f_star"),
        ({"upper": 1 + 1e-12}, "domain"),
        ({"data": DATA + 1e-10 * (np.arange(DATA.size) == 77)}, "args"),
        ({"data": DATA[::-1]}, "args"),
        ({"c": 5.0}, "objective"),
        ({"c": 0.3 + 1e-9}, "objective"),
        ({"slope": 2.001}, "subgradient"),
        ({"edge": 1e-5}, "has_subgradient"),
        ({"switch": 51.0}, "beta schedule"),
        ({"power": 0.7001}, "step rule"),
        ({"spread": 0.999}, "sampler"),
        ({"tol": 1.0001e-9}, "tol"),
    ],
)
def test_a_change_in_any_part_is_refused_and_named(change, name):
    refused(run(), run(10, **change), name)


def test_the_last_bits_of_numbers_and_values_do_not_matter():
    rng = np.random.default_rng(0)
    for _ in range(10):
        numbers = {"c": 0.3, "slope": 2.0, "power": 0.7, "spread": 1.0, "upper": 1.0, "tol": 1e-9}
        moved = {
            name: v * (1 + 2.0**-52 * rng.integers(-2, 3, np.shape(v)))
            for name, v in (numbers | {"f_star": -10.0, "data": DATA}).items()
        }
        assert (stored(run()) + run(10, **moved)).ranges == ((0, 20),)


def test_a_number_on_a_boundary_of_float32_rounding_still_adds():
    edge = -10 - 2.0**-21
    first, second = run(f_star=np.nextafter(edge, 0)), run(10, f_star=np.nextafter(edge, -11))
    assert first.settings != second.settings
    assert (first + second).survival.trials == 20


@pytest.mark.parametrize("beta", [1 - 1e-9, np.nextafter(1, 0)])
def test_a_beta_below_1_is_not_1(beta):
    refused(of(method=methods.normalized(1)), of(None, methods.normalized(beta), 10), "method")


def test_the_generator_is_part_of_the_experiment():
    rbg, unsafe = (jax.random.key(0, impl=kind) for kind in ("rbg", "unsafe_rbg"))
    refused(run(key=rbg), run(10, key=unsafe), "key_kind")
    refused(run(), run(10, key=rbg), "key")
    with jax.threefry_partitionable(not jax.threefry_partitionable.value):
        other = of(first=10)
    refused(of(), other, "jax_threefry_partitionable")


def test_oracles_are_told_apart():
    def problem(oracle):
        return sgm.Problem(jnp.square, sets.Box(-1, 1), 0.5, f_star=0, oracle=oracle)

    def own(scale):
        return problem(lambda x, key: 2 * x + scale * jax.random.normal(key))

    refused(of(own(0.1)), of(own(0.2), first=10), "oracle")
    noisy = [problem(oracles.additive_noise(scale)) for scale in (0.1, 0.1 + 1e-10)]
    refused(of(noisy[0]), of(noisy[1], first=10), "oracle")


def test_another_spelling_adds_even_where_it_cancels():
    counts = np.array([9_900.0, 10_100.0])

    def problem(fun):
        return sgm.Problem(fun, sets.Box(9e3, 11e3), counts)

    long = problem(lambda x: jnp.sum(x - counts * jnp.log(x) + counts * np.log(counts) - counts))
    short = problem(lambda x: jnp.sum(x - counts - counts * jnp.log(x / counts)))
    assert (of(long) + of(short, first=10)).survival.trials == 20


class Interval(sets.ConvexSet):
    half = 1.0

    def project(self, y):
        return jnp.clip(y, -self.half, self.half)

    def is_interior(self, x):
        return abs(x) < self.half

    def linear_min(self, g):
        return -self.half * jnp.sign(g)

    def sample(self, key, like):
        return jax.random.uniform(key, minval=-0.5, maxval=0.5)


def test_a_users_set_is_taken_as_it_was_in_the_run(monkeypatch):
    problem = sgm.Problem(jnp.square, Interval(), 0.0, radius=9)
    before = of(problem)
    monkeypatch.setattr(Interval, "half", 2.0)
    refused(before, of(problem, first=10), "set")


@pytest.mark.parametrize("rule", [False, True])
def test_an_array_changed_after_the_run_does_not_reach_its_identity(rule):
    center = np.array([0.3, 0.4])
    fun = lambda x: jnp.sum((x - center) ** 2)  # noqa: E731
    if rule:
        fun = jax.custom_vjp(lambda x: jnp.sum(x))
        fun.defvjp(lambda x: (jnp.sum(x), None), lambda _, cotangent: (cotangent * center,))
    problem = sgm.Problem(fun, sets.Box(0, 1), [0.5, 0.5])
    before = of(problem)
    center[0] = 0.9
    refused(before, of(problem, first=10), "subgradient" if rule else "objective")


def test_nothing_is_probed_until_the_identity_is_read(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(_probes, "sketches", lambda *_: pytest.fail("It probed."))
        estimate = run()
        assert "100.00%" in str(estimate)
    with jax.enable_x64(False):
        assert estimate.to_dict()["format_version"] == 2
    assert estimate == run()


def test_copies_are_plain_data_and_equal():
    estimate = run()
    for twin in (pickle.loads(pickle.dumps(estimate)), copy.deepcopy(estimate), stored(estimate)):
        assert type(twin.identity) is dict
        assert twin == estimate != run(c=5.0)
        assert hash(twin) == hash(estimate)


@pytest.mark.parametrize("damage", [[], {"values": ["a"], "slack": [0], "layout": ""}, None])
def test_a_damaged_identity_is_refused(damage):
    data = run().to_dict()
    data["identity"]["functions"]["objective"] = damage
    with pytest.raises(ValueError, match="is damaged"):
        sgm.Estimate.from_dict(data)
