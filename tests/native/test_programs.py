"""Generated programs, which test fusion, the reuse of buffers, masks and pools."""

import functools

import engines
import jax
import native
import numpy as np
import pytest
import user_code
from jax import lax

from sgm_jax import _native

NEEDS_XLA = ("solve", "factors", "convolution", "complex")
PROCESSORS = ("host", "haswell", "x86-64")


@pytest.mark.parametrize(
    ("seed", "processor"),
    [(seed, PROCESSORS[seed // 5]) for seed in range(15)],
    indirect=["processor"],
)
def test_an_exact_program_agrees_with_jax(seed, processor):
    run = functools.partial(native.run, at_end=seed % 2)
    assert engines.compare_program(seed, run) != "WRONG"


@pytest.mark.parametrize("seed", [2, pytest.param(0, marks=pytest.mark.slow)])
def test_the_engines_agree_on_generated_problems(seed):
    assert set(engines.compare_problems(seed)[1]) == {"agree"}


@pytest.mark.parametrize(
    "number", [0, *(pytest.param(i, marks=pytest.mark.slow) for i in range(1, 5))]
)
def test_a_row_does_not_depend_on_its_neighbours_its_lane_or_the_lanes(number):
    """Rows leave the loop at different times, so that the pool moves them."""
    names = [name for name in user_code.programs(0, 7)[number] if name not in NEEDS_XLA]

    def descend(point, own, shared):
        def turn(state):
            value, slope = user_code.function(names)(state[1], own, shared)
            moved = jax.tree.map(lambda x, g: x - jax.numpy.tanh(g) / 99, state[1], slope)
            return state[0] + 1, moved, value

        passes = 3 * own["index"][0] + own["index"][1]
        return lax.while_loop(lambda state: state[0] < passes, turn, (0, point, 0.0))

    point, own, shared = user_code.data(number, 6, 150, np.float64)
    rows, fixed = jax.tree.leaves((point, own)), jax.tree.leaves(shared)
    jaxpr = jax.make_jaxpr(descend)(*jax.tree.map(lambda x: x[0], (point, own)), shared)
    program = _native.lower(jaxpr, [True] * len(rows) + [False] * len(fixed), by_entries=False)
    narrow, wide = (_native.Kernel(program, lanes) for lanes in (2, 16))
    first, order = narrow(fixed, rows), np.random.default_rng(0).permutation(150)
    for kernel, chosen in ((narrow, order), (wide, order), (wide, order[:19]), (wide, order[:1])):
        for a, b in zip(kernel(fixed, [x[chosen] for x in rows]), first, strict=True):
            assert a.tobytes() == b[chosen].tobytes()
    expected = engines.quickly_jitted(jax.vmap(descend, (0, 0, None)))(point, own, shared)
    for a, b in zip(first, jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize("lanes", [1, 2, 64])
def test_a_loop_does_not_run_for_the_rows_that_never_reach_it(lanes):
    """For them it would not end. Nor would the loop on a shared number, which no row reaches."""

    def count(n):
        return lax.while_loop(lambda s: s[0] != 0, lambda s: (s[0] - 1, s[1] + 2), (n, 0))[1]

    def function(shared, n):
        own = lax.cond(n >= 0, count, lambda n: -1, n)
        return count(abs(n)) + own + lax.cond(n > 99, count, lambda n: 0, shared)

    def give_up():
        raise TimeoutError

    n = np.arange(-40, 40)
    program = _native.lower(jax.make_jaxpr(function)(0, 0), [False, True], by_entries=False)
    (found,) = _native.Kernel(program, lanes)([-1], [n], give_up)
    np.testing.assert_array_equal(found, 2 * abs(n) + np.where(n >= 0, 2 * n, -1))
