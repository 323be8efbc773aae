"""Containers and ``ulimit`` bound memory and cores, and a job past them is refused at once."""

import itertools
import math
import os
import sys

import command
import jax
import numpy as np
import pytest
from scipy import sparse

import sgm_jax as sgm
from sgm_jax._cli import _build
from sgm_jax._engine import _cores, _forecast
from sgm_jax._util import _cgroups, _memory

V2 = ("0::/job/step", "/ {top} rw - cgroup2 cgroup2 rw")
V1 = ("4:memory:/job\n3:cpu,cpuacct:/job", "/ {top} rw - cgroup cgroup rw,memory,cpu,cpuacct")
DOCKER = ("4:memory:/docker/a\n3:cpu:/docker/a", "/docker/a {top} ro - cgroup cgroup rw,memory,cpu")


@pytest.fixture
def container(tmp_path, monkeypatch):
    """Put this process in a made-up control group, with those files."""

    def enter(layout, files):
        top = tmp_path / "groups"
        (tmp_path / "cgroup").write_text(layout[0])
        (tmp_path / "mountinfo").write_text("31 23 0:27 " + layout[1].format(top=top))
        for name, text in files.items():
            (top / name).parent.mkdir(parents=True, exist_ok=True)
            (top / name).write_text(text + "\n")
        monkeypatch.setattr(_cgroups, "PROC", tmp_path)
        for limit in ("memory", "cores"):
            monkeypatch.setattr(_cgroups, limit, getattr(_cgroups, limit).__wrapped__)

    return enter


@pytest.mark.parametrize(
    ("layout", "files", "memory", "cores"),
    [
        (V2, {"job/step/memory.max": "5000", "job/step/cpu.max": "250000 100000"}, 5000, 3),
        (V2, {"job/step/memory.max": "max", "job/memory.max": "7000"}, 7000, 64),
        (V2, {"job/step/cpu.max": "max 100000", "cpu.max": "20000 100000"}, math.inf, 1),
        (V1, {"job/cpu.cfs_quota_us": "-1", "job/cpu.cfs_period_us": "100000"}, math.inf, 64),
        (V1, {"job/memory.limit_in_bytes": "900", "memory.limit_in_bytes": "9" * 18}, 900, 64),
        (DOCKER, {"cpu.cfs_quota_us": "400000", "cpu.cfs_period_us": "100000"}, math.inf, 4),
        (("", "nonsense"), {}, math.inf, 64),
    ],
)
def test_the_tightest_limit_of_any_ancestor_holds(
    container, monkeypatch, layout, files, memory, cores
):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    container(layout, files)
    assert (_cgroups.memory(), _cores.count()) == (memory, cores)


def test_jobs_past_a_containers_memory_are_refused(container):
    container(V2, {"job/memory.max": str(10**8)})
    problem = sgm.problems.entropy(10**4)
    starts = np.broadcast_to(np.float32(0.5), (10**7, 10**4))
    with pytest.raises(ValueError, match=r"10,000,000 trials would take 2,400.2 GB.*container"):
        sgm.solve_batch(problem, x0=starts)
    weights = np.broadcast_to(np.int8(1), (10**9, 2))
    with pytest.raises(ValueError, match=r"results of 1,000,000,000 trials.*success_rate"):
        sgm.solve_batch(sgm.problems.mixture_weights(np.eye(2)), args={"weights": weights})
    with pytest.raises(ValueError, match=r"history would take.*allows 0.1 GB"):
        sgm.solve(problem, history=True)
    with pytest.raises(ValueError, match=r"A run on 1,000,000 unknowns.*paper's rules"):
        sgm.solve(sgm.problems.entropy(10**6))


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux enforces it.")
def test_ulimit_leaves_what_is_not_mapped_yet(monkeypatch):
    import resource

    limits = {resource.RLIMIT_AS: _memory._mapped(0) + 10**9}
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (limits.get(kind, -1), -1))
    assert _memory.device_bytes(jax.devices("cpu")[0]) == pytest.approx(10**9, rel=0.2)
    with pytest.raises(ValueError, match=r"unknowns would take 4.8 GB.*ulimit -v leaves"):
        sgm.problems.entropy(10**8)


def test_the_command_refuses_a_problem_that_cannot_fit(container, capfd):
    container(V2, {"memory.max": str(8 * 10**9)})
    outcome = command.run(capfd, "estimate entropy -p n=1000000000")
    assert outcome.code == 2
    assert "1,000,000,000 unknowns would take 48.0 GB" in outcome.err
    assert "smaller n" in outcome.err


def test_the_command_reads_sparse_files_and_logs(tmp_path):
    sparse.save_npz(tmp_path / "table.npz", sparse.csr_array(np.eye(3)))
    built = _build.problem("mixture_weights", [f"likelihoods=@{tmp_path}/table.npz"])
    assert built.example.args["likelihoods"].nse == 3
    assert "log" not in built.record["parameters"]  # As in the checkpoints that users hold.
    built = _build.problem("mixture_weights", ["likelihoods=[[-2000, -2000]]", "log=True"])
    assert built.example.value(built.example.x0) == 2000


@pytest.mark.parametrize(
    ("trials", "words"),
    [(500, None), (1500, "25 minutes"), (10**5, "28 hours"), (10**12, "32,000 years")],
)
def test_a_long_job_says_once_how_long_it_will_take(monkeypatch, caplog, trials, words):
    clock = itertools.chain([0], itertools.count(30))  # It compiles for 30 s.
    monkeypatch.setattr(_forecast, "monotonic", lambda: next(clock))
    assert list(_forecast.announced(range(20), trials, lambda _: 1)) == list(range(20))
    said = [f"These {trials:,} trials will take about {words}, at 1 trials a second."]
    assert caplog.messages == (said if words else [])


def test_the_command_says_so_where_there_is_no_terminal(monkeypatch, capfd):
    ticks = itertools.count()

    def clock():
        if (now := 4 * next(ticks)) > 8:
            raise KeyboardInterrupt
        return now

    monkeypatch.setattr(_forecast, "monotonic", clock)
    monkeypatch.setattr(_forecast._logger, "propagate", False)  # Or pytest would catch it.
    outcome = command.run(capfd, f"{command.RENEGAR} --trials 1e18")
    assert "1,000,000,000,000,000,000 trials will take about" in outcome.err
    assert " years" in outcome.err
