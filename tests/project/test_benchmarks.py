"""The benchmarks' contenders do the work that they are timed for. Nothing is timed here."""

import dataclasses
import json
import platform

import accuracy
import bootstrap
import first_call
import grid
import jax
import numpy as np
import optax
import pytest
import throughput
from contenders import by_hand, chebyshev, plain, with_jax, with_numpy, workloads

import sgm_jax as sgm

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("name", by_hand.KERNELS)
def test_all_contenders_agree(name):
    assert throughput.check_agreement(workloads.workloads()[name]()) < 1e-10


def test_the_kernel_by_hand_counts_the_same_trials_as_the_library():
    work = dataclasses.replace(workloads.workloads()["renegar"](), steps=10, tol=0.05)
    count = by_hand.ceiling(work).count(7, 3001)
    assert 300 < count < 2700
    assert count == workloads.library(work).count(7, 3001)


def test_the_kernel_by_hand_draws_the_ellipse_in_polar_coordinates():
    area, turn = by_hand.uniform_pairs(0, 0, 1000)
    u, v, angle = area.copy(), turn.copy(), 2 * np.pi * (turn - 0.5)
    by_hand.onto_ellipse(u, v)
    disc = np.sqrt(area) * np.array([np.cos(angle), np.sin(angle)])
    np.testing.assert_allclose([u, v], np.sqrt(workloads.LEVEL / workloads.K)[:, None] * disc)


@pytest.mark.skipif(platform.machine() != "x86_64", reason="It reads x86 assembly.")
@pytest.mark.parametrize("name", by_hand.KERNELS)
def test_the_kernels_by_hand_are_vectorized(name):
    by_hand.ceiling(workloads.workloads()[name]()).count(0, 10)
    assert by_hand.vector_bits(by_hand.KERNELS[name][1]) >= 128


def test_michelots_projection_is_that_of_sorting():
    rng = np.random.default_rng(0)
    points = rng.normal(size=(60, 7)) * np.logspace(-3, 2, 60)[:, None]
    points = np.vstack([points, points.round(), np.eye(7)])
    by_sorting = jax.vmap(optax.projections.projection_simplex)(points)
    np.testing.assert_allclose(jax.vmap(plain.michelot)(points), by_sorting, atol=1e-13)


@pytest.mark.parametrize("trials", [100, 3 * plain.THREAD_CHUNK + 1])
def test_both_fair_loops_count_each_trial_once(trials):
    every, some = (plain.fair(lambda x: x, jax.random.uniform, goal) for goal in (1, 0.5))
    assert every["whole"](0, trials) == every["chunks"](0, trials) == trials
    assert 0 < some["whole"](0, trials) == some["chunks"](0, trials) < trials


def test_the_grids_baseline_takes_our_steps_on_a_simplex():
    assert grid.disagreement("dense simplex", 5) < 1e-10


def test_the_grids_headline_leaves_out_the_large_sizes():
    rows = [{"family": "box", "n": n, "ratio": r} for n, r in ((2, 8.0), (120, 2.0), (200, 0.5))]
    headline, large = grid.summary(rows)
    assert headline.endswith("geometric mean 4.00, worst cell 2.00 (box, n = 120)")
    assert large.endswith("geometric mean 0.50, worst cell 0.50 (box, n = 200)")


def test_both_solvers_of_a_chebyshev_fit_reach_one_optimum():
    ours, highs = (solver() for solver in chebyshev.solvers(3).values())
    assert ours == pytest.approx(highs, abs=chebyshev.TOL)


def test_first_calls_run_in_new_processes(tmp_path):
    first_call.main(["kinks", "--quick", "--out", str(tmp_path)])
    rows = json.loads((tmp_path / "first_call.json").read_text())["kinks"]
    assert {r["call"]: r["certified"] for r in rows} == {"solve": "100.0%", "solve_batch": "100.0%"}


@pytest.mark.parametrize("line", ["reproduce", "--against nowhere", "--rounds 0", "nothing"])
def test_the_first_call_script_names_a_bad_argument(capsys, line):
    with pytest.raises(SystemExit):
        first_call.main(line.split())
    assert line.split()[0] in capsys.readouterr().err.splitlines()[-1]


def test_the_plain_loop_computes_the_fields_of_a_result():
    work = dataclasses.replace(workloads.workloads()["ellipse"](), steps=10)
    x0 = with_numpy.sample(work, 0, 8)
    ours = sgm.solve_batch(work.problem, workloads.method(), x0=x0, steps=10)
    theirs = with_jax.plain_result(work)(x0)
    assert np.all(ours.gap <= theirs.pop("gap") + 1e-12)  # Ours also tries a mean of cuts.
    for name, value in theirs.items():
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
