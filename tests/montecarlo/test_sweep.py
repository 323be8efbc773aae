"""A sweep against its cells, `compare` against SciPy, progress bars and Ctrl-C."""

import json
import pickle
import sys
import types

import numpy as np
import pytest
import trapped
from scipy import stats

import sgm_jax as sgm
from sgm_jax._engine import _cores, _runner
from sgm_jax._montecarlo import _rounds

CENTERS, BETAS = (0.3, 0.32), {"PSG": 1.0, ("SGM", 9): 0.9, None: 0.89}


def sweep(trials=3000, centers=CENTERS, betas=BETAS, **options):
    problems = {center: trapped.problem(center) for center in centers}
    methods = {label: trapped.method(beta) for label, beta in betas.items()}
    options = trapped.RUN | {"trials": trials, "tol": trapped.TOL, "curves": True} | options
    return sgm.sweep(**{"problems": problems, "methods": methods} | options)


@pytest.fixture
def short_rounds(monkeypatch):
    monkeypatch.setattr(_rounds, "_MOST_PAIRED", 1)
    monkeypatch.setattr(_cores, "CALL_WORK", 1)
    monkeypatch.setattr(_cores, "count", lambda: 1)


def test_each_cell_is_its_success_rate_from_the_same_code(monkeypatch):
    trapped.estimate(1)
    monkeypatch.setattr(_runner, "lower", lambda *_: pytest.fail("It compiled."))
    found = sweep()
    assert list(found) == [(center, label) for center in CENTERS for label in BETAS]
    for center, label in found:
        alone = trapped.estimate(3000, center=center, beta=BETAS[label])
        assert found[center, label].to_dict() == alone.to_dict()


@pytest.mark.parametrize(("trials", "first"), [(1, 0), (40, 0), (20_000, 2**32 - 9000)])
def test_compare_is_mcnemars_exact_test_on_the_same_trials(trials, first):
    found, indices = sweep(trials, first_trial=first), first + np.arange(trials)
    wins = {m: trapped.reference(indices, 0.32, beta).within[:, -1] for m, beta in BETAS.items()}
    for a, b in ((a, b) for a in BETAS for b in BETAS):
        only = np.sum(wins[a] & ~wins[b]), np.sum(wins[b] & ~wins[a])
        p_value = stats.binomtest(only[0], sum(only)).pvalue if sum(only) else 1
        assert found.compare(0.32, a, b) == pytest.approx((*only, p_value), rel=1e-9, abs=0)


def test_rounds_change_nothing(request):
    whole, seen = sweep(), []
    request.getfixturevalue("short_rounds")
    assert sweep(callback=seen.append) == whole == seen[-1]
    assert len(seen) > 4


def test_records_are_flat_and_alike():
    found = sweep(tol=np.inf)
    records, cell = found.records(), found[0.32, "PSG"]
    assert len({tuple(record) for record in records}) == 1
    expected = {"problem": 0.32, "method": "PSG", "trials": 3000, "steps": 40, "tol": np.inf}
    expected |= {"survival_count": cell.survival.count, "success_low": cell.success.low}
    expected |= {"no_subgradient": cell.statuses["NO_SUBGRADIENT"], "invalid_step": 0}
    assert expected.items() <= records[3].items()
    assert all(type(v) in (str, int, float) for v in records[3].values())
    assert str(cell.success) in repr(found).splitlines()[4]


def test_sweeps_are_stored_and_add():
    stored = sgm.Sweep.from_dict(json.loads(json.dumps(sweep(1000).to_dict())))
    rest = [sweep(2000, [c], dict(reversed(BETAS.items())), first_trial=1000) for c in CENTERS]
    assert pickle.loads(pickle.dumps(sum([stored, *rest]))) == sweep(3000)
    with pytest.raises(ValueError, match=r"For 0\.3 and 'PSG': These estimates overlap"):
        stored + stored
    with pytest.raises(ValueError, match="different methods"):
        stored + sweep(1, betas={"PSG": 1.0})
    damaged = stored.to_dict()
    damaged["rows"][0]["both"][0][1] += 1
    with pytest.raises(ValueError, match="damaged: its paired counts"):
        sgm.Sweep.from_dict(damaged)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: sweep(1)[0.3, "psg"], r"no method 'psg'. Its methods are \['PSG'"),
        (lambda: sweep(1)["PSG", 0.3], "no problem 'PSG'"),
        (lambda: sweep(1)[0.3], "takes two labels"),
        (lambda: sweep(1).compare(0.4, "PSG", None), "no problem 0.4"),
        (lambda: sweep(1).compare(0.3, "PSG", "SGM"), "no method 'SGM'"),
        (lambda: sweep(problems=[trapped.problem()]), "problems must be a dict"),
        (lambda: sweep(methods={}), "methods is empty"),
        (lambda: sweep(methods={np.nan: None}), "methods has the label nan"),
        (lambda: sweep(problems={"a": trapped.problem(), "b": 3}), r"In problems\['b'\]: problem"),
        (lambda: sweep(methods={"m": "sgd"}), r"problems\[0.3\] with methods\['m'\]: method"),
        (lambda: sweep(sampler={"x": trapped.sampler}), "sampler has the label 'x'"),
        (lambda: sweep(curves="no"), "curves must be True or False"),
    ],
)
def test_a_mistake_is_named(mistake, message):
    with pytest.raises((KeyError, TypeError, ValueError), match=message):
        mistake()


def interrupting_after(calls):
    left = iter(range(calls - 1))

    def callback(_):
        if next(left, None) is None:
            raise KeyboardInterrupt

    return callback


@pytest.mark.usefixtures("short_rounds")
def test_ctrl_c_keeps_what_was_counted():
    with pytest.raises(KeyboardInterrupt) as caught:
        trapped.estimate(3000, callback=interrupting_after(2))
    kept = caught.value.estimate
    assert 0 < (done := kept.survival.trials) < 3000
    assert kept + trapped.estimate(3000 - done, done) == trapped.estimate(3000)
    assert str(kept) in caught.value.__notes__[0]

    def in_the_second_problem(found):
        if len(found) > len(BETAS):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        sweep(3000, callback=in_the_second_problem)
    kept = caught.value.sweep
    assert 0 < (done := kept[0.32, "PSG"].survival.trials) < 3000
    assert kept + sweep(3000 - done, [0.32], first_trial=done) == sweep(3000)


def test_a_bar_goes_to_standard_error_only_if_asked_for(capsys):
    sweep(100)
    assert capsys.readouterr() == ("", "")
    sweep(100, progress=True, callback=lambda found: print(len(found)))
    out, err = capsys.readouterr()
    assert (out, "600/600" in err) == ("3\n6\n", True)


def test_a_notebook_gets_one_bar_that_is_updated(monkeypatch, capsys):
    shown = []

    def display(picture, raw, display_id):
        shown.append(picture)
        return types.SimpleNamespace(update=lambda picture, raw: shown.append(picture))

    shell = types.SimpleNamespace(kernel=object())
    ipython = types.SimpleNamespace(get_ipython=lambda: shell, display=types.SimpleNamespace())
    ipython.display.display = display
    monkeypatch.setitem(sys.modules, "IPython", ipython)
    trapped.estimate(1234, progress=True)
    assert shown[0]["text/plain"] == "Trials 0/1,234"
    assert '<progress value="1234" max="1234">' in shown[-1]["text/html"]
    assert capsys.readouterr() == ("", "")
