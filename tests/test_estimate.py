"""Intervals against SciPy's, sums of estimates, and the stored format."""

import json

import pytest
from command import FIXTURES, renegar
from scipy import stats

from sgm_jax import Estimate, Rate

STORED = json.loads((FIXTURES / "estimate_v1.json").read_text())


@pytest.mark.parametrize(("count", "trials"), [(0, 1), (1, 1), (0, 50), (7, 50), (999, 1000)])
def test_intervals_are_clopper_and_pearsons(count, trials):
    rate = Rate(count, trials)
    assert (rate.low, rate.high) == pytest.approx(stats.binomtest(count, trials).proportion_ci())


def test_an_interval_for_more_than_2_to_the_32_trials():
    rate = Rate(2**34, 2**35)
    assert rate.high - 0.5 == pytest.approx(1.959964 * 0.5 / 2**17.5, rel=1e-3)


def test_format_1_opens_whole_and_adds_to_a_new_run():
    estimate = Estimate.from_dict(STORED)
    assert estimate.to_dict().items() <= STORED.items()
    assert (estimate.statuses, estimate.failures, estimate.curves) == (None, None, None)
    assert sum([renegar(first_trial=2000, trials=3001), estimate]) == renegar()


def test_overlapping_or_unlike_estimates_do_not_add():
    estimate = Estimate.from_dict(STORED)
    with pytest.raises(ValueError, match="both count trial 1999"):
        estimate + renegar(first_trial=1999)
    with pytest.raises(ValueError, match="differ in method"):
        estimate + renegar(beta=0.2, first_trial=2000)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 3}, "Upgrade"),
        ({"format_version": 2}, "it lacks 'identity'"),
        ({"ranges": [[0, 1999]]}, "counts and ranges disagree"),
        ({"success": STORED["success"] | {"count": 5}}, "is not a rate of"),
        ({"settings": {}}, "it lacks 'key'"),
    ],
)
def test_a_damaged_or_newer_estimate_is_refused(change, message):
    with pytest.raises(ValueError, match=message):
        Estimate.from_dict(STORED | change)
