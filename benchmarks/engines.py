"""Compares the native engine with XLA on generated programs and problems. Exits with 1 at a fault.

The programs, from generated/graphs.py, are exact, so every entry must agree. On the problems, from
generated/forms.py, the first steps must agree, and neither engine may beat the other's lower bound.
"""

import argparse
import collections
import functools
import sys
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from generated import graphs
from jax.extend.core import jaxpr_as_fun

import sgm_jax as sgm
from sgm_jax import _native

ROWS = 150  # With two lanes, these fill more than one pool.
TRIALS = 50
_FIRST_STEPS, _STEPS = 5, 300


@functools.cache
def _options() -> dict[str, Any]:
    """XLA's older code generator compiles five times as fast, where a release still has it."""
    options = {"xla_backend_optimization_level": 0}
    older = options | {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(abs, compiler_options=older)(1)
    except jax.errors.JaxRuntimeError:
        return options
    return older


def quickly_jitted(function: Callable[..., Any]) -> Callable[..., Any]:
    return jax.jit(function, compiler_options=_options())


def _run(jaxpr: Any, inputs: Any, mapped: Sequence[bool], by_entries: bool, lanes: Any) -> Any:
    shared, own = ([x for x, m in zip(inputs, mapped, strict=True) if m == v] for v in (0, 1))
    return _native.Kernel(_native.lower(jaxpr, mapped, by_entries), lanes)(shared, own)


def compare_program(seed: int, run: Callable[..., Any] = _run) -> str:
    """Whether both kinds of kernel ``agree`` with XLA, or only with JAX ``op by op``, or not."""
    jaxpr, inputs, mapped = graphs.program(seed, ROWS, steps=(6, 12, 12, 24)[seed % 4])
    function = jax.vmap(jaxpr_as_fun(jaxpr), [0 if own else None for own in mapped])
    layouts = ((False, (2, None, 4)[seed % 3]), (True, None))
    found = [run(jaxpr, inputs, mapped, *layout) for layout in layouts]

    def equal(expected: Any) -> bool:
        return all(all(map(np.array_equal, outputs, expected)) for outputs in found)

    if equal(quickly_jitted(function)(*inputs)):
        return "agree"
    with jax.disable_jit():  # XLA's own rewrites are sometimes wrong.
        return "op by op" if equal(function(*inputs)) else "WRONG"


def compare_problems(seed: int) -> tuple[str, list[str]]:
    """The name of a form, and a verdict for each of its trials."""
    from generated import forms, regions  # These need CVXPY.

    names = [name for name in regions.REGIONS if name != "spectraplex"]  # That needs LAPACK.
    method, dtype = list(forms.METHODS)[seed % 5], (np.float64, np.float32)[seed % 3 == 2]
    form = forms.Form(seed, names[seed % len(names)], dtype, method)
    region, rng = form.region, form.rng
    # Data with no ties, since the last bit decides which way a tie goes.
    args = {name: rng.normal(size=(TRIALS, *form.data[name].shape)) for name in "abc"}
    args = jax.tree.map(dtype, args | {"w": rng.uniform(size=(TRIALS, 4))})
    shares = rng.uniform(0, 0.9, (TRIALS, 1))
    x0 = region.shape(dtype(region.middle + shares * (region.corner - region.middle)))
    first, own = jax.tree.map(lambda v: v[0], (x0, args))
    own |= {"size": dtype(1), "scale": dtype(1)}
    problem = sgm.Problem(form.fun, region.make(1.0), first, args=own)
    solve = functools.partial(sgm.solve_batch, problem, forms.METHODS[method], x0=x0, args=args)
    both = [solve(steps=_STEPS, history=True, engine=engine) for engine in ("native", "xla")]
    eps = float(np.finfo(dtype).eps)
    values, gaps = (np.array([getattr(r, name) for r in both], float) for name in ("value", "gap"))
    lowest = values.min(0) + 64 * eps * (1 + abs(values.min(0)))
    with np.errstate(invalid="ignore"):
        false = np.any(values - gaps > lowest, 0)
    early = [np.asarray(r.history.value)[:, :_FIRST_STEPS] for r in both]
    close = np.isclose(*early, eps**0.5, eps**0.5, equal_nan=True).all(1)
    return form.name, np.where(false, "WRONG", np.where(close, "agree", "apart")).tolist()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=100, help="programs")
    parser.add_argument("--forms", type=int, default=10, help=f"each of {TRIALS} problems")
    parser.add_argument("--seed", type=int, default=0, help="that of the first of each")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    programs: collections.Counter[str] = collections.Counter()
    problems: collections.Counter[str] = collections.Counter()
    for seed in range(options.seed, options.seed + options.count):
        programs[verdict := compare_program(seed)] += 1
        if verdict != "agree":
            print(f"program {seed}: {verdict}", flush=True)
        if seed % 50 == 0:
            jax.clear_caches()
    for seed in range(options.seed, options.seed + options.forms):
        name, verdicts = compare_problems(seed)
        problems.update(verdicts)
        print(f"form {name}: {dict(collections.Counter(verdicts))}", flush=True)
        jax.clear_caches()
    print(f"programs: {dict(programs)}\nproblems: {dict(problems)}")
    return int(programs["WRONG"] + problems["WRONG"] + problems["apart"] > 0)


if __name__ == "__main__":
    sys.exit(main())
