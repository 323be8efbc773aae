"""A kernel in a process: the stack, the GIL, signals, threads, children and memory."""

import concurrent.futures
import gc
import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import native
import numpy as np
import pytest
from jax import lax

from sgm_jax import _native


def kernel_of(function, row, by_entries=False):
    return _native.Kernel(_native.lower(jax.make_jaxpr(function)(row), [True], by_entries))


def endless(step):
    return lambda x: lax.while_loop(lambda x: x.sum() > -1, step, x)


def keeps_subnormals():
    return sys.float_info.min / 4 * 4 > 0


@pytest.mark.parametrize("by_entries", [False, True])
def test_large_arrays_are_not_on_the_stack(by_entries):
    def function(x):
        return lax.while_loop(lambda x: x[0] < 3, lambda x: x[::-1] + 1, jnp.tan(x))

    x = np.zeros((2, 100_000))
    kernel, before = kernel_of(function, x[0], by_entries), threading.stack_size(2**17)
    try:
        with concurrent.futures.ThreadPoolExecutor(1) as pool:
            (found,) = pool.submit(kernel, [], [x]).result()
    finally:
        threading.stack_size(before)
    np.testing.assert_array_equal(found, x + 3)


def test_other_threads_run_during_a_call():
    """Python is told never to take the GIL from a thread, so only the kernel can give it up."""
    kernel, ticks, seen = kernel_of(endless(jnp.cos), np.ones(2)), [], []
    done, interval = threading.Event(), sys.getswitchinterval()

    def tick():
        while not done.wait(1e-4):
            ticks.append(None)

    def poll():
        seen.append(len(ticks))
        # One tick could slip in at each poll, even if the arithmetic held the GIL.
        if len(seen) == 200 or max(np.diff(seen), default=0) > 5:
            raise StopIteration

    (thread := threading.Thread(target=tick)).start()
    sys.setswitchinterval(1000)
    try:
        with pytest.raises(StopIteration):
            kernel([], [np.ones((1, 2))], poll)
    finally:
        sys.setswitchinterval(interval)
        done.set()
        thread.join()
    assert max(np.diff(seen)) > 5


@pytest.mark.parametrize(
    ("function", "shape", "by_entries"),
    [
        (endless(jnp.cos), (100, 2), False),
        (endless(lambda x: lax.betainc(x + 30, x + 30, x)), (1, 500), True),
        (
            lambda x: lax.fori_loop(0, 2**62, lambda _, x: jnp.tan(x), x),
            (1, 500),
            True,
        ),
        (lambda x: lax.cond(x[0] > 0, endless(jnp.cos), jnp.sin, x), (3, 9), False),
    ],
)
def test_ctrl_c_ends_an_endless_loop_and_restores_the_floating_point_mode(
    function, shape, by_entries
):
    x, sent = np.full(shape, 0.5), []
    kernel = kernel_of(function, x[0], by_entries)

    def interrupt():
        sent.append(time.process_time())  # Unlike the wall's, this clock ignores other processes.
        os.kill(os.getpid(), signal.SIGINT)

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        threading.Timer(0.02, interrupt).start()
        with pytest.raises(KeyboardInterrupt):
            kernel([], [x])
    finally:
        signal.signal(signal.SIGINT, handler)
    assert time.process_time() - sent[0] < 1
    assert keeps_subnormals()


def test_a_pool_polls_between_long_passes():
    def function(x):
        return lax.while_loop(
            lambda x: x[0] < 40, lambda x: jnp.outer(x, -x).max(0) / 1e9 + x + 1, x
        )

    x, polls = np.zeros((1, 1500)), []
    program = _native.lower(jax.make_jaxpr(function)(x[0]), [True], by_entries=False)
    _native.Kernel(program, lanes=8)([], [x], lambda: polls.append(None))
    assert len(polls) >= 20


def test_subnormals_are_flushed_within_a_kernel_only():
    def function(x):
        return lax.fori_loop(0, 2**22, lambda _, x: -x, x) / 4 * 4

    x, polls = np.array([sys.float_info.min]), []
    (found,) = kernel_of(function, x[0], True)([], [x], lambda: polls.append(keeps_subnormals()))
    assert found == 0
    assert set(polls) == {True}
    assert keeps_subnormals()


def test_threads_compile_and_share_kernels():
    x = np.arange(6000.0).reshape(100, 60)
    shared = kernel_of(jnp.cumsum, x[0])

    def work(number):
        own = kernel_of(lambda x: x[::-1] + number, x[0], number % 2)
        return [own([], shared([], [x + number]))[0] for _ in range(20)]

    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        for number, found in enumerate(pool.map(work, range(8))):
            assert np.all(found == np.cumsum(x + number, 1)[:, ::-1] + number)


CHILDREN = """
import multiprocessing, sys
import jax, numpy as np
from sgm_jax import _native

jaxpr = jax.make_jaxpr(lambda x: x * 2)(np.float32(0))
inherited = _native.compile(jaxpr, [True])

def child(x):
    x = np.float32([x])
    return (inherited(x)[0] + _native.compile(jaxpr, [True])(x)[0]).item()

if __name__ == "__main__":
    child(0)
    with multiprocessing.get_context(sys.argv[1]).Pool(1) as pool:
        print(pool.map(child, [1, 2]), child(3))
"""


@pytest.mark.slow
@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_a_child_process_compiles_and_runs_kernels(method, tmp_path):
    (script := tmp_path / "children.py").write_text(CHILDREN)
    done = subprocess.run(
        [sys.executable, script, method], capture_output=True, text=True, timeout=120
    )
    assert done.stdout == "[4.0, 8.0] 12.0\n", done.stderr


@pytest.mark.skipif(sys.platform != "linux", reason="It reads Linux's map of the process.")
def test_the_code_of_a_dropped_kernel_is_freed():
    def is_code(address):
        for line in Path("/proc/self/maps").read_text().splitlines():
            span, rights, *_ = line.split()
            if address in range(*(int(end, 16) for end in span.split("-"))):
                return "x" in rights
        return False

    kernel = kernel_of(jnp.exp, 1.0)
    assert is_code(address := kernel._code.address)
    del kernel
    gc.collect()
    assert not is_code(address)


def test_inputs_of_any_layout_are_read_and_those_of_another_shape_are_refused():
    kernel = kernel_of(lambda x: x + 1, np.zeros(3))
    x = np.arange(12.0).reshape(4, 3)
    unaligned = np.frombuffer(b"\0" + x.tobytes(), offset=1).reshape(4, 3)
    for rows in (x[::-1], np.asfortranarray(x), unaligned, x.astype(">f8"), x[:0]):
        np.testing.assert_array_equal(kernel([], [rows])[0], rows + 1)
    for shared, mapped in (([], [x.T]), ([], [x[0]]), ([], [x, x]), ([], [])):
        with pytest.raises(ValueError, match=r"shape|zip"):
            kernel(shared, mapped)


@pytest.mark.parametrize("rows", [1, 7, 8, 9, 513])
def test_the_last_tile_stays_within_its_arrays(rows):
    def function(x):
        return lax.while_loop(lambda x: x[0] < 5, lambda x: x + 1, x)

    x = np.arange(rows * 5).reshape(rows, 5) % 7
    (found,) = native.run(jax.make_jaxpr(function)(x[0]), [x], [True], lanes=8)
    np.testing.assert_array_equal(found, x + np.maximum(5 - x[:, :1], 0))
