"""Statuses, failures, curves and replays, against plain NumPy and against each other."""

import itertools
import json
import pickle

import jax
import numpy as np
import pytest
import trapped
from numpy.testing import assert_allclose, assert_array_equal
from trapped import RUN, estimate, reference

import sgm_jax as sgm
from sgm_jax._engine import _cores, _plan, _programs


def assert_as_in_numpy(found, first=0, **options):
    indices = first + np.arange(found.survival.trials)
    expected = reference(indices, **options)
    assert found.statuses == expected.statuses
    assert found.failures == tuple(indices[expected.status > 0][:16])
    assert found.survival.count == expected.alive[:, -1].sum()
    assert found.success.count == expected.within[:, -1].sum()
    assert_array_equal(found.curves.survival, expected.alive.sum(0), strict=True)
    assert_array_equal(found.curves.success, expected.within.sum(0), strict=True)


@pytest.mark.parametrize(("trials", "first"), [(20_000, 0), (7, 3), (9000, 2**32 - 5), (99, 2**61)])
def test_statuses_failures_and_curves_are_numpys(trials, first):
    found = estimate(trials, first)
    assert_as_in_numpy(found, first)
    assert trials < 1000 or len(found.statuses) == 5


@pytest.mark.parametrize("step", [1, 7, 39, 40])
def test_a_trial_is_alive_at_the_point_from_which_its_step_is_invalid(step):
    found = estimate(3000, invalid_from=float(step))
    assert_as_in_numpy(found, invalid_from=step)
    assert ("INVALID_STEP" in found.statuses) == (step < 40)


@trapped.compiled_quickly()
def test_a_curve_holds_the_counts_of_a_shorter_run():
    curves, short = estimate(5000).curves, estimate(5000, steps=9, curves=False)
    assert (curves.survival[9], curves.success[9]) == (short.survival.count, short.success.count)
    assert curves.success[8] < curves.success[9] < curves.success[10]
    assert short.curves is None


@pytest.mark.parametrize("layout", ["tiles", "calls", "accelerator"])
@trapped.compiled_quickly()
def test_they_depend_on_neither_cores_nor_layout(monkeypatch, layout):
    monkeypatch.setattr(_cores, "count", lambda: 5)
    if layout == "tiles":  # So small that the failures come from several calls.
        monkeypatch.setattr(_programs.Job, "layout", lambda *_: _plan.Layout(8, 2))
    elif layout == "calls":
        monkeypatch.setattr(_cores, "CALL_WORK", 1)
    else:
        monkeypatch.setattr(_programs, "platform_of", lambda _: "gpu")
    assert_as_in_numpy(estimate(1500, engine="native" if layout == "calls" else "xla"))


def test_they_add_in_any_order_and_are_stored():
    parts = [estimate(b - a, a) for a, b in itertools.pairwise([0, 1, 4, 30, 700, 3000])]
    stored = [sgm.Estimate.from_dict(json.loads(json.dumps(part.to_dict()))) for part in parts]
    total = pickle.loads(pickle.dumps(sum(stored[i] for i in (3, 0, 4, 2, 1))))
    assert_as_in_numpy(total)
    assert total.to_dict() == estimate(3000).to_dict()


@pytest.mark.parametrize("name", ["statuses", "failures", "curves"])
def test_what_one_part_lacks_is_unknown_in_the_sum(name):
    data = estimate(100).to_dict()
    del data[name]
    total = sgm.Estimate.from_dict((sgm.Estimate.from_dict(data) + estimate(50, 100)).to_dict())
    unknown = [k for k in ("statuses", "failures", "curves") if getattr(total, k) is None]
    assert unknown == [name]
    assert total == estimate(150)


@pytest.mark.parametrize(
    ("name", "damage"),
    [
        ("statuses", lambda v: v | {"FINISHED": 0}),
        ("failures", lambda v: v[1:]),
        ("failures", lambda v: v[::-1]),
        ("failures", lambda v: [*v[1:], 100]),
        ("curves", lambda v: {k: curve[1:] for k, curve in v.items()}),
        ("curves", lambda v: v | {"survival": [0, *v["survival"][1:]]}),
        ("curves", lambda v: v | {"success": [*v["success"][:-1], 0]}),
    ],
)
def test_damage_to_them_is_refused(name, damage):
    data = estimate(100).to_dict()
    with pytest.raises(ValueError, match=f"is damaged: its {name}"):
        sgm.Estimate.from_dict(data | {name: damage(data[name])})


def test_estimates_that_differ_only_in_their_failures_are_unequal():
    data = estimate(100).to_dict()
    other = sgm.Estimate.from_dict(data | {"failures": [*data["failures"][:-1], 99]})
    assert other != estimate(100)


def replay(trials, **options):
    return sgm.replay(trapped.problem(), trapped.method(), trials=trials, **RUN | options)


@trapped.compiled_quickly()
def test_a_replay_has_the_starts_and_the_ends_of_its_trials():
    indices = [*range(1100, 0, -1), 2**32 - 1, 2**32, 2**62 - 1, 5, 5]
    found, expected = jax.device_get(replay(indices, history=True)), reference(indices)
    assert_array_equal(found.history.x[:, 0], expected.start)
    assert_array_equal(found.status, expected.status)
    assert_array_equal(found.history.alive, expected.alive)
    assert_allclose(found.value[found.alive], found.history.best[found.alive, -1])


@trapped.compiled_quickly()
def test_a_replay_of_the_failures_fails():
    failures = estimate(5000, 2**40).failures
    for trials in (failures, np.array(failures[:3]), iter(failures)):
        status = np.asarray(replay(trials).status)
        assert_array_equal(status, reference(failures[: len(status)]).status)
        assert status.min() >= sgm.Status.NO_SUBGRADIENT


@trapped.compiled_quickly()
def test_without_f_star_the_curve_follows_the_certified_gap():
    problem = sgm.Problem(lambda x: (x - 0.3) ** 2, sgm.sets.Box(0, 1), 0.5)
    run = {"method": sgm.methods.normalized(), "key": trapped.KEY, "steps": 12}
    found = sgm.success_rate(problem, trials=500, tol=0.02, curves=True, **run)
    gaps = sgm.replay(problem, trials=range(500), history=True, **run).history.gap
    assert_array_equal(found.curves.success, (np.asarray(gaps) <= 0.02).sum(0))
    assert len(set(found.curves.success)) > 5


@pytest.mark.parametrize(
    ("trials", "message"),
    [
        (5, r"trials must list .* \[3, 17\]"),
        ("5", "trials must list"),
        (None, "stored without its failures"),
        ([], "trials is empty"),
        ([3, -1], r"trials\[1\] must be at least 0"),
        ([1.5], r"trials\[0\] must be a whole number"),
        (np.array([True, False]), r"trials\[0\] must be a whole number"),
        (np.eye(2, dtype=int), r"trials\[0\] must be a whole number"),
        ([2**62], r"below 2\*\*62"),
        (range(10**15), "The results of"),
    ],
)
def test_bad_indices_are_named(trials, message):
    with pytest.raises((TypeError, ValueError, MemoryError), match=message):
        replay(trials)
