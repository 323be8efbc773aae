"""Other numbers of the same shapes compile nothing."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sgm_jax as sgm
from sgm_jax import methods, oracles, sets


def fun(x, data):
    return jnp.mean((data @ x - 1) ** 2)


def data(v):
    return np.full((4, 2), v, float)


def solve(fun, v, n):
    problem = sgm.Problem(fun, sets.Box(-n, v), data(v)[0] / 2, args=data(v), f_star=n, radius=n)
    method = methods.lipschitz_free(a=min(n // 3, 1), beta=v, weights=methods.weights(n))
    return sgm.solve(problem, method, steps=5, tol=v / 1e6).value


def solve_batch(fun, v, n):
    problem = sgm.Problem(
        fun, sets.Box(-1, n), [0, 0], args=data(v), oracle=oracles.additive_noise(v)
    )
    x0, args = data(v) / 2, np.stack([data(v)] * 4)
    method, key = methods.strongly_convex(n, beta=v), jax.random.key(n)
    return sgm.solve_batch(problem, method, x0=x0, args=args, steps=5, key=key).value[0]


def success_rate(fun, v, n):
    problem = sgm.Problem(fun, sets.Ball(n, center=v), data(v)[0], args=data(v), f_star=0)
    method = methods.diminishing(n, beta=methods.search([v / 2, v]))
    options = {"key": jax.random.key(n), "trials": 10 * n, "first_trial": n, "tol": v}
    return sgm.success_rate(problem, method, steps=5, **options).success.count


@pytest.mark.parametrize("call", [solve, solve_batch, success_rate])
def test_other_numbers_compile_nothing_and_trace_each_function_once(call, compilations):
    traces = []

    def counted(x, data):
        traces.append(None)
        return fun(x, data)

    first = call(counted, 0.5, 2)
    assert compilations
    before = len(compilations)
    # Integers, NumPy scalars and beta = 1 are numbers like any other.
    others = [call(counted, 1, 3), call(counted, np.float32(0.25), np.int64(7))]
    assert (len(traces), len(compilations)) == (3, before)
    assert len({float(v) for v in (first, *others)}) == 3


def test_problems_and_methods_pass_through_jit_as_arguments():
    @jax.jit
    @chex.assert_max_traces(n=1)
    def final_value(problem, method):
        return sgm.solve(problem, method, steps=3).value

    chex.clear_trace_counter()
    values = {
        float(final_value(sgm.problems.entropy(2, upper), methods.lipschitz_free(a, beta)))
        for upper, a, beta in [(2, 1, 0.5), (1.5, 0.5, 0.9), (3, 0, 0.1)]
    }
    assert len(values) == 3
