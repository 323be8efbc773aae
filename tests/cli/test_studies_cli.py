"""``sgm-jax sweep`` and ``replay``, and what ``estimate`` says of failures."""

import csv
import json
import shutil

import jax
import pytest
from command import FIXTURES, RENEGAR, offered, renegar, run

import sgm_jax as sgm
from sgm_jax._cli import _csv, _sweep_run

RUN = "--steps 100 --tol 3.7e-3"
METHODS = "-m SGM=normalized:beta=0.1 -m 1/2=normalized:beta=0.5 -m normalized:beta=1"
BETAS = {"SGM": 0.1, "1/2": 0.5, "normalized:beta=1": 1.0}
SWEEP = f"sweep renegar {METHODS} {RUN}"
VARIED = f"sweep mine.py:make {METHODS} {RUN} --vary"
MINE = """
import jax
import sgm_jax as sgm

def make(radius):
    return sgm.problems.renegar().replace(radius=radius)

def drawn(key, top):
    level = jax.random.uniform(key)
    return sgm.Problem(lambda x: x + level, sgm.sets.Box(0, top), 0.5, f_star=level)
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.py").write_text(MINE)
    return tmp_path


def library(trials, problems=None):
    methods = {label: sgm.methods.normalized(beta) for label, beta in BETAS.items()}
    options = {"key": jax.random.key(0), "trials": trials, "steps": 100, "tol": 3.7e-3}
    return sgm.sweep(problems or {"renegar": sgm.problems.renegar()}, methods, **options)


def with_radii(trials, *radii):
    return library(trials, {f"radius={r}": sgm.problems.renegar().replace(radius=r) for r in radii})


def test_the_table_the_json_and_the_csv_hold_the_librarys_sweep(capfd):
    expected, line = with_radii(900, 1, 1.5), f"{VARIED} radius=1,1.5 --trials 900"
    assert sgm.Sweep.from_dict(run(capfd, f"{line} --json").json) == expected
    table = run(capfd, f"{line} --csv rates.csv").out.splitlines()[1:7]
    with open("rates.csv", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [row["method"] for row in rows] == ["SGM", "'1/2", "normalized:beta=1"] * 2
    assert [row["param_radius"] for row in rows] == ["1"] * 3 + ["1.5"] * 3
    for (p, m), row, text in zip(expected, rows, table, strict=True):
        cell, (wins, losses, _) = expected[p, m], expected.compare(p, m, "SGM")
        counts = [int(row[name]) for name in ("success_count", "wins", "losses")]
        assert counts == [cell.success.count, wins, losses]
        assert text.split()[:2] == [p, m]
        assert str(cell.success).removesuffix(" of 900") in text
        assert (f"+{wins} -{losses}," in text) == (m != "SGM")
        assert ("NO_SUBGRADIENT" in text) == bool(cell.failures)


@pytest.mark.parametrize(
    ("label", "written"),
    [
        *((text, f"'{text}") for text in ("=1+1", "+a", "-a", "@a", "\ta", " 7", "'a")),
        *((text, f"'{text}") for text in ("1e-3", "1/2", "007", ".5", "TRUE", "Sep-2", "MARCH1")),
        *((text, text) for text in ("PSG", "k2=5", "decay=1", "β 0.5", 'a "b", c')),
        ("a;=1+1", "a;'=1+1"),
    ],
)
def test_a_label_stays_text_in_a_spreadsheet(folder, label, written):
    _csv.write(folder / "a.csv", [{"label": label, "number": -0.5}])
    with open("a.csv", newline="", encoding="utf-8-sig") as file:
        assert list(csv.reader(file)) == [["label", "number"], [written, "-0.5"]]
    assert (folder / "a.csv").read_bytes().startswith(b"\xef\xbb\xbf") != label.isascii()


def test_a_sweep_resumes_after_ctrl_c_and_takes_more_trials_and_problems(capfd, monkeypatch):
    def interrupted(problems, methods, callback, **options):
        stops = "radius=2" in problems
        callback(sgm.sweep(problems, methods, **options | ({"trials": 123} if stops else {})))
        if stops:
            raise KeyboardInterrupt

    line = f"{VARIED} radius=1,2,3 --json --checkpoint run.json --trials 500"
    with monkeypatch.context() as patch:
        patch.setattr(_sweep_run, "sweep", interrupted)
        first = run(capfd, line)
    assert (first.code, first.json["complete"], offered(first.err)) == (130, False, line)
    second = run(capfd, line)
    assert "holds 1,869 of 4,500" in second.err
    assert sgm.Sweep.from_dict(second.json) == with_radii(500, 1, 2, 3)
    third = run(capfd, f"{VARIED} radius=1,2,3,4 --json --checkpoint run.json --trials 700")
    assert sgm.Sweep.from_dict(third.json) == with_radii(700, 1, 2, 3, 4)


@pytest.mark.parametrize(
    ("line", "reason"),
    [
        (f"{SWEEP} --seed 1", "--seed 0, not 1"),
        (f"{SWEEP} --trials 10", "50 trials already"),
        (f"{SWEEP} --curves", "no --curves"),
        (f"{SWEEP} -m auto", "the methods ['SGM'"),
        (SWEEP.replace("beta=0.1", "beta=0.2"), "--beta 0.1, not 0.2, for 'renegar' and 'SGM'"),
        (f"{VARIED} radius=1", "the problem 'renegar'"),
        (RENEGAR, "was not written by sgm-jax estimate"),
    ],
)
def test_the_checkpoint_of_another_sweep_is_refused_and_kept(capfd, folder, line, reason):
    assert run(capfd, f"{SWEEP} --trials 50 --checkpoint run.json").code == 0
    before = (folder / "run.json").read_bytes()
    outcome = run(capfd, f"{line} --checkpoint run.json")
    assert (outcome.code, reason in outcome.err) == (2, True)
    assert (folder / "run.json").read_bytes() == before


def test_the_first_sweep_format_resumes(capfd):
    shutil.copy(FIXTURES / "sweep_v1.json", "run.json")
    outcome = run(capfd, f"{SWEEP} --trials 500 --checkpoint run.json --json")
    assert "holds 600 of 1,500" in outcome.err
    assert sgm.Sweep.from_dict(outcome.json) == library(500)


def test_an_estimate_names_its_failures_and_the_command_that_replays_one(capfd):
    found = renegar(beta=1.0, trials=300, first_trial=50)
    out = run(capfd, f"{RENEGAR} --beta 1 --trials 300 --first-trial 50").out
    assert f"statuses NO_SUBGRADIENT {found.statuses['NO_SUBGRADIENT']}" in out
    assert f"failures {', '.join(map(str, found.failures))}, ...\n" in out

    text = run(capfd, f"{offered(out)} --history 1").out
    [trial] = run(capfd, f"{offered(out)} --history 1 --json").json["trials"]
    assert (trial["trial"], trial["status"]) == (found.failures[0], "NO_SUBGRADIENT")
    assert trial["history"]["step"] == list(range(trial["steps"] + 1))
    assert trial["history"]["x"][0] == trial["start"]
    assert trial["end"][0] == 0  # The edge on which Renegar's function is infinite.
    assert f"NO_SUBGRADIENT at step {trial['steps']}." in text
    assert text.splitlines()[-1].split()[0] == str(trial["steps"])


def test_a_factory_with_a_key_draws_problems_and_a_checkpoint_keeps_its_curves(capfd, folder):
    line = "estimate mine.py:drawn -p top=2 -m normalized --steps 0 --tol 0.5 --checkpoint run.json"
    assert run(capfd, f"{line} --trials 1000 --curves").code == 0
    assert run(capfd, f"{line} --trials 4000").code == 0
    saved = sgm.Estimate.from_dict(json.loads((folder / "run.json").read_text()))
    assert saved.curves.success.tolist() == [saved.success.count]
    assert saved.success.rate == pytest.approx(0.25, abs=0.03)
