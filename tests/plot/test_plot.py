"""What the pictures show, read back from their axes."""

import dataclasses
import functools
import itertools
import subprocess
import sys

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest
from matplotlib import image, pyplot
from matplotlib.figure import Figure

import sgm_jax as sgm
from sgm_jax import plot
from sgm_jax._experiments import _figures

matplotlib.use("agg")

ELLIPSE = sgm.problems.ellipse(k1=2, k2=10, r=100)
STARTS = np.random.default_rng(0).uniform([-6, -1], [6, 1], (15, 2))


@pytest.fixture
def ax():
    return Figure().subplots()


@functools.cache
def batch(beta):
    method = sgm.methods.lipschitz_free(beta=beta)
    return jax.device_get(sgm.solve_batch(ELLIPSE, method, x0=STARTS, steps=20, history=3))


def rows(result, index):
    return jax.tree.map(lambda v: v[index], result)


def with_history(result, **fields):
    return dataclasses.replace(result, history=result.history._replace(**fields))


def marked(ax, marker):
    return np.concatenate([line.get_xydata() for line in ax.lines if line.get_marker() == marker])


def labels(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_convergence_draws_the_median_the_band_and_the_gap(ax):
    result = batch(0.5)
    assert plot.convergence(result, -10, band=(0, 1), ax=ax, label="SGM") is ax
    errors, steps = result.history.best + 10, [0, 3, 6, 9, 12, 15, 18, 20]
    error, gap = ax.lines
    np.testing.assert_allclose(error.get_xydata().T, [steps, np.median(errors, 0)])
    np.testing.assert_allclose(gap.get_ydata(), np.median(result.history.gap, 0))
    band = ax.collections[0].get_paths()[0].vertices
    np.testing.assert_allclose(np.unique(band[band[:, 0] == 9, 1]), np.sort(errors[:, 3])[[0, -1]])
    assert (labels(ax), ax.get_yscale(), gap.get_linestyle()) == (["SGM", "SGM: gap"], "log", "--")


def test_convergence_takes_an_optimum_for_each_trial_or_none(ax):
    result, optima = batch(0.5), -10.0 - np.arange(15)
    plot.convergence(result, optima, gap=False, ax=ax)
    plot.convergence(result, ax=ax)
    error, gap = ax.lines
    np.testing.assert_allclose(error.get_ydata(), np.median(result.history.best.T - optima, 1))
    np.testing.assert_allclose(gap.get_ydata(), np.median(result.history.gap, 0))
    assert error.get_color() != gap.get_color()


def test_a_failed_trial_ends_in_a_cross_and_stays_in_its_batch(ax):
    result = batch(1.0)
    plot.convergence(result, -10, gap=False, ax=ax)
    np.testing.assert_allclose(ax.lines[0].get_ydata()[-1], np.median(result.value) + 10)
    failed = rows(result, np.argmax(result.steps == 1))
    plot.convergence(failed, -10, gap=False, ax=ax)
    np.testing.assert_allclose(marked(ax, "X"), [[3, failed.value + 10]])


def test_exact_and_infinite_errors_leave_a_curve_on_the_log_axis(ax):
    best = np.zeros((15, 8))
    best[:3] = np.inf
    plot.convergence(with_history(batch(0.5), best=best), 0, gap=False, ax=ax)
    assert np.all((ax.lines[0].get_ydata() > 0) & (ax.lines[0].get_ydata() < 1e-15))


def test_a_stochastic_run_shows_its_iterates_and_no_gap(ax):
    unknown = np.full((15, 8), np.nan)
    result = with_history(batch(0.9), best=unknown, gap=np.full_like(unknown, np.inf))
    (line,) = plot.convergence(result, -10, ax=ax).lines
    np.testing.assert_allclose(line.get_ydata(), np.median(result.history.value, 0) + 10)
    with pytest.raises(ValueError, match="pass f_star="):
        plot.convergence(result, ax=ax)


def test_a_wrong_optimum_is_not_drawn_as_a_perfect_answer(ax):
    with pytest.warns(UserWarning, match="f_star is not the optimal value"):
        plot.convergence(batch(0.5), -9, ax=ax)


def test_trajectories_mark_each_end_over_one_backdrop(ax):
    psg, gliding = batch(1.0), batch(0.5)
    assert 0 < psg.alive.sum() < 15
    plot.trajectories(ELLIPSE, psg, ax=ax, label="PSG", c="red")
    np.testing.assert_allclose(marked(ax, "*"), STARTS)
    np.testing.assert_allclose(marked(ax, "^"), psg.x_last[psg.alive])
    np.testing.assert_allclose(marked(ax, "X") ** 2 @ [2, 10], np.full((~psg.alive).sum(), 100))
    plot.trajectories(ELLIPSE, rows(gliding, 0), ax=ax, label="SGM")
    np.testing.assert_allclose(ax.lines[4].get_xydata()[:-1], gliding.history.x[0])
    assert (labels(ax), ax.lines[0].get_color()) == (["PSG", "SGM"], "red")

    (outline,), (contours,) = ax.patches, ax.collections
    np.testing.assert_allclose(outline.get_xy() ** 2 @ [2, 10], 100)
    np.testing.assert_allclose(outline.get_xy().max(0), [50**0.5, 10**0.5], rtol=1e-3)
    for level, path in zip(contours.levels, contours.get_paths(), strict=True):
        np.testing.assert_allclose(-np.sqrt(100 - path.vertices**2 @ [2, 10]), level, atol=0.05)


def test_the_contours_follow_what_the_objective_closes_over():
    problem = sgm.Problem(lambda x: slope * x[0], ELLIPSE.domain, ELLIPSE.x0)
    for slope in (1.0, 3.0):
        (contours,) = plot.trajectories(problem, batch(0.5), ax=Figure().subplots()).collections
        for level, path in zip(contours.levels, contours.get_paths(), strict=True):
            np.testing.assert_allclose(slope * path.vertices[:, 0], level, atol=1e-9)


def test_three_numbers_on_a_simplex_are_a_triangle(ax):
    problem = sgm.Problem(lambda x: x[2], sgm.sets.Simplex(total=2.0), [1, 0.5, 0.5])
    x = np.broadcast_to([1.0, 0.0, 1.0], (15, 8, 3))
    plot.trajectories(problem, with_history(batch(0.5), x=x), ax=ax)
    np.testing.assert_allclose(ax.patches[0].get_xy()[:3], [[0, 0], [2, 0], [1, 3**0.5]])
    np.testing.assert_allclose(marked(ax, "*")[0], [0.5, 3**0.5 / 2])
    (contours,) = ax.collections
    for level, path in zip(contours.levels, contours.get_paths(), strict=True):
        np.testing.assert_allclose(path.vertices[:, 1], level * 3**0.5 / 2)


def test_an_unbounded_set_of_a_pytree_is_shown_around_the_path(ax):
    domain = sgm.sets.Product({"a": sgm.sets.Box(0, np.inf), "b": None})
    problem = sgm.Problem(
        lambda x: x["a"] * jnp.log(x["a"]) + x["b"] ** 2, domain, {"a": 2, "b": 3}, radius=4
    )
    result = sgm.solve(problem, sgm.methods.normalized(), steps=10, history=True)
    plot.trajectories(problem, result, ax=ax)
    np.testing.assert_allclose(marked(ax, "^"), [[result.x_last["a"], result.x_last["b"]]])
    assert ax.patches[0].get_xy()[:, 0].min() == 0
    assert 3 < ax.get_ylim()[1] < 4


def test_the_survival_map_sorts_the_starts(ax):
    result = batch(1.0)
    plot.survival_map(ELLIPSE, STARTS.tolist(), result, ax=ax)
    np.testing.assert_array_equal(marked(ax, "o"), STARTS[result.alive])
    np.testing.assert_array_equal(marked(ax, "x"), STARTS[~result.alive])
    assert labels(ax) == [f"{result.alive.sum()} survive", f"{(~result.alive).sum()} fail"]


def test_rates_are_sorted_with_their_exact_intervals():
    ax = plot.rates([10, 1], (sgm.Rate(count, 20) for count in (0, 20)))
    pyplot.close(ax.figure)
    np.testing.assert_allclose(ax.lines[0].get_xydata(), [[1, 100], [10, 0]])
    edge = 100 * 0.025 ** (1 / 20)
    bars = [[[1, edge], [1, 100]], [[10, 0], [10, 100 - edge]]]
    np.testing.assert_allclose(ax.collections[0].get_segments(), bars)


def test_rates_over_names_keep_their_order(ax):
    plot.rates(["PSG", "Gliding"], [sgm.Rate(1, 4), sgm.Rate(4, 4)], ax=ax)
    assert [label.get_text() for label in ax.get_xticklabels()] == ["PSG", "Gliding"]


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda r: plot.convergence(ELLIPSE, r), "result must come from sgm.solve"),
        (lambda r: plot.convergence(dataclasses.replace(r, history=None)), "history=True"),
        (lambda r: plot.convergence(r, [1, 2]), "f_star .* each of the 15 trials"),
        (lambda r: plot.convergence(r, ELLIPSE), "f_star must be finite numbers"),
        (lambda r: plot.convergence(r, band=(10, 90)), "band must be quantiles"),
        (lambda r: plot.convergence(r, ax=Figure().subplots(2)), "ax must be one"),
        (lambda r: plot.trajectories(r, ELLIPSE), "problem must be"),
        (lambda r: plot.trajectories(sgm.problems.entropy(3), r), "two real numbers.*holds 3"),
        (lambda r: plot.survival_map(ELLIPSE, STARTS[:4], r), r"x0 .* \(15, 2\), but got \(4, 2\)"),
        (lambda r: plot.rates([1], [0.5]), r"e\.success for e in estimates"),
        (lambda r: plot.rates([1, 2], [sgm.Rate(1, 2)]), "values must have one entry"),
    ],
)
def test_bad_input_names_the_argument_and_opens_no_figure(draw, message):
    before = pyplot.get_fignums()
    with pytest.raises((TypeError, ValueError), match=message):
        draw(batch(0.5))
    assert pyplot.get_fignums() == before


def test_matplotlib_loads_only_to_draw_and_its_absence_says_what_to_install():
    script = (
        "import sys, sgm_jax as sgm, sgm_jax.plot; assert 'matplotlib' not in sys.modules\n"
        "sys.modules['matplotlib'] = None; sgm.plot.rates([1], [sgm.Rate(1, 2)])"
    )
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert run.stderr.splitlines()[-1].endswith("pip install matplotlib")


@pytest.mark.slow
def test_the_papers_figures_are_written_with_nothing_clipped_or_overlapping(tmp_path, monkeypatch):
    figures, save = [], Figure.savefig
    monkeypatch.setattr(Figure, "savefig", lambda f, *a, **k: figures.append(f) or save(f, *a, **k))
    paths = _figures.draw_all(tmp_path, seed=0)
    assert [path.name for path in paths] == [f"fig{n}.png" for n in (2, 3, 4, 5, 8)]
    for path, figure in zip(paths, figures, strict=True):
        pixels = image.imread(path)
        edges = [pixels[0], pixels[-1], pixels[:, 0], pixels[:, -1]]
        assert np.concatenate(edges).min() == 1 > pixels.min(), path.name
        boxes = [part.get_tightbbox() for part in figure.axes + figure.legends + figure.texts]
        assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2)), path.name

    # No start that the theorem dooms is drawn as a survivor.
    for ax in figures[0].axes:
        region = ax.collections[0].get_paths()[0]
        inside = [region.contains_points(line.get_xydata()).sum() for line in ax.lines]
        assert inside[0] == 0 < inside[1]
    # The search ends lowest in each panel, as the paper says.
    for ax in figures[-1].axes:
        assert "searched" in min(ax.lines, key=lambda line: line.get_ydata()[-1]).get_label()
