"""The Equinox mixture of benchmarks/mixture_training.py, on scikit-learn's digits."""

import functools
import runpy
from pathlib import Path

import numpy as np
import pytest

EXAMPLE = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "mixture_training.py"))


@functools.cache
def runs(name):
    return EXAMPLE["runs"](name, rates=(0.01,), seeds=3, steps=300)


def independent_pixels():
    """The held-out loss of the best single component, which any working mixture must beat."""
    train, held_out = EXAMPLE["digits"]()
    p = (train.sum(0) + 1) / (len(train) + 2)
    return -np.mean(held_out @ np.log(p) + (1 - held_out) @ np.log1p(-p))


@pytest.mark.parametrize("name", ["constrain", "glide", "project and clip", "softmax"])
def test_it_learns_with_positive_weights(name):
    outcome = runs(name)
    assert np.all(outcome.held_out < independent_pixels() - 4)
    assert np.all(outcome.weights > 0)
    assert np.all(outcome.weights.max(-1) > 2 * outcome.weights.min(-1))


def test_plain_projection_ends_in_nan():
    assert np.all(np.isnan(runs("project").train))
