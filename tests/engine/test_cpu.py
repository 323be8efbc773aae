"""What a tile on a CPU does in place of ``vmap``'s own products and calls of LAPACK."""

import functools
import math
import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import quick
from jax import lax

from sgm_jax._engine import _cpu
from sgm_jax._engine._masking import masked
from sgm_jax._tracing import _jaxprs
from sgm_jax._tracing._graph import Graph

RNG = np.random.default_rng(0)


@pytest.mark.parametrize("formula", ["ij,i->j", "ij,j->i", "i,ij->j", "j,ij->i"])
def test_a_shared_matrix_is_transposed_ahead_of_the_loop(formula):
    a, x = RNG.normal(size=(5, 6)), RNG.normal(size=6 if formula.endswith("i") else 5)

    def product(a, x):
        return jnp.einsum(formula, *((a, x) if formula.startswith("ij") else (x, a)))

    rest = _cpu.by_rows(Graph.of(jax.make_jaxpr(product)(a, x)), 1).given(_jaxprs.apply, [a])
    (dot,) = rest.nodes
    assert dot.inputs[1] in rest.known
    assert dot.eqn.params["dimension_numbers"][0] == ((0,), (1,))
    found = _jaxprs.apply(dot.eqn, [x, rest.known[dot.inputs[1]]])[0]
    np.testing.assert_allclose(found, product(a, x), atol=1e-13)


@pytest.mark.parametrize("own", [(), (3,), (5, 10)])
def test_lapack_gets_small_batches_and_gives_the_same(own):
    roots = RNG.normal(size=(40, *own, 8, 8))
    matrices = roots @ roots.mT + 8 * np.identity(8)[(None,) * (1 + len(own))]

    def factors(matrix):
        shared = lax.linalg.triangular_solve(matrices[0], matrix, left_side=True)
        lower = lax.cond(matrix.sum() > 0, jnp.linalg.cholesky, jnp.zeros_like, matrix)
        return jnp.linalg.eigvalsh(matrix), lower, shared

    tiled = jax.vmap(functools.partial(masked, _cpu.rules(threaded=True), factors, True))
    calls = _jaxprs.equations(jax.make_jaxpr(tiled)(matrices).jaxpr)
    batches = [e.invars[0].aval.shape[:-2] for e in calls if e.primitive.name in _cpu._LAPACK]
    assert 1 < max(map(math.prod, batches)) <= 16
    expected = [quick.run(factors, matrix) for matrix in matrices[::13]]
    found = jax.tree.map(lambda v: v[::13], jax.device_get(quick.run(tiled, matrices)))
    chex.assert_trees_all_close(found, jax.tree.map(lambda *v: np.stack(v), *expected), atol=1e-12)


@pytest.mark.slow
def test_tiles_that_call_lapack_on_every_core_do_not_hang():
    script = """
import jax, numpy as np, sgm_jax as sgm
target = np.random.default_rng(0).normal(size=(8, 8)).astype(np.float32) / 10
fun = lambda x: ((x - target - target.T) ** 2).sum()
problem = sgm.Problem(fun, sgm.sets.Spectraplex(), np.eye(8) / 8, f_star=0)
run = dict(key=jax.random.key(0), trials=8192, steps=30, tol=1, engine="xla")
sgm.success_rate(problem, sgm.methods.lipschitz_free(), **run)
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=300)
