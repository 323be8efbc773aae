"""The program for an accelerator, run on the CPU, computes what the plain one does."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import quick
import trapped
import user_code
from jax import lax

import sgm_jax as sgm
from sgm_jax._engine import _branches, _programs, _scalars
from sgm_jax._tracing._graph import Graph
from sgm_jax._util import _control


@pytest.mark.parametrize("names", user_code.programs(2, length=7), ids=", ".join)
def test_code_on_scalars_equals_code_on_arrays(names):
    fn = user_code.function(names)

    def on_scalars(*args):
        traced, shapes = jax.make_jaxpr(fn, return_shape=True)(*args)
        outputs = _branches.straightened(Graph.of(traced), jax.tree.leaves(args), _scalars.apply)
        return jax.tree.unflatten(jax.tree.structure(shapes), map(_scalars.join, outputs))

    data = user_code.data(2, 2, 32, np.float64)
    ours, theirs = (quick.jit(jax.vmap(f, (0, 0, None)))(*data) for f in (on_scalars, fn))
    chex.assert_trees_all_equal_shapes_and_dtypes(ours, theirs)
    for a, b in zip(*map(jax.tree.leaves, jax.device_get((ours, theirs))), strict=True):
        assert np.isfinite(b).all()
        np.testing.assert_allclose(a, b, rtol=0, atol=300 * np.finfo(float).eps * abs(b).max())


def halved(v):
    return _control.repeat_while(lambda v: abs(v).max() > 1, lambda v: v / 2, v, usually=2)


SLOPES = {
    "a deferred loop": halved,
    "within a rare branch": lambda v: _control.where_needed(v[0] > 0, lambda: halved(v), v),
    "beside a loop that stays": lambda v: lax.while_loop(lambda v: v[0] > 9, halved, halved(v)),
    "a costly branch": lambda v: _control.where_needed(v[0] > 2, lambda: jnp.sort(2 * v + 1), v),
}


@pytest.mark.parametrize(("name", "n"), list(zip(SLOPES, [9, 2, 2, 9], strict=True)))
def test_trials_that_need_a_rare_branch_end_as_on_the_cpu(name, n, monkeypatch):
    rng = np.random.default_rng(0)
    centers = rng.normal(size=(16, n)) * np.geomspace(0.1, 100, 16)[:, None]
    problem = sgm.Problem(
        lambda x, c: jnp.sum((x - c) ** 2),
        sgm.sets.Box(-1, 1),
        np.zeros(n),
        args=centers[0],
        subgradient=lambda x, c: SLOPES[name](x - c),
    )

    def solve():
        method = sgm.methods.diminishing(lipschitz=20)
        result = sgm.solve_batch(problem, method, args=centers, steps=130, engine="xla")
        return result.x_avg, result.steps

    with trapped.compiled_quickly():
        expected = solve()
        monkeypatch.setattr(_programs, "platform_of", lambda _: "gpu")
        chex.assert_trees_all_close(solve(), expected, rtol=1e-9, atol=1e-12)


def test_one_trial_ends_as_on_the_cpu(monkeypatch):
    def solve():
        problem, method = sgm.problems.ellipse(), sgm.methods.normalized()
        return sgm.solve(problem, method, steps=200, tol=1e-2, engine="xla")

    expected = solve()
    monkeypatch.setattr(_programs, "platform_of", lambda _: "gpu")
    chex.assert_trees_all_close(solve(), expected, rtol=1e-9, atol=1e-12)
