"""Format 1 still opens, adds and resumes. Format 2 stays readable on any release of JAX."""

import json
import shutil

import format1
import jax
import pytest
from command import FIXTURES, run

import sgm_jax as sgm
from sgm_jax._montecarlo import _format1


def fixture(name):
    return json.loads((FIXTURES / name).read_text())


def bowl(trials, first=0):
    options = {"key": jax.random.key(0), "steps": 9, "tol": 1e-3, "first_trial": first}
    return sgm.success_rate(format1.bowl(), sgm.methods.normalized(), trials=trials, **options)


@pytest.fixture
def checkpoint(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path / "run.json"


def test_every_released_problem_set_and_method_keeps_its_digest():
    found = {
        name: _format1.settings(problem, method, jax.random.key(0), 9, 1e-3)
        for name, problem, method in format1.experiments()
    }
    assert found == fixture("settings_v1.json")


@pytest.mark.parametrize("name", ["checkpoint_v1.json", "checkpoint_v2.json"])
def test_a_checkpoint_resumes_unless_the_code_has_changed(capfd, checkpoint, monkeypatch, name):
    shutil.copy(FIXTURES / name, checkpoint)
    with monkeypatch.context() as patch:
        patch.setattr(format1, "CENTER", 0.3001)
        assert "another objective" in run(capfd, f"{format1.COMMAND} --trials 700").err
    assert checkpoint.read_bytes() == (FIXTURES / name).read_bytes()
    outcome = run(capfd, f"{format1.COMMAND} --trials 700")
    assert "holds 300 of 700" in outcome.err
    assert outcome.estimate == bowl(700)
    assert 0 < outcome.estimate.success.count < 700
    assert json.loads(checkpoint.read_text())["format_version"] == 2


def test_a_sum_with_format_1_takes_on_the_new_identity(monkeypatch):
    total = sgm.Estimate.from_dict(fixture("checkpoint_v1.json")) + bowl(400, 300)
    assert total.to_dict()["format_version"] == 2
    assert total == bowl(700)
    monkeypatch.setattr(format1, "CENTER", 5.0)
    with pytest.raises(ValueError, match="differ in objective"):
        total + bowl(100, 700)
