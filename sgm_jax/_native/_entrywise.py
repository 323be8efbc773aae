"""The entrywise operations on registers. Each is defined for all inputs, and as in XLA."""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from sgm_jax._native import _elementary, _special
from sgm_jax._native._ir import BOOL, U32, U64, Reg, mangled
from sgm_jax._native._library import c_function, scipy_function

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))


def _intrinsic(name: str) -> Callable[..., Reg]:
    return lambda *operands: operands[0].code.intrinsic(name, *operands)


def _as(kind: str, x: Reg) -> Reg:
    return x.bits(np.dtype(f"{kind}{x.dtype.itemsize}"))


def _extremum(beats: Callable[[Reg, Reg], Reg]) -> Callable[[Reg, Reg], Reg]:
    def extremum(a: Reg, b: Reg) -> Reg:
        if b.const is not None:
            a, b = b, a
        best = beats(a, b).where(a, b)  # One instruction, which gives `b` on a tie or a NaN.
        if a.dtype.kind != "f" or (a.const and not math.isnan(a.const)):
            return best
        if a.const == 0 and math.copysign(1, a.const) > 0:
            return (b <= 0).where(a, b) if beats is operator.gt else best
        # With the other order too, a NaN keeps its bits, and of two zeros the negative is less.
        p, q = _as("u", best), _as("u", beats(b, a).where(b, a))
        sign = 1 << 8 * a.dtype.itemsize - 1
        return (p | q if beats is operator.lt else (p | q) ^ (p ^ q) & sign).bits(a.dtype)

    return extremum


def _is_undefined(a: Reg, b: Reg) -> Reg:
    """Whether the processor would trap on ``a / b``."""
    if b.const not in (None, 0, -1):
        return a.code.constant(False, BOOL)
    return b.eq(0) if a.dtype.kind == "u" else b.eq(0) | a.eq(np.iinfo(a.dtype).min) & b.eq(-1)


def _divide(a: Reg, b: Reg) -> Reg:
    if a.dtype.kind == "f":
        return a / b
    return b.eq(0).where(-1, a / _is_undefined(a, b).where(1, b))


def _remainder(a: Reg, b: Reg) -> Reg:
    if a.dtype.kind == "f":
        return c_function("fmod")(a, b)
    return b.eq(0).where(a, a % _is_undefined(a, b).where(1, b))


def _shift(kind: str, shift: Callable[[Reg, Reg], Reg]) -> Callable[[Reg, Reg], Reg]:
    def shifted(a: Reg, b: Reg) -> Reg:
        bits, word = 8 * a.dtype.itemsize, _as(kind, a)
        within = _as("u", b) < bits
        moved = shift(word, within.where(_as(kind, b), bits - 1))
        return (moved if kind == "i" else within.where(moved, 0)).bits(a.dtype)

    return shifted


def _leading_zeros(x: Reg) -> Reg:
    callee = f"{x.type} @llvm.ctlz.{mangled(x.dtype, x.width)}"
    x.code.declare(callee, x.type, "i1")
    return x.code.pure(f"call {callee}({x}, i1 false)", x.dtype, x.width)


def _sign(x: Reg) -> Reg:
    if x.dtype.kind == "f":
        return (abs(x) > 0).where(x.code.intrinsic("copysign", 1, x), x)
    return (x > 0).to(x.dtype) - (x < 0).to(x.dtype)


def _next_after(x: Reg, y: Reg) -> Reg:
    word, sign = _as("u", x), 1 << 8 * x.dtype.itemsize - 1
    outward = (y > x) ^ (_as("i", x) < 0)
    moved = (word << 1).eq(0).where(_as("u", y) & sign | 1, outward.where(word + 1, word - 1))
    return (x.ne(x) | y.ne(y)).where(x + y, x.eq(y).where(y, moved.bits(x.dtype)))


def _threefry(key: Reg, counter: Reg) -> Reg:
    """Threefry-2x32 of Salmon et al. (2011). Each pair of words is one number, high word first."""
    (k0, k1), (a, b) = (((v >> 32).to(U32), v.to(U32)) for v in (key, counter))
    keys = (k0, k1, k0 ^ k1 ^ 0x1BD11BDA)
    a, b = a + k0, b + k1
    for turn in range(1, 6):
        for rotation in _ROTATIONS[1 - turn % 2]:
            a += b
            b = b.code.intrinsic("fshl", b, b, rotation) ^ a
        a, b = a + keys[turn % 3], b + (keys[(turn + 1) % 3] + turn)
    return a.to(U64) << 32 | b.to(U64)


def _named(names: str, find: Callable[[str], Callable[..., Reg]]) -> dict[str, Callable[..., Reg]]:
    return {name: find(name) for name in names.split()}


# Those that cost about as much as a load, so that they are rather done again than stored.
CHEAP: dict[str, Callable[..., Reg]] = {
    **_named("add sub mul neg abs xor lt le gt ge", vars(operator).__getitem__),
    **_named("floor ceil round rint", _intrinsic),
    "and": operator.and_,
    "or": operator.or_,
    "not": operator.invert,
    "eq": Reg.eq,
    "ne": Reg.ne,
    "fma": Reg.fma,
    "select": Reg.where,
    "max": _extremum(operator.gt),
    "min": _extremum(operator.lt),
    "sign": _sign,
    "is_finite": lambda x: abs(x) < math.inf,
    "shift_left": _shift("u", operator.lshift),
    "shift_right_logical": _shift("u", operator.rshift),
    "shift_right_arithmetic": _shift("i", operator.rshift),
}
COSTLY: dict[str, Callable[..., Reg]] = {
    **_named("exp exp2 expm1 log log1p logistic", vars(_elementary).__getitem__),
    **_named("sin cos atan sinh cosh tanh", vars(_elementary).__getitem__),
    **_named("erf erfc erf_inv lgamma digamma", vars(_special).__getitem__),
    **_named("tan asin acos atan2 asinh acosh atanh cbrt", c_function),
    "div": _divide,
    "rem": _remainder,
    "sqrt": _intrinsic("sqrt"),
    "pow": _elementary.power,
    "nextafter": _next_after,
    "population_count": _intrinsic("ctpop"),
    "clz": _leading_zeros,
    "threefry": _threefry,
    "bessel_i0e": scipy_function("i0e"),
    "bessel_i1e": scipy_function("i1e"),
    "igamma": scipy_function("gammainc"),
    "igammac": scipy_function("gammaincc"),
    "regularized_incomplete_beta": scipy_function("betainc"),
}
CASTS: dict[str, Callable[[Reg, Any], Reg]] = {"convert": Reg.to, "bitcast": Reg.bits}
OPERATIONS = CHEAP | COSTLY
