"""Several devices give the counts of one, and every entry point lowers for accelerators."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import devices_script
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from accelerator import accelerator

import sgm_jax as sgm
from sgm_jax import methods, problems, sets
from sgm_jax._engine._programs import Job
from sgm_jax._montecarlo import _counts, _experiment, _tasks
from sgm_jax._util import _memory


@pytest.mark.slow
def test_devices_and_meshes_give_the_counts_of_one_device():
    path = str(Path(sgm.__file__).parents[1])
    output = subprocess.run(
        [sys.executable, "-W", "error", devices_script.__file__],
        env=os.environ | {"JAX_PLATFORMS": "cpu", "PYTHONPATH": path},
        stdout=subprocess.PIPE,
        check=True,
    )
    report = json.loads(output.stdout)
    alone = [devices_script.counts(*span) for span in devices_script.SPANS]
    assert 0 < alone[-1][2] < alone[-1][1] < alone[-1][0]
    assert report["counts"] == dict.fromkeys(["all", "three", "square"], alone)
    starts = np.linspace(0.1, 0.9, 16).reshape(8, 2)
    values = sgm.solve_batch(problems.renegar(), methods.normalized(), x0=starts, steps=5).value
    np.testing.assert_allclose(report["values"], values, rtol=1e-12)


def lowered(fn, *args):
    """The StableHLO of ``fn`` for CUDA and TPU, which must hold nothing for a CPU or the host."""
    text = jax.export.export(jax.jit(fn), platforms=["cuda", "tpu"])(*args).mlir_module()
    assert not re.search(r"xla_cpu|lapack|callback|infeed|outfeed|stablehlo\.(send|recv)", text)
    return text


def squares(x):
    return jnp.sum(abs(x) ** 2)


PROBLEMS = {
    "ellipse": problems.ellipse,
    "simplex": lambda: sgm.Problem(squares, sets.Simplex(), np.ones(9) / 9),
    "spectraplex": lambda: sgm.Problem(squares, sets.Spectraplex(), np.eye(2, dtype=complex) / 2),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_solve_and_solve_batch_lower(name, monkeypatch):
    problem = PROBLEMS[name]()
    lowered(lambda: sgm.solve(problem, methods.normalized(), history=10).value)
    monkeypatch.setattr(_memory, "default_device", accelerator)
    starts = jnp.stack([problem.x0] * 5)
    assert "while" in lowered(lambda x0: sgm.solve_batch(problem, x0=x0, tol=1e-6).gap, starts)


@pytest.mark.parametrize("sharded", [False, True])
def test_the_program_of_success_rate_lowers_and_shares_only_counts(sharded):
    run = {"key": jax.random.key(0), "steps": 9, "tol": 1e-9, "curves": sharded}
    cell = _experiment.prepare(problems.ellipse(), None, methods.normalized(), **run)
    mesh = jax.sharding.AbstractMesh((8,), ("trials",)) if sharded else None
    job = Job(cell.experiment.study(run["key"]), _tasks.ROW, accelerator())
    fn = (_counts._count_spans, mesh) if sharded else (_counts._count_span,)
    count = job.jitted(*fn, job.plan, job.layout(10**6))
    spans = jax.ShapeDtypeStruct((3,), np.uint32)
    if sharded:
        by_device = jax.NamedSharding(mesh, jax.P("trials"))
        spans = jax.ShapeDtypeStruct((8, 3), np.uint32, sharding=by_device)
    text = lowered(lambda spans: count(job.leaves, spans), spans)
    collectives = re.findall(r"stablehlo\.(all_\w+|collective_\w+).*?-> (\S+)", text, re.DOTALL)
    (counts,) = jax.eval_shape(count, job.leaves, spans)[0].shape
    assert collectives == [("all_reduce", f"tensor<{counts}xi32>")] * sharded


@pytest.mark.parametrize("wrapper", [sgm.optimizer, sgm.glide])
def test_the_optax_wrappers_lower(wrapper):
    opt, params = wrapper(sets.Simplex()), jnp.full(4, 0.25, jnp.float32)

    def step(params):
        return optax.apply_updates(params, opt.update(params, opt.init(params), params)[0])

    assert "while" in lowered(step, params)
