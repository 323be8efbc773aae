"""Arguments of the elementary and special functions, and errors against a higher precision."""

import functools

import mpmath
import numpy as np

WIDER = np.finfo(np.longdouble).nmant > 60


def spread(low, high):
    return lambda rng, n, info: rng.uniform(low, high, n)


def scales(signs=(-1, 1), around=0.0, most=np.inf):
    """Every size of distance from a point, up to ``most``."""

    def draw(rng, n, info):
        least = np.log(float(info.eps if around else 4 * info.tiny))
        sizes = np.exp(rng.uniform(least, np.log(min(most, float(info.max) / 2)), n))
        return around + rng.choice(signs, n) * sizes

    return draw


def exponents(rng, n, info):
    return rng.uniform(-1, 1, n) * info.maxexp


def quarter_turns(rng, n, info):
    return rng.integers(60_000, size=n) * (np.pi / 2)


ANY, POSITIVE = [spread(-1, 1), spread(-5, 5), scales()], [spread(0, 3), scales([1])]
GROWING = [*ANY[:2], scales(most=50), exponents]
UNIT = [spread(-1, 1), scales(most=1), scales([-1], 1, 1)]
WAVE = [*ANY, spread(-1e5, 1e5), quarter_turns]
GAMMA = [*POSITIVE, spread(0, 12), spread(8, 200), scales(around=1, most=1), spread(-20, 0)]
# For each function: NumPy's in long doubles if it has one, mpmath's, and ways to draw arguments.
FUNCTIONS = {
    "sqrt": (np.sqrt, mpmath.sqrt, POSITIVE),
    "rsqrt": (lambda x: 1 / np.sqrt(x), lambda x: 1 / mpmath.sqrt(x), POSITIVE),
    "cbrt": (np.cbrt, lambda x: mpmath.sign(x) * mpmath.cbrt(abs(x)), ANY),
    "exp": (np.exp, mpmath.exp, GROWING),
    "exp2": (np.exp2, lambda x: 2**x, GROWING),
    "expm1": (np.expm1, mpmath.expm1, GROWING),
    "logistic": (lambda x: 1 / (1 + np.exp(-x)), mpmath.sigmoid, [*GROWING, spread(-40, 40)]),
    "log": (np.log, mpmath.log, [*POSITIVE, scales(around=1, most=1)]),
    "log1p": (np.log1p, mpmath.log1p, [*POSITIVE, *UNIT[:2]]),
    "pow": (np.power, mpmath.power, [*POSITIVE, spread(0, 1000)]),
    "sin": (np.sin, mpmath.sin, WAVE),
    "cos": (np.cos, mpmath.cos, WAVE),
    "tan": (np.tan, mpmath.tan, WAVE),
    "asin": (np.arcsin, mpmath.asin, UNIT),
    "acos": (np.arccos, mpmath.acos, UNIT),
    "atan": (np.arctan, mpmath.atan, ANY),
    "atan2": (np.arctan2, lambda x, y: mpmath.atan2(x, y), ANY),
    "sinh": (np.sinh, mpmath.sinh, GROWING),
    "cosh": (np.cosh, mpmath.cosh, GROWING),
    "tanh": (np.tanh, mpmath.tanh, [*ANY, spread(-20, 20)]),
    "asinh": (np.arcsinh, mpmath.asinh, ANY),
    "acosh": (np.arccosh, mpmath.acosh, [spread(1, 3), scales([1], 1)]),
    "atanh": (np.arctanh, mpmath.atanh, UNIT),
    "erf": (None, mpmath.erf, [*ANY[:2], scales(most=30)]),
    "erfc": (None, mpmath.erfc, [*ANY[:2], scales(most=30), spread(0, 10), spread(0, 28)]),
    "erf_inv": (None, mpmath.erfinv, UNIT),
    "lgamma": (None, lambda x: mpmath.loggamma(x).real, GAMMA),
    "digamma": (None, mpmath.digamma, GAMMA),
}


@functools.cache
def sample(name, dtype, count):
    """Arguments, and the true values as sums of two doubles. mpmath gets a hundredth as many."""
    in_numpy, in_mpmath, ways = FUNCTIONS[name]
    rng, info, fast = np.random.default_rng(0), np.finfo(dtype), WIDER and in_numpy
    each = count // len(ways) // (1 if fast else 100)
    arguments = [np.concatenate([way(rng, each, info) for way in ways]).astype(dtype)]
    if name in ("pow", "atan2"):
        arguments.append(rng.uniform(-4.5, 4.5, len(arguments[0])).astype(dtype))
    with np.errstate(all="ignore"), mpmath.workprec(90):
        if fast:
            true = in_numpy(*(x.astype(np.longdouble) for x in arguments))
        else:
            exact = (map(mpmath.mpf, x.tolist()) for x in arguments)
            true = np.array(list(map(in_mpmath, *exact)), object)
        high = true.astype(float)
        low = (true - high).astype(float)
    normal = (abs(high) > 4 * float(info.tiny) / float(info.eps)) & (abs(high) < float(info.max))
    return [x[normal] for x in arguments], high[normal], low[normal]


def errors(name, found, high, low):
    """In units in the last place of the true value, or of the size that the manual gives."""
    size = abs(high)
    if name in ("lgamma", "digamma"):
        size = np.maximum(size, 1)
    if name == "erf_inv":
        size = np.maximum(size, np.expm1(high * high) / 2)
    unit = np.ldexp(float(np.finfo(found.dtype).eps), np.frexp(size)[1] - 1)
    return abs(found - high - low) / unit
