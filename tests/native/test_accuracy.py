"""The errors of the elementary and special functions, with and without a fused multiply-add."""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import ulps
from jax import lax

from sgm_jax import _native
from sgm_jax._objective import _rounding
from sgm_jax._objective._rounding import ULPS

COUNT = 15_000


def measured(name, dtype):
    arguments, *true = ulps.sample(name, dtype, COUNT)
    jaxpr = jax.make_jaxpr(getattr(lax, name))(*(x[0] for x in arguments))
    (found,) = _native.compile(jaxpr, [True] * len(arguments))(*arguments)
    return arguments, found, true


@pytest.mark.parametrize("processor", ["host", "x86-64"], indirect=True)
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_errors_are_within_their_bounds_and_the_certificates_allowance(dtype, processor):
    assert ULPS.keys() == ulps.FUNCTIONS.keys()
    for name, bound in ULPS.items():
        arguments, found, (high, low) = measured(name, dtype)
        assert ulps.errors(name, found, high, low).max() <= bound, name
        with jax.disable_jit():
            allowed = _rounding._own(name, [*map(_rounding.Rounded, arguments)], abs(found))
        assert np.all(abs(found - high - low) <= np.asarray(allowed)), name


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_certificate_allows_for_the_errors_of_xla_too(dtype):
    samples = {name: ulps.sample(name, dtype, COUNT) for name in ULPS}

    def with_allowance(name, arguments):
        found = getattr(lax, name)(*arguments)
        return found, _rounding._own(name, [*map(_rounding.Rounded, arguments)], abs(found))

    every = jax.jit(lambda given: {name: with_allowance(name, given[name]) for name in given})
    results = jax.device_get(every({name: sample[0] for name, sample in samples.items()}))
    for name, (_, high, low) in samples.items():
        found, allowed = results[name]
        assert np.all(abs(found - high - low) <= allowed), name


def test_the_manual_has_the_same_bounds():
    text = (Path(__file__).parents[2] / "docs/floating-point.md").read_text()
    rows = re.findall(r"^\| (\d+) \| (.*) \|$", text, re.MULTILINE)
    assert {n: int(bound) for bound, names in rows for n in re.findall(r"`(\w+)`", names)} == ULPS


@pytest.mark.parametrize("by_entries", [False, True])
def test_the_error_of_a_long_sum_does_not_grow_with_its_length(by_entries):
    x = np.full((1, 2**20), 0.1, np.float32)
    program = _native.lower(jax.make_jaxpr(jnp.sum)(x[0]), [True], by_entries)
    (total,) = _native.Kernel(program, None if by_entries else 2)([], [x])
    assert total[0] == pytest.approx(x.sum(dtype=float), rel=2**-19)
