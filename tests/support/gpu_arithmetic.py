"""Runs JAX code in NumPy, with the float32 arithmetic that XLA asks of an NVIDIA GPU.

There division and the reciprocal root may be off by two units in the last place, the square root by
one, and subnormal numbers are kept, as NumPy keeps them.
"""

import functools

import jax
import numpy as np

from sgm_jax._engine import _scalars
from sgm_jax._tracing import _jaxprs
from sgm_jax._tracing._graph import Graph

_ULPS = {"div": 2, "rsqrt": 2, "sqrt": 1}
_NAMES = {
    **{"add_any": "add", "sub": "subtract", "mul": "multiply", "neg": "negative", "pow": "power"},
    **{"max": "maximum", "min": "minimum", "is_finite": "isfinite", "not": "invert"},
    **{"eq": "equal", "ne": "not_equal", "lt": "less", "le": "less_equal", "gt": "greater"},
    **{"ge": "greater_equal", "and": "bitwise_and", "or": "bitwise_or", "xor": "bitwise_xor"},
    **{name: name for name in ("abs", "add", "sign", "sqrt", "square", "log", "exp", "real")},
}
_REDUCTIONS = {"sum": np.sum, "max": np.max, "min": np.min, "and": np.all, "or": np.any}
_RULES = {
    **{name: lambda x, p, name=twin: getattr(np, name)(*x) for name, twin in _NAMES.items()},
    **{f"reduce_{name}": lambda x, p, f=f: f(x[0], p["axes"]) for name, f in _REDUCTIONS.items()},
    **dict.fromkeys(
        ("convert_element_type", "reduce_precision", "stop_gradient"), lambda x, p: x[0]
    ),
    **_scalars.REARRANGEMENTS,
    "div": lambda x, p: np.trunc(x[0] / x[1]) if x[0].dtype.kind in "iu" else x[0] / x[1],
    "rsqrt": lambda x, p: x[0].astype(float) ** -0.5,
    "integer_pow": lambda x, p: x[0] ** p["y"],
    "select_n": lambda x, p: np.choose(x[0].astype(int), x[1:]),
}


def perturbed(fn, lean):
    """``fn``, with each error as large as it may be: upwards, downwards or, for 0, either way."""
    rng, graph = np.random.default_rng(0), functools.cache(Graph.of)

    def run(jaxpr, inputs):
        def step(node, known):
            return apply(node.eqn, [known[i] for i in node.inputs])

        return graph(jaxpr).run(step, inputs)

    def apply(eqn, inputs):
        name, params = eqn.primitive.name, eqn.params
        inputs = [np.asarray(v, var.aval.dtype) for v, var in zip(inputs, eqn.invars, strict=True)]
        if name == "cond" and params.get("branches_platforms"):
            return run(params["branches"][params["branches_platforms"].index(None)], inputs[1:])
        if name == "cond":
            return run(params["branches"][int(inputs[0])], inputs[1:])
        if name == "custom_vmap_call":
            return run(params["call"], inputs)
        if name == "platform_index":
            return [0]
        if name in ("while", "scan"):
            return (loop if name == "while" else scan)(eqn, inputs)
        out = _RULES[name](inputs, params) if name in _RULES else None
        if out is None:
            return _jaxprs.apply(eqn, inputs)
        if isinstance(out, list):
            return out
        out = np.asarray(out).astype(eqn.outvars[0].aval.dtype)
        if name in _ULPS and out.dtype == np.float32:
            sides = lean or rng.choice([-1, 1], out.shape)
            error = (sides * _ULPS[name] * np.spacing(out)).astype(out.dtype)
            out = np.where(np.isfinite(out + error) & (out != 0), out + error, out)
        return [out]

    def loop(eqn, inputs):
        i = eqn.params["cond_nconsts"]
        j = i + eqn.params["body_nconsts"]
        carry = inputs[j:]
        while np.any(going := run(eqn.params["cond_jaxpr"], inputs[:i] + carry)[0]):
            pairs = zip(run(eqn.params["body_jaxpr"], inputs[i:j] + carry), carry, strict=True)
            carry = [np.where(going, np.transpose(a), np.transpose(b)).T for a, b in pairs]
        return carry

    def scan(eqn, inputs):
        """Of the kind that ``fori_loop`` makes, with no rows to read or to stack."""
        fixed = len(inputs) - len(eqn.outvars)
        for _ in range(eqn.params["length"]):
            inputs[fixed:] = run(eqn.params["jaxpr"], inputs)
        return inputs[fixed:]

    def call(*args):
        traced, shapes = jax.make_jaxpr(fn, return_shape=True)(*args)
        with np.errstate(all="ignore"):
            outputs = run(traced, jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(shapes), map(np.asarray, outputs))

    return call
