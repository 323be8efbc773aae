"""Each primitive, and the functions that users call, against JAX and between guard pages."""

import functools

import function_cases
import jax
import jax.numpy as jnp
import native
import numpy as np
import primitive_cases
import pytest
from jax import lax

from sgm_jax import _native
from sgm_jax._native import _kernel, _lower, _machine

GROUPS = {group.__name__: group for group in (*primitive_cases.GROUPS, *function_cases.GROUPS)}
PRIMITIVES = [group.__name__ for group in primitive_cases.GROUPS]
FUNCTIONS = [group.__name__ for group in function_cases.GROUPS]
SHARED = {"none": lambda i: False, "first": lambda i: i == 0, "later": lambda i: i > 0}
# The floats, whether they may have 64 bits, the processor, the lanes, and the shared inputs.
# No lanes stands for vectors along the entries.
LAYOUTS = [
    (np.float64, True, "host", 16, "none"),
    (np.float64, True, "haswell", None, "first"),
    (np.float64, True, "x86-64", 2, "later"),
    (np.float32, False, "host", None, "none"),
    (np.float32, False, "haswell", 8, "first"),
]
MORE_LAYOUTS = [
    (np.float64, True, "host", None, "later"),
    (np.float32, True, "x86-64", None, "none"),
]


@functools.cache
def batch(group, dtype, x64):
    with jax.enable_x64(x64):
        return native.Batch(GROUPS[group](dtype))


def crossed(groups, layouts, marks=()):
    return [pytest.param(group, *layout, marks=marks) for group in groups for layout in layouts]


@pytest.mark.parametrize(
    ("group", "dtype", "x64", "processor", "lanes", "shared"),
    [
        *crossed(PRIMITIVES, LAYOUTS),
        *crossed(FUNCTIONS, [(np.float64, True, "host", 8, "none")]),
        *crossed(PRIMITIVES, MORE_LAYOUTS, pytest.mark.slow),
    ],
    indirect=["processor"],
)
def test_a_kernel_agrees_with_jax(group, dtype, x64, processor, lanes, shared):
    how = {"by_entries": lanes is None, "lanes": lanes, "at_end": shared != "later"}
    with jax.enable_x64(x64):
        assert batch(group, dtype, x64).mismatches(SHARED[shared], **how) == []


def lowered(group, by_entries):
    own = batch(group, np.float64, True)
    return _native.lower(own.jaxpr, [True] * len(own.inputs), by_entries)


def test_every_rule_has_a_case(monkeypatch):
    unused = set(_lower._RULES) - {"stage"}  # JAX resolves that one while it traces.

    def noted(name, rule, *args):
        unused.discard(name)
        return rule(*args)

    for name, rule in _lower._RULES.items():
        monkeypatch.setitem(_lower._RULES, name, functools.partial(noted, name, rule))
    for group in PRIMITIVES:
        lowered(group, by_entries=False)
    assert unused == set()


@pytest.mark.slow
@pytest.mark.parametrize("by_entries", [False, True])
@pytest.mark.parametrize("group", PRIMITIVES)
def test_every_rule_compiles_for_aarch64(group, by_entries):
    target = _machine.Target("aarch64-unknown-linux-gnu", "generic", "+neon")
    source = _kernel.write(lowered(group, by_entries), target, None if by_entries else 2)
    assert "FPCR" in _machine.assembly(source.text, target)


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (jnp.linalg.cholesky, "LAPACK"),
        (lambda x: jnp.linalg.solve(x, x), "LAPACK"),
        (jnp.linalg.eigvalsh, "LAPACK"),
        (lambda x: jnp.fft.rfft(x).real, "complex"),
        (lambda x: abs(x + 1j), "complex"),
        (lambda x: x.astype(jnp.bfloat16).astype(float), "bfloat16"),
        (lambda x: x.astype(jnp.float16) + 1, "float16"),
        (lambda x: jax.pure_callback(np.sin, x, x), "call of Python"),
        (lambda x: jax.debug.print("{}", x), "call of Python"),
        (lambda x: lax.reduce_precision(x, 5, 10), "lower precision"),
        (lambda x: x.view(jnp.uint8), "another size"),
        (lambda x: x.at[0].apply(jnp.sin), "function of its own"),
        (lambda x: jnp.tile(x, 1000).sort(), "sorts more than"),
        (lambda x: jax.random.normal(jax.random.key(0, impl="rbg")), "key<rbg>"),
    ],
)
def test_what_is_not_covered_has_a_reason(function, reason):
    with pytest.raises(_native.Unsupported, match=reason):
        _native.lower(jax.make_jaxpr(function)(np.eye(3)), [True], by_entries=False)
