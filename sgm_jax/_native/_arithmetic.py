"""JAX's entrywise primitives, reductions and products, as operations of a `Program`."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from sgm_jax._native._builder import Builder
from sgm_jax._native._entrywise import OPERATIONS
from sgm_jax._native._graph import Axis, Unsupported, Var, last_long
from sgm_jax._native._ir import BOOL, I32, U32, U64

Rule = Callable[..., Var | list[Var]]  # Of a builder, an equation and its operands.

_PLAIN = "bool int8 int16 int32 int64 uint8 uint16 uint32 uint64 float32 float64"
_DTYPES: dict[Any, np.dtype] = {np.dtype(name): np.dtype(name) for name in _PLAIN.split()}
_SHORT_ROW = 32  # A shared matrix with shorter rows is worth transposing, for longer vectors.


def dtype_of(aval: Any) -> np.dtype:
    """The type that holds an entry. The two words of a random key are one number."""
    if (dtype := _DTYPES.get(getattr(aval, "dtype", None))) is not None:
        return dtype
    if str(getattr(aval, "dtype", "")) == "key<fry>" and jax.threefry_partitionable.value:
        return U64
    raise Unsupported(f"it has values of type {getattr(aval, 'dtype', aval)}")


def result(eqn: Any) -> tuple[tuple[int, ...], np.dtype]:
    return eqn.outvars[0].aval.shape, dtype_of(eqn.outvars[0].aval)


def _entrywise(name: str) -> Rule:
    def rule(g: Builder, eqn: Any, *operands: Var) -> Var:
        if (dtype := result(eqn)[1]) != BOOL:
            operands = tuple([g.convert(var, dtype) for var in operands])
        return g.apply(name, *operands, dtype=dtype)

    return rule


def _divide(g: Builder, eqn: Any, a: Var, b: Var) -> Var:
    if b.dtype.kind == "f" and b.const and 1e-30 < abs(b.const) < 1e30:  # As XLA does.
        return g.broadcast(g.apply("mul", a, 1 / b.const), result(eqn)[0])
    return g.apply("div", a, b)


def _whole_power(g: Builder, x: Var, exponent: int) -> Var:
    if exponent < 0:
        return g.apply("div", 1, _whole_power(g, x, -exponent))
    if exponent < 2:
        return x if exponent else g.constant(1, x.dtype, x.shape)
    rest = _whole_power(g, g.apply("mul", x, x), exponent // 2)
    return g.apply("mul", x, rest) if exponent % 2 else rest


def _power(g: Builder, eqn: Any, x: Var, y: Var) -> Var:
    y = g.convert(y, x.dtype)
    if y.const is None or not abs(y.const) <= 4 or 2 * y.const % 1:
        return g.apply("pow", x, y)
    x = g.broadcast(x, result(eqn)[0])
    if y.const % 1 == 0:
        return _whole_power(g, x, int(y.const))
    size = g.apply("abs", x)  # Since -0 and -inf have these powers, but no such roots.
    root = g.apply("sqrt", g.apply("select", g.apply("eq", size, math.inf), size, x))
    power = g.apply("mul", g.apply("abs", root), _whole_power(g, size, int(abs(y.const))))
    return power if y.const > 0 else g.apply("div", 1, power)


def _select(g: Builder, eqn: Any, which: Var, *cases: Var) -> Var:
    chosen = cases[0]
    for number, case in enumerate(cases[1:], 1):
        chosen = g.apply("select", at_least(g, which, number), case, chosen)
    return chosen


def at_least(g: Builder, which: Var, number: int) -> Var:
    """Whether the index of a case, which may be a boolean in disguise, reaches ``number``."""
    if which.op and which.op.name == "convert" and which.op.inputs[0].dtype == BOOL:
        which = which.op.inputs[0]
    return (
        which
        if which.dtype == BOOL and number == 1
        else g.apply("ge", g.convert(which, I32), number)
    )


def _bitcast(g: Builder, eqn: Any, x: Var) -> Var:
    if (dtype := result(eqn)[1]).itemsize != x.dtype.itemsize:
        raise Unsupported("it reads bits as a type of another size")
    return g.apply("bitcast", x, dtype=dtype)


def _reduce_precision(g: Builder, eqn: Any, x: Var) -> Var:
    info = np.finfo(x.dtype)
    if eqn.params["exponent_bits"] < info.nexp or eqn.params["mantissa_bits"] < info.nmant:
        raise Unsupported("it rounds to a lower precision")
    return x


def _reduction(combine: str) -> Rule:
    return lambda g, eqn, x: g.reduce(combine, eqn.params["axes"], x)


def _place_of(combine: str) -> Rule:
    """The first entry that equals the extremum, or the first NaN."""

    def rule(g: Builder, eqn: Any, x: Var) -> Var:
        (axis,), dtype = eqn.params["axes"], result(eqn)[1]
        others = [other for other in range(len(x.shape)) if other != axis]
        best = g.broadcast(g.reduce(combine, [axis], x), x.shape, others)
        found = g.apply("or", g.apply("eq", x, best), g.apply("ne", x, x))
        places = g.apply("select", found, g.iota(x.shape, axis, dtype), x.shape[axis] - 1)
        return g.reduce("min", [axis], places)

    return rule


def _dot(g: Builder, eqn: Any, *operands: Var) -> Var:
    """A sum over the last axes of a space whose first axes are those of the result."""
    (summed, batch), (shape, dtype) = eqn.params["dimension_numbers"], result(eqn)
    space = (*shape, *(operands[0].shape[axis] for axis in summed[0]))
    free = iter(range(len(batch[0]), len(shape)))
    factors = []
    for var, own_summed, own_batch in zip(operands, summed, batch, strict=True):
        named = {axis: len(shape) + i for i, axis in enumerate(own_summed)}
        named |= {axis: i for i, axis in enumerate(own_batch)}
        to = [named[axis] if axis in named else next(free) for axis in range(len(var.shape))]
        factors.append(g.broadcast(g.convert(var, dtype), space, to))
    along = None
    if g.program.by_entries and len(space) > 1 and 0 not in space:
        larger = int(operands[1].size > operands[0].size)
        factors[larger], along = _along_memory(g, factors[larger])
    if dtype == BOOL:
        return g.reduce("or", range(len(shape), len(space)), g.apply("and", *factors))
    return g.reduce("add", range(len(shape), len(space)), *factors, along=along)


def _along_memory(g: Builder, factor: Var) -> tuple[Var, int | None]:
    """A factor of a product, and the axis of it whose entries are adjacent."""
    if not (factor.op and factor.op.name == "view" and len(factor.op.inputs) == 1):
        source, axes = factor, tuple(map(Axis, range(len(factor.shape))))
    else:
        (source,), axes = factor.op.inputs, factor.op.param
    if len(axes) == 2 and source.depth == 0 and source.shape[1] < min(_SHORT_ROW, source.shape[0]):
        source, axes = g.copy(g.view(source, source.shape[::-1], [Axis(1), Axis(0)])), axes[::-1]
        factor = g.view(source, factor.shape, axes)
    return factor, axes[last_long(source.shape)].follows if axes else None


def _bits(g: Builder, key: Var, shape: tuple[int, ...]) -> Var:
    """The hash of each key with each place in ``shape``."""
    whole, ndim = key.shape + shape, len(key.shape)
    places = g.reshape(g.iota((math.prod(shape),), 0, U64), shape)
    counters = g.broadcast(places, whole, range(ndim, len(whole)))
    return g.apply("threefry", g.broadcast(key, whole), counters)


def _random_bits(g: Builder, eqn: Any, key: Var) -> Var:
    bits, dtype = _bits(g, key, eqn.params["shape"]), result(eqn)[1]
    if dtype != U64:
        bits = g.apply("xor", bits, g.apply("shift_right_logical", bits, 32))
    return g.convert(bits, dtype)


def _joined(g: Builder, high: Var, low: Var) -> Var:
    return g.apply("or", g.apply("shift_left", g.convert(high, U64), 32), g.convert(low, U64))


def _wrap(g: Builder, eqn: Any, words: Var) -> Var:
    shape, _ = result(eqn)
    axes = list(map(Axis, range(len(shape))))
    return _joined(g, *(g.view(words, shape, [*axes, Axis(None, offset=i)]) for i in (0, 1)))


def _unwrap(g: Builder, eqn: Any, key: Var) -> Var:
    shape, _ = result(eqn)
    first = g.apply("eq", g.iota(shape, len(shape) - 1, I32), 0)
    high, low = (g.broadcast(v, shape) for v in (g.apply("shift_right_logical", key, 32), key))
    return g.convert(g.apply("select", first, high, low), U32)


def _seed(g: Builder, eqn: Any, seed: Var) -> Var:
    return g.convert(g.convert(seed, np.dtype(f"u{seed.dtype.itemsize}")), result(eqn)[1])


def _hash(g: Builder, eqn: Any, *words: Var) -> list[Var]:
    bits = g.apply("threefry", _joined(g, *words[:2]), _joined(g, *words[2:]))
    return [g.convert(v, U32) for v in (g.apply("shift_right_logical", bits, 32), bits)]


RULES: dict[str, Rule] = {
    **{
        name: _entrywise(name) for name in OPERATIONS.keys() - {"fma", "rint", "select", "threefry"}
    },
    **{f"reduce_{name}": _reduction(name) for name in ("max", "min", "and", "or", "xor")},
    "add_any": _entrywise("add"),
    "argmax": _place_of("max"),
    "argmin": _place_of("min"),
    "bitcast_convert_type": _bitcast,
    "clamp": lambda g, _, low, x, high: g.apply("min", g.apply("max", x, low), high),
    "convert_element_type": lambda g, eqn, x: g.convert(x, result(eqn)[1]),
    "div": _divide,
    "dot_general": _dot,
    "integer_pow": lambda g, eqn, x: _whole_power(g, x, eqn.params["y"]),
    "pow": _power,
    "random_bits": _random_bits,
    "random_fold_in": lambda g, _, key, data: g.apply("threefry", key, g.convert(data, U64)),
    "random_seed": _seed,
    "random_split": lambda g, eqn, key: _bits(g, key, eqn.params["shape"]),
    "random_unwrap": _unwrap,
    "random_wrap": _wrap,
    "reduce_precision": _reduce_precision,
    "reduce_prod": _reduction("mul"),
    "reduce_sum": _reduction("add"),
    "round": lambda g, eqn, x: g.apply("rint" if eqn.params["rounding_method"] else "round", x),
    "rsqrt": lambda g, _, x: g.apply("div", 1, g.apply("sqrt", x)),
    "select_n": _select,
    "square": lambda g, _, x: g.apply("mul", x, x),
    "threefry2x32": _hash,
}
