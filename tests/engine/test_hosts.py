"""Jobs of two real processes on 127.0.0.1, from the library and from the command line."""

import json
import signal
import sys
from pathlib import Path

import host_script
import job
import pytest
from command import RENEGAR, renegar

from sgm_jax import Estimate

on_loopback = pytest.mark.skipif(
    sys.platform != "linux" or not job.hostname_is_loopback(),
    reason="JAX's collectives listen where the host name resolves, which here is not loopback",
)
pytestmark = [pytest.mark.slow, on_loopback]


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    """The two processes of `host_script`, once they have ended."""
    script, address = Path(job.__file__).with_name("host_script.py"), job.free_address()
    with job.launcher(tmp_path_factory.mktemp("library"), tmp_path_factory) as start:
        processes = [start(script, address, process) for process in range(2)]
        for process in processes:
            process.wait()
    return processes


def outcomes(processes, name):
    """What came of one attempt, in each process that lived to say."""
    lines = (line for p in processes for line in p.out.splitlines() if line.startswith("{"))
    return [record[name] for record in map(json.loads, lines) if name in record]


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("shared", {}),
        ("past 2**32", {"first_trial": 2**32 - 1234}),
        ("one trial", {"trials": 1}),
        ("mesh", {}),
        ("afterwards", {}),  # The failures before it left the processes in step.
    ],
)
def test_each_process_gets_the_counts_of_one_device(library, name, options):
    assert outcomes(library, name) == [renegar(**options).to_dict()] * 2


def test_each_process_gets_the_sweep_of_one_device(library):
    assert outcomes(library, "study") == [host_script.study()] * 4


@pytest.mark.parametrize("name", ["key", "method", "trials"])
def test_processes_that_differ_all_say_in_what(library, name):
    first, second = outcomes(library, name)
    assert first == second
    assert first.startswith(f"ValueError: The processes differ in {name}:")


@pytest.mark.parametrize(("name", "culprit"), [("callback", 1), ("last callback", 0)])
def test_an_error_in_one_process_ends_the_other(library, name, culprit):
    found = outcomes(library, name)
    assert found[culprit].startswith("ZeroDivisionError")
    assert found[1 - culprit].startswith(f"JobError: Process {culprit} of the job stopped")


def test_ctrl_c_in_one_process_interrupts_both(library):
    assert outcomes(library, "ctrl-c") == ["KeyboardInterrupt: "] * 2


def test_a_death_is_an_error_in_the_other_process(library):
    [found] = outcomes(library, "death")
    assert found.startswith("JobError: Lost contact with another process")
    # Had it waited for JAX to give up on its peer, it would have been aborted.
    assert [process.wait() for process in library] == [1, -signal.SIGKILL]


@pytest.fixture
def start(tmp_path, tmp_path_factory):
    """Starts process ``i`` of a command-line job, with more flags."""
    with job.launcher(tmp_path, tmp_path_factory) as launch:

        def process(address, i, flags, **options):
            line = f"{RENEGAR} {flags} --coordinator {address} --processes 2 --process-id {i}"
            return launch("-m", "sgm_jax", *line.split(), **options)

        yield process


def test_a_job_outlives_the_death_of_either_process(start, tmp_path):
    path, flags = tmp_path / "run.json", "--json --checkpoint run.json --first-trial 4294960000"

    def kill(victim):
        saved, address = job.trials_in(path), job.free_address()
        pair = [start(address, i, f"{flags} --trials 1e12") for i in range(2)]
        pair[0].wait_until(lambda: job.trials_in(path) > saved)
        addresses = [address for process in pair for address in process.addresses()]
        assert len(addresses) >= 8  # Both ends, in both processes, of a coordinator and of data.
        assert all(address.is_loopback for address in addresses)
        pair[victim].popen.kill()
        pair[1 - victim].wait()
        return pair[1 - victim]

    survivor = kill(1)
    assert survivor.wait() == 1
    assert "Error: Lost contact with another process" in survivor.err
    assert "To resume, run the same command" in survivor.err
    assert "Traceback" not in survivor.err
    assert json.loads(survivor.out) == json.loads(path.read_text())

    survivor = kill(0)  # It holds JAX's coordinator, so JAX itself ends the other.
    assert survivor.wait() != 0
    assert "another task died" in survivor.err or "Lost contact" in survivor.err

    trials, address = job.trials_in(path) + 5001, job.free_address()
    pair = [start(address, i, f"{flags} --trials {trials}", devices=i + 1) for i in range(2)]
    assert [process.wait() for process in pair] == [0, 0], pair[0].err + pair[1].err
    assert pair[1].out == ""
    document = json.loads(pair[0].out)
    assert document["complete"]
    assert (document["device"]["processes"], document["device"]["count"]) == (2, 3)
    assert Estimate.from_dict(document) == renegar(first_trial=4294960000, trials=trials)


def test_a_mistake_on_one_host_is_reported_on_both(start):
    address = job.free_address()
    pair = [start(address, 0, ""), start(address, 1, "-p typo=1")]
    assert [process.wait() for process in pair] == [1, 2]
    assert "Error: Process 1 of the job stopped: renegar" in pair[0].err
    assert all("'typo'" in p.err and "Traceback" not in p.err for p in pair)


def test_a_process_left_alone_gives_up(start):
    process = start(job.free_address(), 0, "--host-timeout 1")
    assert process.wait() == 1
    assert "Error: The 2 processes did not all meet" in process.err
    assert "stack trace" not in process.err
