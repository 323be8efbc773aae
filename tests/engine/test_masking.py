"""The mask changes no running trial's result, and a stopped trial makes no work for its batch."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import quick
import user_code
from jax import lax

import sgm_jax as sgm
from sgm_jax._engine import _cpu, _xla
from sgm_jax._engine._masking import masked
from sgm_jax._util import _control

WIDTH = 32
ALL, EVEN = np.ones(WIDTH, bool), np.arange(WIDTH) % 2 == 0


def on_tile(fn, *rows, active=ALL):
    return jax.vmap(functools.partial(masked, _cpu.rules(threaded=True), fn))(active, *rows)


SETTINGS = [(29, np.float64), (3, np.float32)]
CASES = [
    pytest.param(names, *setting, id=f"{setting[0]}: {', '.join(names)}")
    for seed, setting in enumerate(SETTINGS)
    for names in user_code.programs(seed, length=7)
]


@pytest.mark.parametrize(("names", "n", "dtype"), CASES)
def test_the_active_trials_get_what_vmap_gives(names, n, dtype):
    fn = user_code.function(names)

    def tiled(point, own, shared):
        return on_tile(lambda point, own: fn(point, own, shared), point, own, active=EVEN)

    data = user_code.data(n, n, WIDTH, dtype)
    ours = jax.device_get(quick.jit(tiled)(*data))
    theirs = jax.device_get(quick.jit(jax.vmap(fn, (0, 0, None)))(*data))
    chex.assert_trees_all_equal_shapes_and_dtypes(ours, theirs)
    for a, b in zip(*map(jax.tree.leaves, (ours, theirs)), strict=True):
        assert np.isfinite(b).all()
        atol = 300 * np.finfo(dtype).eps * abs(b).max()
        np.testing.assert_allclose(a[EVEN], b[EVEN], rtol=0, atol=atol)


@pytest.mark.parametrize("batch", [jax.vmap, lambda f: functools.partial(on_tile, f)])
def test_a_rare_branch_runs_only_if_some_trial_needs_it(batch):
    runs = []

    def careful(x):
        jax.debug.callback(lambda: runs.append(None))
        return -x

    guarded = jax.jit(batch(lambda x: _control.where_needed(x < 0, lambda: careful(x), x)))
    for first in (1, -1):
        x = np.arange(WIDTH) + first
        np.testing.assert_array_equal(guarded(x), abs(x))
        jax.effects_barrier()
        assert bool(runs) == (first < 0)


def counted_doublings(passes, x):
    """It would take a thousand passes from 1e-300."""

    def double(v):
        jax.debug.callback(lambda: passes.append(None))
        return 2 * v

    return lax.while_loop(lambda v: v < 8, double, x)


PLACES = {
    "bare": lambda f, x: f(x),
    "scan": lambda f, x: lax.fori_loop(0, 1, lambda _, v: f(v), x),
    "jit": lambda f, x: jax.jit(f)(x),
    "platform": lambda f, x: lax.platform_dependent(x, cpu=f, default=f),
}
OWN_BRANCHES = {
    "cond": lambda f, x: lax.cond(x >= 1, f, lambda v: v, x),
    "where_needed": lambda f, x: _control.where_needed(x >= 1, lambda: f(x), x),
    "update_if": lambda f, x: _control.update_if(x >= 1, f, x),
}


@pytest.mark.parametrize("place", [*PLACES, *OWN_BRANCHES])
def test_a_loop_waits_for_no_trial_that_has_stopped_or_is_in_another_branch(place):
    passes = []
    fn = functools.partial(
        (PLACES | OWN_BRANCHES)[place], functools.partial(counted_doublings, passes)
    )
    active = EVEN if place in PLACES else ALL
    ends = quick.jit(lambda x: on_tile(fn, x, active=active))(np.where(EVEN, 1, 1e-300))
    jax.effects_barrier()
    np.testing.assert_array_equal(ends[::2], 8)
    assert len(passes) == 3


def test_a_stopped_trial_takes_no_rare_branch():
    def guarded(x):
        def careful():
            jax.debug.callback(lambda: pytest.fail("It ran."))
            return -x

        return _control.where_needed(x < 0, careful, x)

    jax.block_until_ready(on_tile(guarded, np.where(EVEN, 1.0, -1.0), active=EVEN))


@pytest.mark.parametrize("history", [False, True])
def test_a_start_outside_the_set_does_not_hold_up_a_loop_in_the_subgradient(history):
    passes = []
    problem = sgm.Problem(
        jnp.sum, sgm.sets.Box(1, 2), 1.5, subgradient=functools.partial(counted_doublings, passes)
    )
    options = {"steps": 2, "history": history, "engine": "xla"}
    result = sgm.solve_batch(problem, sgm.methods.normalized(), x0=[1.5, 1e-300], **options)
    jax.effects_barrier()
    assert result.alive.tolist() == [True, False]
    assert len(passes) < 100


def test_a_loop_goes_on_past_its_usual_passes():
    def doublings(x):
        return _control.repeat_while(
            lambda c: c[0] < 1e3, lambda c: (2 * c[0], c[1] + 1), (x, 0), 3
        )

    x = np.geomspace(1e-3, 1e4, WIDTH)
    _, passes = jax.jit(lambda x: on_tile(doublings, x))(x)
    np.testing.assert_array_equal(passes, np.maximum(np.ceil(np.log2(1e3 / x)), 0))


def test_a_loop_that_is_mapped_within_a_trial_ends_for_each_row_on_its_own():
    def doubled(x):
        return lax.while_loop(lambda v: v[0] < 1e3, lambda v: 2 * v, x)

    x = np.geomspace(1e-3, 1e4, WIDTH * 6).reshape(WIDTH, 3, 2)
    ends = jax.jit(lambda x: on_tile(jax.vmap(doubled), x))(x)
    np.testing.assert_array_equal(ends, x * 2 ** np.ceil(np.log2(1e3 / x[..., :1])).clip(0))


def test_an_option_that_xla_refuses_is_dropped(monkeypatch):
    accepted = dict(_xla.cpu_options())
    monkeypatch.setitem(_xla._CPU_OPTIONS, "xla_no_such_option", True)
    assert _xla.cpu_options.__wrapped__() == accepted
