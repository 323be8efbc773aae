"""The CPU rewrites change how a step is compiled, and not what it computes."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import sgm_jax as sgm
from sgm_jax import methods, problems, sets
from sgm_jax._batch import _entries, _kernels, _native, _rewrite, _xla

pytestmark = pytest.mark.usefixtures("default_code_generator")

A = np.arange(1.0, 7.0).reshape(2, 3)


@jax.custom_jvp
def doubled(x):
    return 2 * x


doubled.defjvps(lambda t, y, x: 2 * t)

FUNCTIONS = {
    "elementwise": lambda x: jnp.where(x > 0.5, jnp.log(x), jnp.exp(-x)) ** 2 / jnp.sqrt(x),
    "reductions": lambda x: ((A * x[None]).max(0), (A * x[None]).prod(1), jnp.all(x > 0.1)),
    "products": lambda x: (A @ x, jnp.outer(x[:2], x), jnp.einsum("ij,ij->i", A, A * x[0])),
    "slices": lambda x: (x[::2], x[::-1], x[1], jnp.split(x, [1]), jnp.unstack(x)),
    "joins": lambda x: (jnp.stack([x, -x], 1).T.reshape(3, 2), jnp.append(x, x[0]), jnp.pad(x, 1)),
    "odd pads": lambda x: (lax.pad(x, 0.0, [(-1, 1, 0)]), lax.pad(x, 0.0, [(0, 0, 1)])),
    "no rule": lambda x: (jnp.sort(x), x[jnp.argmax(x)], jnp.cumsum(x), x.at[1].add(1)),
    "large and small": lambda x: jnp.sum(jnp.outer(jnp.arange(20.0), x), 0) + x,
    "empty": lambda x: (x[:0], x[:0].sum()),
    "calls": lambda x: jax.grad(lambda x: jax.nn.logsumexp(doubled(jax.nn.relu(x - 0.5))))(x),
    "while": lambda x: lax.while_loop(lambda v: v.sum() < 9, lambda v: v + x, x),
    "scan and cond": lambda x: lax.scan(
        lambda c, v: (lax.cond(v > 0.5, jnp.add, jnp.subtract, c, v), c), 0.0, x
    ),
    "complex": lambda x: abs(jnp.conj(x + 1j * x[::-1]) ** 2),
    "integers": lambda x: ((10 * x).astype(jnp.int32) % 3).sum(),
    "random": lambda x: [
        jax.random.uniform(jax.random.key((1e6 * x[0]).astype(int)), shape, dtype)
        for shape, dtype in [((2,), float), ((5, 13), float), ((101,), jnp.float32)]
    ],
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_rewritten_function_equals_the_original(name):
    fn, rewrite = FUNCTIONS[name], _rewrite.Rewriter(entrywise=True, kernels=True)
    x = np.random.default_rng(0).uniform(0.05, 1, (16, 3))
    ours = jax.jit(jax.vmap(lambda x: _entries.join(rewrite(fn)(rewrite.split(x)))))(x)
    theirs = jax.jit(jax.vmap(fn))(x)
    chex.assert_trees_all_equal_shapes_and_dtypes(ours, theirs)
    chex.assert_trees_all_close(ours, theirs, rtol=1e-14)


def test_the_logarithm_is_right_to_three_units_in_the_last_place():
    rng = np.random.default_rng(0)
    near_one = 1 + rng.uniform(-1, 1, 10**5) * 10.0 ** rng.uniform(-16, -0.2, 10**5)
    info = np.finfo(float)
    x = np.concatenate([10.0 ** rng.uniform(-307, 308, 10**5), near_one, [info.tiny, info.max]])
    exact = np.log(x.astype(np.longdouble))
    error = abs(np.asarray(jax.jit(_kernels.log)(x)) - exact)
    assert np.all(error <= 3 * np.spacing(abs(np.log(x))))


def test_the_logarithm_keeps_the_special_values():
    x = jnp.array([0.0, -0.0, 1.0, -1.0, np.inf, -np.inf, np.nan, 1e-320])
    np.testing.assert_array_equal(jax.jit(_kernels.log)(x), jnp.log(x))


def wiggly(x):
    return jnp.logaddexp(x[0], -x[1]) + jnp.tanh(x[0]) ** 2 + jax.scipy.special.xlogy(x[1], x[1])


@pytest.mark.parametrize(
    "problem",
    [
        problems.ellipse(),
        problems.renegar(dtype=jnp.float32),
        sgm.Problem(wiggly, sets.Box(0, 1), [0.5, 0.5]),
    ],
    ids=["ellipse", "renegar", "wiggly"],
)
def test_one_native_loop_equals_the_plain_scan(problem, monkeypatch):
    calls, call = [], _native.call
    monkeypatch.setattr(_native, "call", lambda *args: calls.append(None) or call(*args))
    x0 = jnp.linspace(0.1, 0.9, 64, dtype=problem.x0.dtype).reshape(32, 2)
    options = {"method": methods.lipschitz_free(0.5), "x0": x0, "steps": 7}
    ours = sgm.solve_batch(problem, **options)
    assert len(calls) == _native._TESTED
    # A history is kept by the step as written, under vmap and scan.
    plain = sgm.solve_batch(problem, history=True, **options)
    tolerance = 1e4 * jnp.finfo(x0.dtype).eps
    for field in ("x", "value", "x_last", "x_avg", "status", "steps", "gap", "bound"):
        np.testing.assert_allclose(
            getattr(ours, field), getattr(plain, field), tolerance, tolerance
        )


def test_an_option_that_xla_refuses_is_dropped(monkeypatch):
    accepted = _xla._cpu_options()
    monkeypatch.setitem(_xla._CPU_OPTIONS, "xla_no_such_option", True)
    monkeypatch.setattr(_xla, "_cpu_options", _xla._cpu_options.__wrapped__)
    assert _xla._cpu_options() == accepted
    assert _xla.jit(lambda n, x: n * x, True)(2, 3.0) == 6


def test_a_rule_that_a_newer_jax_outdates_is_skipped(monkeypatch):
    monkeypatch.setitem(_entries._REARRANGEMENTS, "rev", lambda grids, params: params["renamed"])
    rewrite = _rewrite.Rewriter(entrywise=True)
    reversed_ = _entries.join(rewrite(jnp.flip)(rewrite.split(jnp.arange(3.0))))
    assert reversed_.tolist() == [2, 1, 0]
