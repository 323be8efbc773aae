"""``sgm-jax estimate``: its output, the user's own problem, mistakes, Ctrl-C and checkpoints."""

import contextlib
import json
import os
import pty
import shutil
import signal
import sys

import jax
import job
import numpy as np
import pytest
from command import FIXTURES, RENEGAR, offered, renegar, run

import sgm_jax as sgm

MINE = """
import jax.numpy as jnp
import sgm_jax as sgm

def make(center):
    print("noise")
    fun = lambda x, c: {factor} * jnp.sum((x - c) ** 2)
    return sgm.Problem(fun, sgm.sets.Box(0, 1), [0.5, 0.5], args=center, f_star=0)

def broken():
    return 1 / 0

def other():
    return 3
"""
posix = pytest.mark.skipif(os.name != "posix", reason="It needs signals or a terminal.")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.py").write_text(MINE.format(factor=1))
    yield tmp_path
    sys.modules.pop("mine", None)


def test_json_holds_the_librarys_counts_and_the_settings(capfd):
    outcome = run(capfd, f"{RENEGAR} --trials 5001 --json")
    assert (outcome.code, outcome.err) == (0, "")
    assert outcome.estimate == renegar()
    document = outcome.json
    assert (document["format_version"], document["seed"], document["dtype"]) == (2, 0, "float64")
    assert document["device"]["platform"] == jax.default_backend()
    assert document["method"] == {"name": "normalized", "parameters": {"beta": 0.1}}


def test_text_gives_both_rates(capfd):
    assert str(renegar()) in run(capfd, f"{RENEGAR} --trials 5001").out


def test_float32_warns_of_a_tol_that_it_cannot_resolve(capfd):
    outcome = run(capfd, f"{RENEGAR} --trials 9 --dtype float32 --tol 1e-9")
    assert outcome.code == 0
    assert "--dtype float64" in outcome.err
    assert "float32 on" in outcome.out


@pytest.mark.parametrize("name", ["mine:make", "mine.py:make"])
def test_the_users_factory_with_an_array_from_a_file(capfd, name):
    np.save("center.npy", [0.2, 0.3])
    line = f"estimate {name} -p center=@center.npy -m normalized --trials 50 --json --tol"
    assert [run(capfd, f"{line} {tol}").estimate.success.count for tol in (0.1, 0)] == [50, 0]


@pytest.mark.parametrize(
    ("line", "fix"),
    [
        ("estimate elipse", "Choose from"),
        ("estimate ellipse -p k3=1", "k1, k2, r"),
        ("estimate ellipse -p k2", "NAME=VALUE"),
        ("estimate ellipse -p k2=-1", "k2 must be"),
        ("estimate ellipse -m sgd", "Choose from"),
        ("estimate ellipse -m normalized --beta 1.5", "(0, 1]"),
        ("estimate ellipse -m normalized --beta half", "--beta must be a number"),
        ("estimate ellipse --beta 0.5", "auto takes no --beta"),
        ("estimate ellipse -m strongly_convex", "needs --mu"),
        ("estimate ellipse --trials 0.5", "whole number"),
        ("estimate ellipse --tol nan", "--tol must be"),
        ("estimate ellipse --processes 2", "--coordinator"),
        ("estimate ellipse --checkpoint no/such/file", "a directory that exists"),
        ("estimate mixture_weights -p likelihoods=@none.npy", "numpy.save"),
        ("estimate absent:make", "no such module"),
        ("estimate mine:absent", "has no function 'absent'"),
        ("estimate mine:other", "must return an sgm.Problem"),
        ("estimate mine:broken", "return 1 / 0"),
        ("sweep ellipse --vary k2", "--vary must be NAME=VALUE,VALUE"),
        ("sweep ellipse --vary k2=5,,7", "--vary must be"),
        ("sweep ellipse --vary k2=5,5", "'k2=5' is there twice"),
        ("sweep ellipse --vary k2=5,7 -p k2=1", "is there twice"),
        ("sweep ellipse -m normalized:gamma=1", "[LABEL=]NAME[:FLAG=X...]"),
        ("sweep ellipse -m normalized:beta=x", ":beta=X must be a number"),
        ("sweep ellipse -m strongly_convex", "needs :mu=X"),
        ("sweep ellipse -m A=auto -m A=normalized", "'A' is there twice"),
        ("sweep ellipse --csv no/such/file", "a directory that exists"),
        ("sweep ellipse --csv a --checkpoint ./a", "Give each its own file"),
        ("replay ellipse", "--trial"),
        ("replay ellipse --trial 1,-2", "--trial must be the index"),
        ("reproduce --table 4", "--table"),
        ("reproduce --out mine.py", "a directory that you can write"),
    ],
)
def test_a_mistake_gets_its_fix_and_no_traceback(capfd, line, fix):
    outcome = run(capfd, line)
    assert (outcome.code, outcome.out) == (2, "")
    assert fix in outcome.err
    assert "Traceback" not in outcome.err


@pytest.mark.parametrize("command", ["estimate", "reproduce", "sweep", "replay"])
def test_help_has_examples(capfd, command):
    assert f"  sgm-jax {command} " in run(capfd, f"{command} --help").out


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_progress_saved_in_format_1_resumes(capfd, folder, encoding):
    (folder / "run.json").write_text((FIXTURES / "estimate_v1.json").read_text(), encoding)
    outcome = run(capfd, f"{RENEGAR} --trials 5001 --checkpoint run.json --json")
    assert "holds 2,000 of 5,001" in outcome.err
    assert outcome.estimate == renegar()
    assert (outcome.estimate.statuses, outcome.estimate.failures) == (None, None)
    assert json.loads((folder / "run.json").read_text()) == outcome.json


@pytest.mark.parametrize(
    ("flags", "reason"),
    [
        ("--seed 1", "--seed 0, not 1"),
        ("--steps 99", "--steps 100, not 99"),
        ("--beta 0.2", "--beta 0.1, not 0.2"),
        ("--dtype float32", "--dtype float64, not float32"),
        ("--first-trial 5", "--first-trial 0, not 5"),
        ("--curves", "no --curves"),
        ("--trials 10", "2,000 trials already"),
    ],
)
def test_a_checkpoint_with_other_settings_is_refused_and_kept(capfd, folder, flags, reason):
    shutil.copy(FIXTURES / "estimate_v1.json", "run.json")
    outcome = run(capfd, f"{RENEGAR} --checkpoint run.json {flags}")
    assert outcome.code == 2
    assert reason in outcome.err
    assert (folder / "run.json").read_bytes() == (FIXTURES / "estimate_v1.json").read_bytes()


@pytest.mark.parametrize("content", ['{"format_version": 1, "ran', "[1, 2]", "notes"])
def test_a_file_that_is_no_checkpoint_is_refused_and_kept(capfd, folder, content):
    (folder / "run.json").write_text(content)
    assert "It is left as it is" in run(capfd, f"{RENEGAR} --checkpoint run.json").err
    assert (folder / "run.json").read_text() == content


def test_a_checkpoint_notices_that_the_objective_has_changed(capfd, folder):
    line = "estimate mine.py:make -p center=[0.2,0.3] -m normalized --checkpoint run.json --trials"
    assert run(capfd, f"{line} 10").code == 0
    (folder / "mine.py").write_text(MINE.format(factor=2.5))
    assert "the code behind mine.py:make has changed" in run(capfd, f"{line} 20").err


@pytest.fixture
def start(folder, tmp_path_factory):
    with job.launcher(folder, tmp_path_factory) as launch:
        yield lambda line: launch("-m", "sgm_jax", *line.split())


@posix
def test_after_kill_9_it_resumes_to_the_counts_of_an_unbroken_run(capfd, folder, start):
    line = f"{RENEGAR} --json --checkpoint run.json --trials"
    process = start(f"{line} 1e12")
    process.wait_until(lambda: job.trials_in(folder / "run.json"))
    process.popen.kill()
    assert process.wait() == -signal.SIGKILL
    trials = job.trials_in(folder / "run.json") + 5001
    assert run(capfd, f"{line} {trials}").estimate == renegar(trials=trials)


@posix
def test_ctrl_c_prints_the_estimate_so_far_and_the_way_on(folder, start):
    line = f"{RENEGAR} --json --checkpoint run.json --trials 1e12"
    process = start(line)
    process.wait_until(lambda: job.trials_in(folder / "run.json"))
    process.popen.send_signal(signal.SIGINT)
    assert process.wait() == 130
    estimate = sgm.Estimate.from_dict(json.loads(process.out))
    assert estimate == renegar(trials=job.trials_in(folder / "run.json"))
    assert offered(process.err) == line
    assert "Traceback" not in process.err


def test_ctrl_c_without_a_checkpoint_offers_the_remaining_range(capfd, monkeypatch):
    def interrupted(*args, callback, **options):
        callback(sgm.success_rate(*args, **options | {"trials": 1234}))
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr("sgm_jax._cli._estimate.success_rate", interrupted)
        first = run(capfd, f"{RENEGAR} --trials=5001 --json")
    assert (first.code, first.json["complete"]) == (130, False)
    assert first.estimate + run(capfd, offered(first.err)).estimate == renegar()


@posix
def test_a_terminal_gets_a_progress_bar(capfd, monkeypatch):
    screen, terminal = pty.openpty()
    monkeypatch.setenv("TERM", "xterm")
    with open(terminal, "w") as stderr, contextlib.redirect_stderr(stderr):
        assert run(capfd, f"{RENEGAR} --trials 5001").code == 0
    shown = b""
    with contextlib.suppress(OSError):  # How Linux says that the other end has closed.
        while chunk := os.read(screen, 4096):
            shown += chunk
    os.close(screen)
    assert b"5,001/5,001" in shown
