"""A quick part of benchmarks/soundness.py."""

import numpy as np
import pytest
import soundness

from sgm_jax import Status


@pytest.fixture(scope="module")
def form():
    return soundness.form(1)  # With `auto`, on the simplex, in float32.


@pytest.mark.slow
def test_no_generated_problem_gets_a_wrong_answer(form):
    outcomes = list(form.run(batches=3, trials=50))
    assert [outcome for outcome in outcomes if outcome.fault] == []
    assert np.median([outcome.error for outcome in outcomes]) <= 1e-4
    assert np.isfinite([outcome.gap for outcome in outcomes]).all()


def test_the_judge_knows_a_wrong_answer(form):
    data, point = form.draw()[1], np.full(4, 0.25)
    form.load(data)
    value, feasible = form.evaluate(point)[0] * float(data["scale"]), np.stack([point, point])

    def fault(point, status, value):
        return form.judge(data, point, feasible, np.array([status, value, 0])).fault

    assert fault(point, Status.CONVERGED, value) is None
    assert (
        fault(point, Status.CONVERGED, value + 1e-6 * float(data["scale"])) == "false certificate"
    )
    assert fault(point * 1.001, Status.FINISHED, value) == "infeasible"
    assert fault(point, Status.NOT_CONVEX, value) == "false alarm"
    assert fault(point, Status.NONFINITE_VALUE, value) == "auto failed"
