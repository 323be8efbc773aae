"""Studies, results and training that commit 0b1aebe stored still open, and can be continued."""

import json
import pickle
import shutil

import chex
import numpy as np
import pytest
import released_runs as runs
from command import run

import sgm_jax as sgm


@pytest.fixture(scope="module")
def stored():
    return pickle.loads((runs.FOLDER / "runs.pickle").read_bytes())


def document(name):
    return json.loads((runs.FOLDER / f"{name}.json").read_text())


def kind(name):
    return sgm.Sweep if name == "sweep" else sgm.Estimate


@pytest.mark.parametrize("name", runs.COMMANDS)
def test_a_study_opens_whole_and_adds(stored, name):
    """No error in these trials is within rounding of ``tol``, so the counts are exact."""
    read, more = kind(name).from_dict(document(name)), runs.study(name, 200, 100)
    assert read == stored[name] == runs.study(name)
    assert read + more == stored[name] + more == stored[f"{name}, later"]
    for total in (read + more, stored[name] + more):
        estimate = total["renegar", "SGM"] if name == "sweep" else total
        assert 0 < estimate.curves.success[-1] == estimate.success.count < 300
        assert (estimate.statuses, estimate.failures) == ({"FINISHED": 300}, ())
        assert kind(name).from_dict(json.loads(json.dumps(total.to_dict()))) == total


@pytest.mark.parametrize("name", runs.COMMANDS)
def test_a_checkpoint_resumes(stored, name, capfd, tmp_path):
    path = shutil.copy(runs.FOLDER / f"{name}_checkpoint.json", tmp_path)
    outcome = run(capfd, f"{runs.COMMANDS[name]} --trials 300 --checkpoint '{path}' --json")
    assert ("holds 400 of 600" if name == "sweep" else "holds 200 of 300") in outcome.err
    assert kind(name).from_dict(outcome.json) == stored[f"{name}, later"]


def test_a_comparison_and_a_status_open(stored):
    assert stored["comparison"] == pytest.approx(stored["sweep"].compare("renegar", *runs.METHODS))
    assert stored["comparison"].only_second == stored["sweep"]["renegar", "SGM"].success.count
    assert stored["status"] is sgm.Status.NO_SUBGRADIENT


def test_a_result_opens_whole(stored):
    old, new = stored["result"], runs.result()
    chex.assert_trees_all_equal_shapes_and_dtypes(old, new)
    for field in ("x", "value", "x_last", "x_avg", "alive", "status", "steps", "bound"):
        np.testing.assert_allclose(getattr(old, field), getattr(new, field), rtol=1e-10)
    np.testing.assert_allclose(old.gap, new.gap, rtol=1e-6)  # It has an allowance for rounding.
    np.testing.assert_allclose(old.history.x, new.history.x, rtol=1e-10)
    np.testing.assert_allclose(old.history.value, new.history.value, rtol=1e-10)
    assert old.message == new.message


@pytest.mark.parametrize("name", runs.OPTIMIZERS)
def test_training_continues_to_the_same_numbers(stored, name):
    chex.assert_trees_all_close(runs.train(name), stored[name], rtol=1e-10, atol=1e-14)
    later = runs.train(name, *stored[name])
    chex.assert_trees_all_close(later, stored[f"{name}, later"], rtol=1e-10, atol=1e-14)


@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=pytest.mark.slow) if n == "spectraplex" else n for n in runs.REPLAYED],
)
def test_each_trial_keeps_its_start_its_data_and_its_noise(name):
    tol = 1e-5 if name == "float32" else 1e-10
    np.testing.assert_allclose(runs.paths(name), document("trials")[name], rtol=tol, atol=tol)
