"""The ``engine`` argument, and which engine runs a job."""

import collections
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import trapped
from command import run

import sgm_jax as sgm
from sgm_jax._engine import _choice, _cores, _programs
from sgm_jax._native import _machine

PROBLEM, METHOD = sgm.problems.renegar(), sgm.methods.normalized()
STUDY = {"key": jax.random.key(0), "steps": 9}
CALLS = {
    "solve": lambda **own: sgm.solve(PROBLEM, METHOD, steps=9, **own),
    "solve_batch": lambda **own: sgm.solve_batch(
        PROBLEM, METHOD, x0=np.linspace(0, 0.9, 22).reshape(11, 2), steps=9, history=2, **own
    ),
    "replay": lambda **own: sgm.replay(PROBLEM, METHOD, trials=[2**40 + 1, 5], **STUDY, **own),
    "success_rate": lambda **own: trapped.estimate(1500, 2**32 - 700, **own).to_dict(),
    "sweep": lambda **own: sgm.sweep(
        {"": PROBLEM},
        {1: METHOD, 2: sgm.methods.normalized(0.1)},
        trials=300,
        tol=0.1,
        **STUDY,
        **own,
    ).to_dict(),
}


@pytest.mark.parametrize("name", CALLS)
def test_the_default_is_native_and_gives_what_xla_does(name, monkeypatch):
    expected = CALLS[name](engine="xla")
    monkeypatch.setattr(_programs.Job, "plan", property(lambda _: pytest.fail("It planned.")))
    monkeypatch.setattr(_cores, "count", lambda: 3)
    monkeypatch.setattr(_cores, "THREADED_WORK", 0)
    if isinstance(expected, dict):
        assert CALLS[name]() == expected
    else:
        chex.assert_trees_all_close(CALLS[name](), expected, rtol=1e-12)


def test_the_host_counts_the_curves_of_a_stochastic_oracle_as_the_device_does():
    def oracle(x, key):
        return 2 * x + jax.random.normal(key, x.shape)

    problem = sgm.Problem(lambda x: x @ x, sgm.sets.Ball(), np.zeros(2), oracle=oracle, f_star=0)
    options = STUDY | {"steps": 40, "trials": 128, "tol": 0.02, "curves": True}
    expected = sgm.success_rate(problem, engine="xla", **options)
    assert 0 < expected.success.count < 128
    assert sgm.success_rate(problem, engine="native", **options).to_dict() == expected.to_dict()


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize(("engine", "error"), [("XLA", ValueError), (None, TypeError)])
def test_an_unknown_engine_is_refused(name, engine, error):
    with pytest.raises(error, match='engine must be "auto", "xla" or "native"'):
        CALLS[name](engine=engine)


@pytest.mark.parametrize(
    "command",
    ["estimate renegar", "sweep renegar", "replay renegar --trial 1", "reproduce --table 2"],
)
def test_each_command_passes_its_engine_on(command, capfd, monkeypatch):
    def refuse(job, engine, *_):
        raise ValueError(f"Asked for {engine}.")

    monkeypatch.setattr(_choice, "native_runner", refuse)
    code, _, err = run(capfd, f"{command} --engine native")
    assert code
    assert "Asked for native." in err
    assert run(capfd, f"{command} --engine gpu")[0] == 2


def distance(x):
    return jnp.sum((x - 0.25) ** 2)


def _solved(fun=distance, method=METHOD, **options):
    problem = sgm.Problem(fun, sgm.sets.Box(0, 1), np.full(4, 0.5))
    return sgm.solve(problem, method, steps=3, **options).value


def _on_a_mesh(**options):
    mesh = jax.make_mesh((1,), ("trials",))
    estimate = sgm.success_rate(PROBLEM, METHOD, trials=9, tol=9, mesh=mesh, **STUDY, **options)
    return estimate.survival.count


def _by_lapack(x):
    return jnp.sum(jnp.linalg.cholesky(jnp.diag((1 + (x - 0.25) ** 2) ** 2))) - 4


@pytest.mark.parametrize(
    ("call", "expected", "cause"),
    [
        (lambda **own: jax.jit(lambda: _solved(**own))(), _solved, "it is called under jit"),
        (lambda **own: _solved(_by_lapack, **own), _solved, "it uses LAPACK"),
        (_on_a_mesh, lambda: 9, "it was given a mesh"),
    ],
)
def test_what_the_native_engine_cannot_run_goes_to_xla_or_is_named(call, expected, cause):
    np.testing.assert_allclose(call(), expected(), atol=1e-14)
    with pytest.raises(ValueError, match=f'engine="native" cannot run this job, because {cause}'):
        call(engine="native")


def test_without_llvmlite_xla_runs_everything(monkeypatch):
    expected = _solved(engine="native")
    monkeypatch.setitem(sys.modules, "llvmlite", None)
    monkeypatch.setattr(_machine, "_llvm", _machine._llvm.__wrapped__)
    monkeypatch.setattr(_machine, "host", _machine.host.__wrapped__)
    monkeypatch.setattr(_programs, "_forms", collections.OrderedDict())
    np.testing.assert_allclose(_solved(), expected, atol=1e-14)
    with pytest.raises(ValueError, match="llvmlite cannot be loaded"):
        _solved(engine="native")


def test_a_large_product_goes_to_xla_unless_the_native_engine_is_asked_for(monkeypatch):
    matrix, chosen = np.full((2**18, 4), 0.5), []
    choose = _choice.native_runner

    def noted(*args):
        chosen.append(runner := choose(*args))
        return runner

    monkeypatch.setattr(_choice, "native_runner", noted)
    values = [_solved(lambda x: jnp.mean(matrix @ x), engine=own) for own in ("auto", "native")]
    assert [runner is None for runner in chosen] == [True, False]
    np.testing.assert_allclose(*values, rtol=1e-12)


def test_the_rare_products_of_a_large_bundle_do_not_send_it_to_xla(monkeypatch):
    monkeypatch.setattr(_programs.Job, "compiled", lambda *_: pytest.fail("XLA ran it."))
    problem = sgm.Problem(lambda x: abs(x - 0.25).sum(), sgm.sets.Box(0, 1), np.full(400, 0.5))
    assert sgm.solve(problem, sgm.methods.bundle(), tol=1e-6).value <= 1e-6
