"""What the pictures of studies show, read back from their axes."""

import dataclasses

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

import sgm_jax as sgm
from sgm_jax import plot
from sgm_jax._estimate import Curves

TRIALS = 10_000


@pytest.fixture
def ax():
    return Figure().subplots()


def estimate(alive, successes, curves=None):
    rates = sgm.Rate(alive, TRIALS), sgm.Rate(successes, TRIALS)
    return sgm.Estimate(*rates, ((0, TRIALS),), {}, curves=curves)


RUN = estimate(6000, 5000, Curves(np.array([10_000, 7000, 6000]), np.array([0, 10, 5000])))
SUCCESSES = {(20, "_a"): 9999, (20, ("b", 1)): 0, (5, "_a"): 2500, (5, ("b", 1)): 1}
CELLS = {cell: estimate(TRIALS, count) for cell, count in SUCCESSES.items()}
SWEEP = sgm.Sweep((20, 5), ("_a", ("b", 1)), CELLS, {})


def legend(ax):
    return [text.get_text().strip() for text in ax.get_legend().get_texts()]


def test_curves_have_their_exact_intervals_and_one_colour_for_each_estimate(ax):
    plot.curves(RUN, label="PSG", ax=ax)
    plot.curves(RUN, "success", label="again", ax=ax)
    alive, success, again = ax.lines
    np.testing.assert_allclose(
        [alive.get_ydata(), success.get_ydata()], [[100, 70, 60], [0, 0.1, 50]]
    )
    assert alive.get_color() == success.get_color() != again.get_color()
    assert legend(ax) == ["PSG: survival", "PSG: success", "again"]
    band = ax.collections[1].get_paths()[0].vertices[:, 1]
    assert band.max() == pytest.approx(100 * stats.binomtest(5000, TRIALS).proportion_ci().high)


def test_a_sweep_has_a_line_for_each_method_or_for_each_problem(ax):
    plot.sweep(SWEEP, ax=ax)
    lines = [line for line in ax.lines if line.get_marker() == "o"]
    np.testing.assert_allclose(lines[0].get_xydata(), [[5, 25], [20, 99.99]])
    assert legend(ax) == ["_a", "b, 1"]
    other = plot.sweep(SWEEP, along="methods", ax=Figure().subplots())
    lines = [line for line in other.lines if line.get_marker() == "o"]
    np.testing.assert_allclose([line.get_ydata() for line in lines], [[99.99, 0], [25, 0.01]])
    assert legend(other) == ["20", "5"]


def test_a_heat_map_rounds_no_rare_event_away(ax):
    plot.heatmap(SWEEP, ax=ax)
    np.testing.assert_allclose(ax.images[0].get_array(), [[99.99, 0], [25, 0.01]])
    assert [text.get_text() for text in ax.texts] == [">99.9", "0", "25.0", "<0.1"]
    assert [label.get_text() for label in ax.get_yticklabels()] == ["20", "5"]
    assert np.all(plot.heatmap(SWEEP, "survival", ax=ax).images[1].get_array() == 100)


@pytest.mark.parametrize(
    ("draw", "words"),
    [
        (lambda: plot.curves(dataclasses.replace(RUN, curves=None)), "curves=True"),
        (lambda: plot.curves(SWEEP), r"sweep\[problem, method\]"),
        (lambda: plot.curves(RUN, "alive"), "rate must be one of"),
        (lambda: plot.sweep(RUN), "sweep must come from"),
        (lambda: plot.sweep(SWEEP, along="beta"), "along must be one of"),
        (lambda: plot.heatmap(SWEEP, "both"), "rate must be one of"),
    ],
)
def test_bad_input_is_named(draw, words):
    with pytest.raises((TypeError, ValueError), match=words):
        draw()
