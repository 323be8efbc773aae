"""The benchmarks' contenders do the work that they are timed for. Nothing is timed here."""

import dataclasses
import json

import accuracy
import bootstrap
import numpy as np
import pytest
import throughput
from contenders import with_jax, with_numpy, workloads

import sgm_jax as sgm

pytestmark = pytest.mark.slow


def test_all_contenders_agree_on_renegars_function():
    assert throughput.check_agreement(workloads.workloads()["renegar"]()) < 1e-10


def test_the_plain_loop_computes_the_fields_of_a_result():
    work = dataclasses.replace(workloads.workloads()["ellipse"](), steps=10)
    x0 = with_numpy.sample(work, 0, 8)
    ours = sgm.solve_batch(work.problem, workloads.method(), x0=x0, steps=10)
    plain = with_jax.plain_result(work)(x0)
    assert np.all(ours.gap <= plain.pop("gap") + 1e-12)  # Ours also tries a mean of cuts.
    for name, value in plain.items():
        np.testing.assert_allclose(value, getattr(ours, name), rtol=1e-8, err_msg=name)


@pytest.fixture
def data(tmp_path):
    """Two components, whose weights 3/4 and 1/4 fit the counts exactly."""
    arrays = {"L": [[0.9, 0.1], [0.1, 0.9]], "w": [0.7, 0.3], "N": 100}
    np.savez(tmp_path / "two.npz", **arrays, f_star=-0.7 * np.log(0.7) - 0.3 * np.log(0.3))
    return tmp_path / "two.npz"


def test_every_solver_of_the_accuracy_benchmark_solves_a_file(data, tmp_path, capsys):
    accuracy.main([str(data), "--only", "--quick", "--out", str(tmp_path)])
    solvers = json.loads((tmp_path / "accuracy.json").read_text())["problems"]["two"]["solvers"]
    assert list(solvers) == list(accuracy.SOLVERS)
    assert all(solver["error"] < 1e-3 for solver in solvers.values())
    assert "| two |" in capsys.readouterr().out


def test_the_bootstraps_peer_finds_the_optimal_values(data):
    matrix, counts = workloads.flu_data(data)
    p = np.array([counts, [50, 50]]) / 100
    values = bootstrap.clarabel(matrix)(100 * p)
    np.testing.assert_allclose(values, -np.sum(p * np.log(p), 1), atol=1e-3)


@pytest.mark.parametrize("content", [b"", b"L,w\n1,2\n", b"PK\x03\x04 cut short"])
def test_a_file_that_holds_no_problem_is_named(tmp_path, capsys, content):
    (path := tmp_path / "bad.npz").write_bytes(content)
    with pytest.raises(SystemExit):
        accuracy.parse([str(path)])
    assert "bad.npz" in capsys.readouterr().err
    with pytest.raises(ValueError, match=r"bad\.npz"):
        workloads.flu_data(path)
