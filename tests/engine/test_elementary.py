"""The vectorized elementary functions, against NumPy in extended precision."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from sgm_jax._engine import _elementary

RNG, INFO = np.random.default_rng(0), np.finfo(float)
SMALL = RNG.uniform(-1, 1, 10**5) * 10.0 ** RNG.uniform(-16, 0, 10**5)
POSITIVE = np.concatenate([10.0 ** RNG.uniform(-307, 308, 10**5), 1 + SMALL, [INFO.tiny, INFO.max]])
ANGLES = np.concatenate([SMALL, 7 * SMALL, 2e5 * SMALL, np.pi / 2 * np.arange(-999, 999)])
SPECIAL = np.array([0.0, -0.0, 1, -1, -2, np.inf, -np.inf, np.nan])


def units_in_the_last_place(ours, exact):
    normal = (abs(exact) > 4 * INFO.tiny) & (abs(exact) < INFO.max / 8)
    assert normal.sum() > 10**5
    ours, exact = np.asarray(ours)[normal], exact[normal]
    return np.max(abs(ours - exact) / np.spacing(abs(exact).astype(float)))


@pytest.mark.parametrize(
    ("ours", "exact", "x", "most"),
    [
        (_elementary.log, np.log, POSITIVE, 3),
        (_elementary.log1p, np.log1p, np.concatenate([POSITIVE, SMALL]), 4),
        (lambda x: _elementary.wave(x, False), np.sin, ANGLES, 3),
        (lambda x: _elementary.wave(x, True), np.cos, ANGLES, 3),
    ],
    ids=["log", "log1p", "sin", "cos"],
)
def test_a_function_is_accurate_and_keeps_its_special_values(ours, exact, x, most):
    assert units_in_the_last_place(ours(x), exact(x.astype(np.longdouble))) <= most
    x = np.array([*SPECIAL, 1e300, -1e300, 1e-300])
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(ours(x), exact(x), rtol=1e-15)


def test_a_subnormal_number_counts_as_zero_as_it_does_for_xla():
    x = jnp.array([1e-320])
    assert _elementary.log(x) == jax.jit(jnp.log)(x)


@pytest.mark.parametrize("y", [*np.arange(-8, 9) / 2, -3.9, -0.7, 1e-9, 1 / 3, 1.3, 3.99, 7.7])
def test_a_power_is_accurate_and_keeps_its_special_values(y):
    exact = POSITIVE.astype(np.longdouble) ** y
    assert units_in_the_last_place(_elementary.power(POSITIVE, y), exact) <= 5  # Roundings.
    with np.errstate(all="ignore"):
        for dtype in (np.float32, np.float64):
            x = np.array([*SPECIAL, np.finfo(dtype).max, 1e-30], dtype)
            exact = (x.astype(np.longdouble) ** np.full(x.shape, dtype(y))).astype(dtype)
            info, ours = np.finfo(dtype), _elementary.power(x, dtype(y))
            np.testing.assert_allclose(ours, exact, rtol=4 * info.eps, atol=info.tiny)
