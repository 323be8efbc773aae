"""The program for a GPU, as counted in the output of XLA's compiler, and the counter itself."""

import gpu_program
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from offline.capture import Program

pytestmark = pytest.mark.cuda_compiler

N = 4096
ONES = np.ones(N, np.float32)


@pytest.fixture(autouse=True)
def float32():
    with jax.enable_x64(False):
        yield


def count(step, steps=10):
    def run(x):
        return lax.scan(lambda x, _: (step(x), None), x, length=steps)[0]

    return gpu_program.count(Program(run, (ONES,), N))


def test_an_elementwise_step_is_one_kernel_beside_the_counter():
    kernels, waits, moved = count(lambda x: jnp.sin(x) + 1)
    assert (kernels, waits) == (2, 0)
    assert moved == pytest.approx(8, abs=0.01)


def test_a_loop_of_unknown_length_counts_for_its_passes_and_waits_for_each_test():
    def halved(times):
        return count(lambda x: lax.while_loop(lambda x: x[0] > 1, lambda x: x / 2, x * 2**times))

    three, five = halved(3), halved(5)
    assert (three.host_waits, five.host_waits) == (4, 6)
    assert five.kernels - three.kernels == 4  # Two more halvings, and two more tests.
    assert five.bytes - three.bytes == pytest.approx(2 * (8 + 4), abs=0.01)


def test_a_branch_counts_as_often_as_it_is_taken():
    def sorted_above(limit):
        return count(lambda x: lax.cond(x[0] > limit, lax.cumsum, lambda x: x, x).at[0].add(1))

    never, half, always = (sorted_above(limit).bytes for limit in (99, 5, 0))
    assert always > never
    assert half == pytest.approx((never + always) / 2)


def test_a_branch_waits_even_if_it_is_never_taken_unless_it_is_in_a_command_buffer():
    def guarded(rare):
        def step(x):
            for _ in range(3):  # Enough kernels in a row for a command buffer.
                x = x / jnp.max(jnp.sin(x) + 2)
            return lax.cond(x[0] > 99, rare, lambda x: x, x)

        return count(step).host_waits

    assert guarded(jnp.sort) == 0
    assert guarded(lambda x: lax.while_loop(lambda x: x[0] > 1, lambda x: x / 2, x)) == 1


def test_a_pass_beyond_the_steps_is_paid_for():
    def run(x):
        return lax.scan(lambda x, _: (jnp.sin(x) + 1, None), x, length=11)[0]

    assert gpu_program.count(Program(run, (ONES,), N, 10)).bytes == pytest.approx(8.8, abs=0.01)


@pytest.mark.parametrize(
    ("name", "kernels", "moved"),
    [("flu", 1.5, 1.25), ("ellipse", 1, 0.5), ("renegar", 1, 0.5), ("entropy", 1.5, 1.25)],
)
def test_a_step_costs_little_beside_a_plain_loop(name, kernels, moved):
    row = gpu_program.workload(name)
    assert row["kernels"] <= min(kernels * row["plain_kernels"], 2 if kernels == 1 else np.inf)
    assert row["bytes"] <= moved * row["plain_bytes"]
    assert row["host_waits"] <= 1 / 32
