"""Elementary functions in vector arithmetic. The manual lists their errors.

Each reduces its argument to a short interval, and evaluates a polynomial there. None relies on a
fused multiply-add. Arguments that are rare and hard go to the C library, one lane at a time.
"""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from sgm_jax._native._ir import F32, F64, U32, U64, Reg
from sgm_jax._native._library import c_function, where_rare

# Cody and Waite's splits. All parts but the last are short, so that their multiples are exact.
_LOG_2 = {F64: (0.6931471803691238, 1.9082149292705877e-10), F32: (0.693359375, -2.12194440e-4)}
_HALF_PI = (1.5707963267341256, 6.077100506303966e-11, 2.0222662487959506e-21)
_LARGEST_ANGLE = 1e5
_LARGEST_POWER = 4  # The error of `power` grows with the exponent.
_WORDS = {F64: U64, F32: U32}

# Each has the terms of a Taylor series, an interval, and the error to allow in units of eps.
_SERIES: dict[str, tuple[Callable[[int], float], float, float, float]] = {
    "exp": (lambda k: 1 / math.factorial(k + 2), -0.347, 0.347, 0.5),
    "log": (lambda k: 2 / (2 * k + 3), 0, 0.0295, 4),
    "sin": (lambda k: -((-1) ** k) / math.factorial(2 * k + 3), 0, 0.617, 0.125),
    "cos": (lambda k: (-1) ** k / math.factorial(2 * k + 4), 0, 0.617, 0.125),
}


@functools.cache
def _economized(name: str, dtype: np.dtype) -> list[float]:
    """A series with as few terms as Chebyshev's economization can leave, from degree 0 up."""
    term, low, high, allowed = _SERIES[name]
    series, error = np.array([term(k) for k in range(14, -1, -1)]), 0.0
    while True:
        degree = len(series) - 1
        error += abs(series[0]) * 2 * ((high - low) / 4) ** degree
        if error > allowed * np.finfo(dtype).eps:
            return series[::-1].tolist()
        nodes = np.cos(np.pi * (np.arange(degree) + 0.5) / degree)
        series = (series - series[0] * np.poly(low + (high - low) * (nodes + 1) / 2))[1:]


def polynomial(coefficients: Sequence[float], x: Reg) -> Reg:
    """From degree 0 up. The even and the odd terms make two chains, which run side by side."""

    def horner(own: Sequence[float], x: Reg) -> Reg:
        return functools.reduce(
            lambda total, c: x.fma(total, c), own[-2::-1], x.code.constant(own[-1], x.dtype)
        )

    if len(coefficients) < 6:
        return horner(coefficients, x)
    return horner(coefficients[1::2], x * x).fma(x, horner(coefficients[::2], x * x))


def _series(name: str, x: Reg) -> Reg:
    return polynomial(_economized(name, x.dtype), x)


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


def _exp_parts(x: Reg) -> tuple[Reg, Reg, Reg]:
    """``q``, ``a`` and ``b`` in ``exp(x) = (1 + q) * a * b``."""
    far = 1.0 * np.finfo(x.dtype).maxexp
    x = (x > far).where(far, x)
    x = (x < -far).where(-far, x)
    (k, word), (high, low) = _nearest(x, 1 / math.log(2)), _LOG_2[x.dtype]
    r = k.fma(-low, k.fma(-high, x))
    return (r * r).fma(_series("exp", r), r), *_two_to(word, x.dtype)


def exp(x: Reg) -> Reg:
    q, a, b = _exp_parts(x)
    return q.fma(a, a) * b


def expm1(x: Reg) -> Reg:
    q, a, b = _exp_parts(x)
    return x.eq(0).where(x, (x > 40).where(exp(x), q.fma(a * b, a * b - 1)))


def logistic(x: Reg) -> Reg:
    return 1 / (1 + exp(-x))


def tanh(x: Reg) -> Reg:
    q, a, b = _exp_parts(-2 * abs(x))
    below = q.fma(a * b, a * b - 1)
    return x.code.intrinsic("copysign", below / (below + 2), x)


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
    return s * (-(s * s)).fma(_series("log", s * s), f)


def _log(x: Reg, e: Reg, f: Reg) -> Reg:
    high, low = _LOG_2[x.dtype]
    regular = (x < math.inf).where(e.fma(high, f - e.fma(-low, _below(f))), x)
    return (x > 0).where(regular, x.eq(0).where(x.code.constant(-math.inf, x.dtype), math.nan))


def log(x: Reg) -> Reg:
    return _log(x, *_apart(x))


def log1p(x: Reg) -> Reg:
    e, f = _apart(x + 1)
    return _log(x + 1, e, e.eq(0).where(x, f))


def power(x: Reg, y: Reg) -> Reg:
    """``exp(y * log(x))`` would lose up to three digits, so the exponent of ``x`` is kept apart."""
    if x.dtype == F32:
        return power(x.to(F64), y.to(F64)).to(F32)
    e, f = _apart(x)
    high = (y.bits(U64) & (1 << 64) - (1 << 12)).bits(F64)  # Its product with e is exact.
    rest = y * (f - _below(f))
    k, _ = _nearest(rest.fma(1 / math.log(2), high * e), 1.0)
    r = ((high * e - k) + (y - high) * e).fma(math.log(2), rest)
    k = (k > 2000).where(2000, (k < -2000).where(-2000, k))
    a, b = _two_to(_nearest(k, 1.0)[1], F64)
    near = (r * r).fma(_series("exp", r), r).fma(a, a) * b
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
    sine = x.eq(0).where(x, (r * square).fma(_series("sin", square), r))
    cosine = square.fma(square.fma(_series("cos", square), -0.5), 1)
    size = (quarters & 1).eq(0).where(sine, cosine)
    near = (size.bits(U64) ^ (quarters & 2) << 62).bits(F64)
    return where_rare(abs(x) > _LARGEST_ANGLE, lambda: c_function(name)(x), near)


sin, cos = functools.partial(_wave, name="sin"), functools.partial(_wave, name="cos")

# From Giles, "Approximating the erfinv function" (2010), highest degree first. XLA uses the same,
# so a normal draw is the same on both engines. Each piece has its least w, and its centre.
_INVERSE_ERF = {
    F32: {
        (0, 2.5): """2.81022636e-08 3.43273939e-07 -3.5233877e-06 -4.39150654e-06 0.00021858087
            -0.00125372503 -0.00417768164 0.246640727 1.50140941""",
        (5, 3): """-0.000200214257 0.000100950558 0.00134934322 -0.00367342844 0.00573950773
            -0.0076224613 0.00943887047 1.00167406 2.83297682""",
    },
    F64: {
        (0, 3.125): """-3.64441206401782e-21 -1.6850591381820166e-19 1.28584807152564e-18
            1.1157877678025181e-17 -1.333171662854621e-16 2.0972767875968562e-17
            6.637638134358324e-15 -4.054566272975207e-14 -8.151934197605472e-14
            2.6335093153082323e-12 -1.2975133253453532e-11 -5.415412054294628e-11
            1.0512122733215323e-09 -4.112633980346984e-09 -2.9070369957882005e-08
            4.2347877827932404e-07 -1.3654692000834679e-06 -1.3882523362786469e-05
            0.00018673420803405714 -0.000740702534166267 -0.006033670871430149
            0.24015818242558962 1.6536545626831027""",
        (6.25, 3.25): """2.2137376921775787e-09 9.075656193888539e-08 -2.7517406297064545e-07
            1.8239629214389228e-08 1.5027403968909828e-06 -4.013867526981546e-06
            2.9234449089955446e-06 1.2475304481671779e-05 -4.7318229009055734e-05
            6.828485145957318e-05 2.4031110387097894e-05 -0.0003550375203628475
            0.0009532893797373805 -0.0016882755560235047 0.002491442096107851
            -0.003751208507569241 0.005370914553590064 1.0052589676941592 3.0838856104922208""",
        (16, 5): """-2.7109920616438573e-11 -2.555641816996525e-10 1.5076572693500548e-09
            -3.789465440126737e-09 7.61570120807834e-09 -1.496002662714924e-08
            2.914795345090108e-08 -6.771199775845234e-08 2.2900482228026655e-07
            -9.9298272942317e-07 4.526062597223154e-06 -1.968177810553167e-05
            7.599527703001776e-05 -0.00021503011930044477 -0.00013871931833623122
            1.0103004648645344 4.849906401408584""",
    },
}


def erf_inv(x: Reg) -> Reg:
    w = -log1p(x * -x)
    (_, centre), *tails = pieces = _INVERSE_ERF[x.dtype]

    def piece(key: tuple[float, float], at: Reg) -> Reg:
        return polynomial([float(c) for c in reversed(pieces[key].split())], at)

    def in_tail() -> Reg:
        root, factor = x.code.intrinsic("sqrt", w), w
        for least, centre in tails:
            factor = (w >= least).where(piece((least, centre), root - centre), factor)
        return w.eq(math.inf).where(w, factor)

    return x * where_rare(w >= tails[0][0], in_tail, piece((0, centre), w - centre))
