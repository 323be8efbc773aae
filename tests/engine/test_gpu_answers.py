"""Right answers on a GPU: full matrix precision, inexact division, and a word on a fallback."""

import contextlib
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from accelerator import accelerator
from command import run
from gpu_arithmetic import perturbed
from jax import lax
from offline.capture import capture
from set_cases import CASES, ROWS, Subject

import sgm_jax as sgm
from sgm_jax import methods, sets
from sgm_jax._engine import _fallback
from sgm_jax._step import gliding_step
from sgm_jax._trial._trial import Trial
from sgm_jax._util import _memory

MATRIX = np.random.default_rng(0).uniform(0.5, 1.5, (12, 9)).astype(np.float32)
X0 = np.full(9, 1 / 9, np.float32)


def loss(x):
    return -jnp.mean(jnp.log(MATRIX @ x))


class Slab(sets.Box):
    def project(self, y):
        return jnp.clip(y @ np.eye(9, dtype=np.float32), 0, 1)


def _solving(**parts):
    def lowerable():
        problem = sgm.Problem(loss, sets.Simplex(), X0, f_star=0, **parts)
        options = {"key": jax.random.key(0), "trials": 64, "steps": 3, "tol": 1}
        return capture(lambda: sgm.success_rate(problem, methods.normalized(), **options))[:2]

    return lowerable


def _training(wrapper):
    def update(x):
        opt = wrapper(Slab(0, 1), methods.search([0.1, 0.5]))
        return opt.update(x, opt.init(x), x, value_fn=loss)[0]

    return lambda: (update, (X0,))


def _problem():
    return sgm.Problem(loss, sets.Simplex(), X0)


ENTRY_POINTS = {
    "objective": _solving(),
    "subgradient": _solving(subgradient=lambda x: -(1 / (MATRIX @ x)) @ MATRIX / 12),
    "oracle": _solving(oracle=lambda x, key: jax.random.normal(key, (12,), x.dtype) @ MATRIX),
    "solve": lambda: (lambda: sgm.solve(_problem(), methods.normalized()).x, ()),
    "solve_batch": lambda: capture(lambda: sgm.solve_batch(_problem(), x0=[X0, X0]))[:2],
    "value": lambda: (_problem().value, (X0,)),
    "glide": _training(sgm.glide),
    "optimizer": _training(lambda domain, beta: sgm.optimizer(domain, methods.normalized(beta))),
}


def precisions(name):
    fn, args = ENTRY_POINTS[name]()
    text = jax.jit(fn).trace(*args).lower(lowering_platforms=("cuda",)).as_text()
    products = re.findall(r"stablehlo\.dot_general.*", text)
    return {re.search(r"precision = \[(\w+)|$", product)[1] for product in products}


@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_every_matrix_product_is_at_the_highest_precision(name):
    assert precisions(name) == {"HIGHEST"}


def test_a_precision_that_the_user_chose_is_kept():
    with jax.default_matmul_precision("tensorfloat32"):
        assert precisions("objective") == {"HIGH"}


@pytest.mark.parametrize("lean", [-1, 0, 1])
def test_the_stand_in_for_a_gpu_errs_and_keeps_subnormals(lean):
    x = np.float32([3, 7e-39])
    third, half = perturbed(lambda x: (1 / x[0], x[1] * 0.5), lean)(x)
    assert abs(third - 1 / x[0]) == 2 * np.spacing(1 / x[0])
    assert half == x[1] / 2 > 0


@pytest.mark.parametrize("lean", [-1, 0, 1])
@pytest.mark.parametrize(
    "name", [n for n in CASES if not re.search("spectraplex|psd|ball axis", n)]
)
@pytest.mark.slow
def test_gliding_stays_interior_with_a_gpus_arithmetic(name, lean):
    s = Subject(CASES[name], np.float32, 1.0)
    rng = np.random.default_rng(0)
    slopes = s.points(rng.normal(size=(ROWS, s.model.size)) * np.geomspace(1, 1e6, ROWS)[:, None])

    def glide(g):
        def step(_, carry):
            x = gliding_step(s.domain, carry[0], g, np.float32(1), np.float32(0.999))
            return x, carry[1] & s.domain.is_interior(x)

        x, inside = lax.fori_loop(0, 16, step, (s.domain.interior_point(g), True))
        landed = s.domain.project(jax.tree.map(lambda v: 1e4 * v, g))
        return x, inside, s.domain.contains(landed), s.domain.is_interior(landed)

    x, inside, contained, interior = perturbed(jax.vmap(glide), lean)(slopes)
    assert inside.all()
    assert s.model.depth(s.rows(x)).min() > 0
    assert contained.all()
    assert not interior.any()


@pytest.mark.parametrize("lean", [-1, 0, 1])
@pytest.mark.parametrize("name", ["ball", "simplex"])
def test_a_gap_is_true_with_a_gpus_arithmetic(name, lean):
    costs = np.random.default_rng(0).uniform(0.1, 3, (ROWS, 4)).astype(np.float32)
    fun, domain, least = {
        "ball": (
            lambda x, c: jnp.sum(c * x) - jnp.sqrt(1 - jnp.sum(x * x)),
            sets.Ball(),
            -np.sqrt(1 + np.sum(costs.astype(float) ** 2, 1)),
        ),
        "simplex": (
            lambda x, c: jnp.sum(c / x),
            sets.Simplex(),
            np.sum(np.sqrt(costs.astype(float)), 1) ** 2,
        ),
    }[name]
    problem = sgm.Problem(fun, domain, np.full(4, 0.25, np.float32), args=costs[0])

    def solve(c):
        trial = Trial(problem, methods.auto(), 60, None, True, True).with_args(c)
        step = lambda count, state: trial.step(state, count.astype(np.int32))[0]  # noqa: E731
        return trial.finish(lax.fori_loop(0, 61, step, trial.init(problem.x0, None)))

    result = perturbed(jax.vmap(solve), lean)(costs)
    assert np.all(result.status == sgm.Status.FINISHED)
    assert np.all(result.value.astype(float) - result.gap <= least)
    assert np.median(result.gap / abs(least)) < 1e-4


@contextlib.contextmanager
def platforms(names):
    jax.devices()  # Once JAX has started, the setting changes nothing but what we are told.
    before = jax.config.jax_platforms
    jax.config.update("jax_platforms", names)
    try:
        yield
    finally:
        jax.config.update("jax_platforms", before)


@pytest.mark.parametrize(
    ("asked", "plugin", "driver", "words"),
    [
        ("cuda,cpu", None, False, "asks for a GPU"),
        (None, "xla_cuda13", False, "xla_cuda13 plugin is installed"),
        (None, None, True, "Install the cuda extra"),
        (None, None, False, None),
        ("cpu", "xla_cuda13", True, None),
    ],
)
def test_a_fallback_to_the_cpu_is_noticed(asked, plugin, driver, words, monkeypatch, tmp_path):
    monkeypatch.setattr(_fallback, "_plugin", lambda: plugin)
    monkeypatch.setattr(_fallback, "_DRIVERS", [tmp_path if driver else tmp_path / "none"])
    monkeypatch.setattr(_memory, "default_device", lambda: jax.devices("cpu")[0])
    with platforms(asked):
        assert words in _fallback.notice() if words else _fallback.notice() is None
        monkeypatch.setattr(_memory, "default_device", accelerator)
        assert _fallback.notice() is None


def test_the_command_names_its_device_and_warns_of_a_fallback(capfd, monkeypatch):
    monkeypatch.setattr(_fallback, "notice", lambda: "JAX runs on the CPU.")
    code, out, err = run(capfd, "estimate renegar -m normalized --steps 100 --trials 10")
    assert (code, err) == (0, "Warning: JAX runs on the CPU.\n")
    assert f"float64 on {jax.devices()[0].device_kind}" in out
