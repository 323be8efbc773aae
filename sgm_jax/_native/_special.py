"""The error function and the gamma function in vector arithmetic, as in `_elementary`."""

import math

import numpy as np

from sgm_jax._native._elementary import Series, exp, log, log1p, polynomial
from sgm_jax._native._ir import F32, F64, Reg
from sgm_jax._native._library import c_function, scipy_function, where_rare

# erf(x) / x - 1, in the square of x.
_ERF = Series(
    (
        2 / math.sqrt(math.pi) * (-1) ** k / (math.factorial(k) * (2 * k + 1))
        if k
        else 0.12837916709551257
        for k in range(20)
    ),
    0,
    1,
    0.125,
)
# (x + 1/2) exp(x**2) erfc(x) in (x - 4) / (x + 4), the form of Shepherd and Laframboise (1981).
# These are from mpmath's `chebyfit`, for x from 1/2 to 28.
_ERFC_TERMS = """0.6164975593127763 -0.06981055842028126 0.007689826051309513 0.0340485271273474
    -0.05051953301812687 0.046866417499143755 -0.033165182906803564 0.018583757769094465
    -0.00809886701913296 0.0025159849878069068 -0.0003788867243381404 -9.962835672520358e-05
    7.531124756132392e-05 -1.2199491904567277e-05 -5.61236612367505e-06 2.8543214022024073e-06
    1.4977895342783538e-07 -4.11279781603036e-07 3.3512264168644856e-08 5.284012567910479e-08
    -6.112024151576194e-09 -5.2383593373341855e-09"""
_ERFC = Series(map(float, _ERFC_TERMS.split()), -7 / 9, 0.75, 0.125)


def _tail(x: Reg) -> Reg:
    """``erfc(abs(x))``, from 1/2 on."""
    info, size = np.finfo(x.dtype), abs(x)
    far = math.sqrt(-0.75 * info.minexp)  # It has underflowed by then.
    size = (size > far).where(far, size)
    word = size.bits(np.dtype(f"i{x.dtype.itemsize}"))
    high = (word & -(1 << info.nmant // 2 + 1)).bits(x.dtype)  # Its square is exact.
    factor = _ERFC((size - 4) / (size + 4)) / (size + 0.5)
    return exp(-high * high, (high - size) * (high + size)) * factor


def erf(x: Reg) -> Reg:
    far = x.code.intrinsic("copysign", 1 - _tail(x), x)
    return (abs(x) < 1).where(x.fma(_ERF(x * x), x), far)


def erfc(x: Reg) -> Reg:
    far = (x < 0).where(2 - _tail(x), _tail(x))
    return (abs(x) < 0.5).where(1 - x.fma(_ERF(x * x), x), far)


def _zeta_less_one(k: int, n: float = 1000.0) -> float:
    """By the formula of Euler and Maclaurin."""
    return float(np.sum(np.arange(n, 1, -1) ** -k)) + n**-k * (n / (k - 1) - 0.5 + k / (12 * n))


# digamma(2 + z), and lgamma(2 + z) / z.
_AT_TWO = [1 - np.euler_gamma, *((-1) ** k * _zeta_less_one(k) for k in range(2, 32))]
_DIGAMMA = Series(_AT_TWO, -0.5, 0.5, 0.25)
_LGAMMA = Series((term / k for k, term in enumerate(_AT_TWO, 1)), -0.5, 0.5, 0.25)
BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510)  # B2, B4...
_STIRLING_FROM, _STIRLING_TERMS = 8.5, {F32: 3, F64: 8}


def _towards_two(x: Reg) -> tuple[Reg, Reg, Reg]:
    """``z``, ``p`` and the slope of ``p``, with ``z`` at most 1/2 in size.

    ``gamma(x)`` is ``gamma(2 + z) * p``, or below 3/2, ``gamma(2 + z) / p``.
    """
    z = (x < 0.5).where(x, x - 1)
    product, slope = (
        (x < 0.5).where(x.fma(x, x), (x < 1.5).where(x, 1)),
        (x < 0.5).where(x.fma(2, 1), (x < 1.5).to(x.dtype)),
    )
    z = (x < 1.5).where(z, x - 2)
    for _ in range(2, int(_STIRLING_FROM)):
        more, factor = z > 0.5, z + 1
        product, slope = (
            more.where(product * factor, product),
            more.where(slope.fma(factor, product), slope),
        )
        z = more.where(z - 1, z)
    return z, product, slope


def lgamma(x: Reg) -> Reg:
    (z, product, _), large = _towards_two(x), x > _STIRLING_FROM
    logarithm, inverse = log(large.where(x, product)), 1 / x
    near = z.fma(_LGAMMA(z), (x < 1.5).where(-logarithm, logarithm))
    terms = [b / (2 * k * (2 * k - 1)) for k, b in enumerate(BERNOULLI, 1)]
    series = polynomial(terms[: _STIRLING_TERMS[x.dtype]], inverse * inverse)
    far = (x - 0.5).fma(logarithm - 1, inverse.fma(series, math.log(2 * math.pi / math.e) / 2))
    return where_rare(x < 0, lambda: c_function("lgamma")(x), large.where(far, near))


def digamma(x: Reg) -> Reg:
    (z, product, slope), large = _towards_two(x), x > _STIRLING_FROM
    ratio = large.where(1, slope) / large.where(x, product)
    near = _DIGAMMA(z) + (x < 1.5).where(-ratio, ratio)
    terms = [b / (2 * k) for k, b in enumerate(BERNOULLI, 1)]
    series = polynomial(terms[: _STIRLING_TERMS[x.dtype]], ratio * ratio)
    far = log(x) - ratio * ratio.fma(series, 0.5)
    positive = x.eq(0).where(math.nan, large.where(far, near))
    return where_rare(x < 0, lambda: _reflected(x.to(F64)).to(x.dtype), positive)


def _reflected(x: Reg) -> Reg:
    """SciPy's own digamma of a negative number loses digits next to a pole."""
    apart = x - x.code.intrinsic("rint", x)
    value = scipy_function("psi")(1 - x) - math.pi / c_function("tan")(math.pi * apart)
    return apart.eq(0).where(math.nan, value)


# From Giles, "Approximating the erfinv function" (2010), highest degree first. XLA uses the same,
# so a normal draw is the same on both engines. Each piece has its least w, and its centre.
_INVERSE_ERF: dict[np.dtype, dict[tuple[float, float], str]] = {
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
    pieces = _INVERSE_ERF[x.dtype]
    (_, centre), *tails = list(pieces)

    def piece(key: tuple[float, float], at: Reg) -> Reg:
        return polynomial([float(c) for c in reversed(pieces[key].split())], at)

    def in_tail() -> Reg:
        root, factor = x.code.intrinsic("sqrt", w), w
        for least, centre in tails:
            factor = (w >= least).where(piece((least, centre), root - centre), factor)
        return w.eq(math.inf).where(w, factor)

    return x * where_rare(w >= tails[0][0], in_tail, piece((0, centre), w - centre))
