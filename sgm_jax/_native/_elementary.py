"""Elementary functions in vector arithmetic. The manual lists their errors.

Each reduces its argument to a short interval, and evaluates a polynomial there. None relies on a
fused multiply-add. Arguments that are rare and hard go to the C library, one lane at a time.
"""

import functools
import math
from collections.abc import Iterable, Sequence

import numpy as np

from sgm_jax._native._ir import F32, F64, U32, U64, Reg
from sgm_jax._native._library import c_function, where_rare

# Cody and Waite's splits. All parts but the last are short, so that their multiples are exact.
_LOG_2 = {F64: (0.6931471803691238, 1.9082149292705877e-10), F32: (0.693359375, -2.12194440e-4)}
_HALF_PI = (1.5707963267341256, 6.077100506303966e-11, 2.0222662487959506e-21)
_LARGEST_ANGLE = 1e5
_LARGEST_POWER = 4  # The error of `power` grows with the exponent.
_WORDS = {F64: U64, F32: U32}


class Series:
    """A power series on an interval, with an error to allow in units of eps."""

    def __init__(self, terms: Iterable[float], low: float, high: float, allowed: float) -> None:
        self._terms, self._low, self._high, self._allowed = list(terms), low, high, allowed
        self._coefficients = functools.cache(self._economized)

    def __call__(self, x: Reg) -> Reg:
        return polynomial(self._coefficients(x.dtype), x)

    def _economized(self, dtype: np.dtype) -> list[float]:
        """As few terms as Chebyshev's economization can leave, from degree 0 up."""
        series, error, length = np.array(self._terms[::-1]), 0.0, self._high - self._low
        while True:
            degree = len(series) - 1
            error += abs(series[0]) * 2 * (length / 4) ** degree
            if error > self._allowed * np.finfo(dtype).eps:
                return series[::-1].tolist()
            nodes = np.cos(np.pi * (np.arange(degree) + 0.5) / degree)
            series = (series - series[0] * np.poly(self._low + length * (nodes + 1) / 2))[1:]


# What is left of each Taylor series after its first terms. All but the first are in the square.
_EXP = Series((1 / math.factorial(k + 2) for k in range(15)), -0.347, 0.347, 0.5)
_LOG = Series((2 / (2 * k + 3) for k in range(15)), 0, 0.0295, 4)
_SIN = Series((-((-1) ** k) / math.factorial(2 * k + 3) for k in range(15)), 0, 0.617, 0.125)
_COS = Series(((-1) ** k / math.factorial(2 * k + 4) for k in range(15)), 0, 0.617, 0.125)
_ATAN = Series((-((-1) ** k) / (2 * k + 3) for k in range(24)), 0, 0.172, 1)


def polynomial(coefficients: Sequence[float], x: Reg) -> Reg:
    """From degree 0 up. The even and the odd terms make two chains, which run side by side."""

    def horner(own: Sequence[float], x: Reg) -> Reg:
        return functools.reduce(
            lambda total, c: x.fma(total, c), own[-2::-1], x.code.constant(own[-1], x.dtype)
        )

    if len(coefficients) < 6:
        return horner(coefficients, x)
    return horner(coefficients[1::2], x * x).fma(x, horner(coefficients[::2], x * x))


def _nearest(x: Reg, factor: float) -> tuple[Reg, Reg]:
    """The whole number nearest to ``x * factor``, as a float and in the low bits of a word."""
    shift = 1.5 * 2.0 ** np.finfo(x.dtype).nmant
    shifted = x.fma(factor, shift)
    return shifted - shift, shifted.bits(_WORDS[x.dtype])


def _two_to(word: Reg, dtype: np.dtype) -> tuple[Reg, Reg]:
    """A power of two as two factors, which are normal numbers even where it is not."""
    info = np.finfo(dtype)
    biased = word + 2 * (info.maxexp - 1)
    half = biased >> 1
    return (half << info.nmant).bits(dtype), (biased - half << info.nmant).bits(dtype)


def _within(x: Reg, far: float) -> Reg:
    x = (x > far).where(far, x)
    return (x < -far).where(-far, x)


def _exp_parts(x: Reg, rest: Reg | None = None) -> tuple[Reg, Reg, Reg]:
    """``q``, ``a`` and ``b`` in ``exp(x + rest) = (1 + q) * a * b``."""
    x = _within(x, 1.0 * np.finfo(x.dtype).maxexp)
    k, word = _nearest(x if rest is None else x + rest, 1 / math.log(2))
    high, low = _LOG_2[x.dtype]
    r = k.fma(-low, k.fma(-high, x)) if rest is None else k.fma(-low, rest) + k.fma(-high, x)
    return (r * r).fma(_EXP(r), r), *_two_to(word, x.dtype)


def exp(x: Reg, rest: Reg | None = None) -> Reg:
    """``rest`` is a small part of the argument, which ``x`` has too few digits for."""
    q, a, b = _exp_parts(x, rest)
    return q.fma(a, a) * b


def exp2(x: Reg) -> Reg:
    x = _within(x, 1.5 * np.finfo(x.dtype).maxexp)
    k, word = _nearest(x, 1.0)
    r, (a, b) = (x - k) * math.log(2), _two_to(word, x.dtype)
    return (r * r).fma(_EXP(r), r).fma(a, a) * b


def expm1(x: Reg) -> Reg:
    q, a, b = _exp_parts(x)
    return x.eq(0).where(x, (x > 40).where(exp(x), q.fma(a * b, a * b - 1)))


def logistic(x: Reg) -> Reg:
    return 1 / (1 + exp(-x))


def tanh(x: Reg) -> Reg:
    q, a, b = _exp_parts(-2 * abs(x))
    below = q.fma(a * b, a * b - 1)
    return x.code.intrinsic("copysign", below / (below + 2), x)


def cosh(x: Reg) -> Reg:
    q, a, b = _exp_parts(abs(x))
    half = q.fma(a, a) * (b * 0.5)
    return half + 0.25 / half


def sinh(x: Reg) -> Reg:
    q, a, b = _exp_parts(abs(x))
    above = q.fma(a * b, a * b - 1)
    size = (abs(x) > 40).where(q.fma(a, a) * (b * 0.5), (above + above / (above + 1)) * 0.5)
    return x.code.intrinsic("copysign", (abs(x) < 1e-9).where(x, size), x)


def _apart(x: Reg) -> tuple[Reg, Reg]:
    """``e`` and ``f`` in ``x = 2**e * (1 + f)``, with ``1 + f`` between the roots of 1/2 and 2."""
    info, word = np.finfo(x.dtype), _WORDS[x.dtype]
    one, root, whole = np.array([1, 0.5**0.5, 2.0**info.nmant], x.dtype).view(word).tolist()
    bits = x.bits(word) + (one - root)
    mantissa = (bits & (1 << info.nmant) - 1) + root
    exponent = bits >> info.nmant | whole  # In a sum with `whole`, it sits in the lowest bits.
    return exponent.bits(x.dtype) - (2.0**info.nmant + info.maxexp - 1), mantissa.bits(x.dtype) - 1


def _below(f: Reg) -> Reg:
    """``f - log(1 + f)``, from the series of ``atanh(s)``."""
    s = f / (f + 2)
    return s * (-(s * s)).fma(_LOG(s * s), f)


def _log(x: Reg, e: Reg, f: Reg) -> Reg:
    high, low = _LOG_2[x.dtype]
    regular = (x < math.inf).where(e.fma(high, f - e.fma(-low, _below(f))), x)
    return (x > 0).where(regular, x.eq(0).where(x.code.constant(-math.inf, x.dtype), math.nan))


def log(x: Reg) -> Reg:
    return _log(x, *_apart(x))


def log1p(x: Reg) -> Reg:
    e, f = _apart(x + 1)
    return x.eq(0).where(x, _log(x + 1, e, e.eq(0).where(x, f)))


def power(x: Reg, y: Reg) -> Reg:
    """``exp(y * log(x))`` would lose up to three digits, so the exponent of ``x`` is kept apart."""
    if x.dtype == F32:
        return power(x.to(F64), y.to(F64)).to(F32)
    e, f = _apart(x)
    high = (y.bits(U64) & (1 << 64) - (1 << 12)).bits(F64)  # Its product with e is exact.
    rest = y * (f - _below(f))
    k, _ = _nearest(rest.fma(1 / math.log(2), high * e), 1.0)
    r = ((high * e - k) + (y - high) * e).fma(math.log(2), rest)
    a, b = _two_to(_nearest(_within(k, 2000), 1.0)[1], F64)
    near = (r * r).fma(_EXP(r), r).fma(a, a) * b
    at_zero = (y > 0).where(0, (y < 0).where(math.inf, y.code.constant(1, F64)))
    zero = x.bits(U64).eq(0)
    easy = (zero | (x > 0) & (x < math.inf)) & (abs(y) <= _LARGEST_POWER)
    return where_rare(~easy, lambda: c_function("pow")(x, y), zero.where(at_zero, near))


def _wave(x: Reg, name: str) -> Reg:
    if x.dtype == F32:
        return _wave(x.to(F64), name).to(F32)
    k, quarters = _nearest(x, 2 / math.pi)
    r = functools.reduce(lambda r, part: k.fma(-part, r), _HALF_PI, x)
    square, quarters = r * r, quarters + int(name == "cos")
    sine = x.eq(0).where(x, (r * square).fma(_SIN(square), r))
    cosine = square.fma(square.fma(_COS(square), -0.5), 1)
    size = (quarters & 1).eq(0).where(sine, cosine)
    near = (size.bits(U64) ^ (quarters & 2) << 62).bits(F64)
    return where_rare(abs(x) > _LARGEST_ANGLE, lambda: c_function(name)(x), near)


sin, cos = functools.partial(_wave, name="sin"), functools.partial(_wave, name="cos")


def atan(x: Reg) -> Reg:
    """The angle is taken from the nearest of 0, pi / 4 and pi / 2."""
    size, zero = abs(x), x.code.constant(0, x.dtype)
    low, high = size < math.sqrt(2) - 1, size > math.sqrt(2) + 1
    r = low.where(size, high.where(-1, size - 1) / high.where(size, size + 1))
    quarters = low.where(zero, high.where(2, zero + 1))
    rounded = float(x.dtype.type(math.pi / 4))
    lost = math.pi / 4 - rounded + math.sin(math.pi) / 4
    angle = quarters.fma(rounded, (r * (r * r)).fma(_ATAN(r * r), quarters * lost) + r)
    return x.code.intrinsic("copysign", angle, x)
