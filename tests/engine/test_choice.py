"""The ``engine`` argument, and what the entry points do with a runner that is not XLA's."""

import chex
import jax
import numpy as np
import pytest
import trapped
from command import run

import sgm_jax as sgm
from sgm_jax._engine import _choice, _cores, _programs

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


class Mapped:
    """A runner that is plain ``vmap`` of `Task.run`."""

    work = 2**30

    def __init__(self, job):
        structure = jax.tree.structure(job.task)
        self.run = jax.jit(
            lambda leaves, rows: jax.vmap(
                structure.unflatten(leaves).run, axis_size=None if rows else 1
            )(rows)
        )

    def __call__(self, leaves, rows):
        assert all(isinstance(v, np.ndarray) for v in jax.tree.leaves(rows))
        return jax.device_get(self.run(leaves, rows))


@pytest.mark.parametrize("name", CALLS)
def test_a_runner_gives_what_xla_does_and_needs_no_plan(name, monkeypatch):
    expected = CALLS[name](engine="xla")
    monkeypatch.setattr(_choice, "native_runner", lambda job, *_: Mapped(job))
    monkeypatch.setattr(_programs.Job, "plan", property(lambda _: pytest.fail("It planned.")))
    monkeypatch.setattr(_cores, "count", lambda: 3)
    if isinstance(expected, dict):
        assert CALLS[name]() == expected
    else:
        chex.assert_trees_all_close(CALLS[name](), expected, rtol=1e-12)


def test_the_host_counts_the_curves_of_a_stochastic_oracle_as_the_device_does(monkeypatch):
    def oracle(x, key):
        return 2 * x + jax.random.normal(key, x.shape)

    problem = sgm.Problem(lambda x: x @ x, sgm.sets.Ball(), np.zeros(2), oracle=oracle, f_star=0)
    options = STUDY | {"steps": 40, "trials": 128, "tol": 0.02, "curves": True}
    expected = sgm.success_rate(problem, engine="xla", **options)
    monkeypatch.setattr(_choice, "native_runner", lambda job, *_: Mapped(job))
    assert 0 < expected.success.count < 128
    assert sgm.success_rate(problem, **options).to_dict() == expected.to_dict()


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
