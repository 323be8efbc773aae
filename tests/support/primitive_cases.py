"""Cases for JAX's primitives. Each group is a function of a float type."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jax.experimental import sparse
from jax.extend.random import threefry2x32_p
from native import ROWS, case
from scipy import special

MODES = ("clip", "fill")


def narrow(dtype):
    return jax.dtypes.canonicalize_dtype(dtype)


def edges(dtype, subnormal=True):
    if (dtype := np.dtype(dtype)).kind == "b":
        return np.array([0, 1, 1, 0, 0], bool)
    if dtype.kind == "f":
        info = np.finfo(dtype)
        sizes = [
            0,
            info.tiny / 4 * subnormal,
            info.tiny,
            1e-10,
            0.3,
            0.5,
            1,
            1.5,
            2,
            2.5,
            3,
            7.25,
            200,
            2.0**31,
        ]
        sizes += [2.0**63, info.max, np.inf]
        return np.array([*sizes, *(-float(size) for size in sizes), np.nan], dtype)
    info = np.iinfo(dtype)
    values = [0, 1, 2, 3, 7, info.bits - 1, info.bits, info.bits + 1, 100, -1, -2, -7, -info.bits]
    extremes = np.array([info.min, info.min + 1, info.max - 1, info.max], dtype)
    return np.concatenate([np.array(values).astype(dtype), extremes])


def pairs(values):
    """Two arrays in which each value meets each other. Every row has all of them."""
    return tuple(np.stack([np.roll(values, i * step) for i in range(ROWS)]) for step in (1, 2))


class Draws:
    def __init__(self, dtype):
        self.dtype, self.rng = dtype, np.random.default_rng(0)

    def whole(self, *shape, dtype=None):
        """Sums of these are exact in any order."""
        return self.rng.integers(-4, 5, (ROWS, *shape)).astype(narrow(dtype or self.dtype))

    def real(self, *shape, low=-1, high=1):
        return self.rng.uniform(low, high, (ROWS, *shape)).astype(self.dtype)

    def odd(self, *shape):
        """Whole numbers, and in some rows NaN, infinities and negative zeros."""
        x = self.whole(*shape)
        chosen = self.rng.random(x.shape) < min(1.5 / max(x[0].size, 1), 0.4)
        return np.where(
            chosen, self.rng.choice([np.nan, np.inf, -np.inf, -0.0], x.shape), x
        ).astype(x.dtype)

    def index(self, *shape, length, dtype="int32"):
        info = np.iinfo(dtype := narrow(dtype))
        near = np.array([*range(-2, length + 2), *range(length), 2**32 + 1]).astype(dtype)
        extremes = np.array([info.min, info.max, info.max // 2 + 1], dtype)
        return self.rng.choice(np.concatenate([near, extremes]), (ROWS, *shape))


def named(names):
    return [(name, getattr(lax, name)) for name in names.split()]


def bound(function, *args, **kwargs):
    """``function`` with its last arguments given."""
    return lambda *first: function(*first, *args, **kwargs)


def arithmetic(dtype):
    x, y = pairs(edges(dtype))
    cases = {
        name: case(f, x) for name, f in named("neg abs sign floor ceil round is_finite square sqrt")
    }
    cases |= {
        name: case(f, x, y) for name, f in named("add sub mul div rem nextafter eq ne lt le gt ge")
    }
    for name in ("eq_to", "le_to", "lt_to"):
        cases[name] = case(getattr(jax._src.lax.lax, f"{name}_p").bind, x, y)
    for (name, f), c in itertools.product(named("max min add mul"), (0, 1, np.nan)):
        cases[f"{name} {c}"] = case(bound(f, dtype(c)), x, signed=name != "add")
    for other in map(
        narrow,
        ("bool", "int8", "uint8", "int32", "uint32", "int64", "uint64", "float32", "float64"),
    ):
        cases[f"to {other}"] = case(bound(lax.convert_element_type, other), x)
    return cases | {
        "max": case(lax.max, x, y),
        "min": case(lax.min, x, y),
        "clamp": case(lax.clamp, y[:, ::-1], x, y),
        "rint": case(jnp.rint, x),
        "div 3": case(lambda x: x / 3, x),
        "div 0": case(lambda x: x / 0, x),
        "powers": case(lambda x: [x**n for n in (-3, -1, 0, 1, 2, 5)], x, ulps=2),
        "bits": case(bound(lax.bitcast_convert_type, f"i{x.itemsize}"), x),
        "precision": case(bound(lax.reduce_precision, 11, 52), x),
        "select": case(lambda x, y: lax.select(x < y, x, y), x, y),
        "folded": case(
            lambda x: x[:2] + lax.max(lax.neg(dtype(2)), lax.mul(dtype(3), dtype(-4))), x
        ),
        "fused": case(
            lambda x, y: [x * y + 1, 1 - y * (x + 1), x * x - y],
            *pairs(np.arange(-4, 5, dtype=dtype)),
            signed=False,
        ),
    }


def flushed(function):
    """A reference in NumPy's doubles, of arguments whose subnormal numbers are zero."""
    return lambda *xs: function(
        *(np.where(abs(x) < np.finfo(x.dtype).tiny, 0 * x, x).astype(float) for x in xs)
    )


def elementary(dtype):
    """Only the values at the edges are of interest here. `test_accuracy` has the last digits."""
    x, _ = pairs(edges(dtype))
    names = "exp expm1 log log1p logistic sin cos tanh atan rsqrt erf erf_inv"
    cases = {name: case(f, x, ulps=16) for name, f in named(names)}
    normal, y = pairs(edges(dtype, subnormal=False))  # The C library does not flush them.
    for c in (-4, -1.5, -0.5, 0, 0.5, 1, 2.5, 3, 0.3, 9):
        cases[f"pow {c}"] = case(
            bound(lax.pow, dtype(c)),
            normal,
            ulps=8,
            reference=flushed(lambda x, c=c: np.power(x, np.full_like(x, dtype(c)))),
        )
    for name in ("exp2", "sinh", "cosh", "erfc"):
        cases[name] = case(
            getattr(lax, name), x, ulps=8, reference=flushed(getattr(np, name, special.erfc))
        )
    return cases | {
        "pow": case(lax.pow, normal, y, ulps=8),
        "whole pow": case(lax.pow, normal, Draws(dtype).whole(x.shape[1], dtype="int32"), ulps=8),
        "lgamma": case(lax.lgamma, x, ulps=64, scale=1, signed=False),
        "digamma": case(lax.digamma, x, ulps=64, scale=1),
    }


def library(dtype):
    (x, y), draw = pairs(edges(dtype, subnormal=False)), Draws(dtype)
    a, b = pairs(np.array([-1, 0, 0.5, 1, 2, 3.5, 30, np.inf, np.nan], dtype))
    shapes = np.where(
        (a == 0) | np.isinf(a), 7, a
    )  # At those, XLA and SciPy differ on what is NaN.
    s, q = pairs(np.array([-2.25, -1, 0, 0.25, 1, 1.5, 2, 3, 4, 12, 1000, np.nan], dtype))
    names = "tan asin acos asinh acosh atanh bessel_i0e bessel_i1e"
    return {name: case(f, x, ulps=16, signed="bessel" not in name) for name, f in named(names)} | {
        "cbrt": case(lax.cbrt, x, ulps=4, reference=flushed(np.cbrt)),
        "atan2": case(lax.atan2, x, y, ulps=4),
        "igamma": case(lax.igamma, shapes, b, ulps=256, scale=1),
        "igammac": case(lax.igammac, shapes, b, ulps=256, scale=1),
        "betainc": case(
            lax.betainc,
            a,
            b,
            draw.rng.choice(np.array([-1, 0, 0.3, 0.9, 1, 2, np.nan], dtype), a.shape),
            ulps=1024,
            scale=1,
        ),
        "zeta": case(lax.zeta, s, q, ulps=256, scale=1, signed=False),
        "polygamma": case(lax.polygamma, np.minimum(s, 12), q, ulps=1024, scale=1, signed=False),
    }


def integers(dtype):
    cases = {}
    kinds = ("int64", "uint32", "int8") if dtype == np.float64 else ("int32", "uint8", "uint64")
    for kind in map(narrow, kinds):
        x, y = pairs(edges(kind))
        unary = "neg sign bitwise_not population_count clz" + " abs" * (kind.kind == "i")
        binary = """add sub mul div rem max min bitwise_and bitwise_or bitwise_xor eq lt ge
            shift_left shift_right_logical shift_right_arithmetic"""
        cases |= {f"{name} {kind}": case(f, x) for name, f in named(unary)}
        cases |= {f"{name} {kind}": case(f, x, y) for name, f in named(binary)}
        for (name, f), c in itertools.product(named("div rem"), (0, -1, 7)):
            cases[f"{name} {kind} {c}"] = case(bound(f, np.array(c).astype(kind)), x)
        for other in map(narrow, ("bool", "int16", "uint64", dtype)):
            cases[f"{kind} to {other}"] = case(bound(lax.convert_element_type, other), x)
        cases[f"cube {kind}"] = case(lambda x: x**3, x)
    p, q = pairs(edges(bool))
    cases |= {
        f"{name} bool": case(f, p, q)
        for name, f in named("max min bitwise_and bitwise_or bitwise_xor eq ne lt ge")
    }
    which = Draws("int32").whole(5) % 3
    return cases | {
        "not": case(lambda p: [~p, p.astype(dtype), p.astype("int8"), p & True, p | True], p),
        "select_n": case(lambda i, x: lax.select_n(i, x, -x, x * x), which, Draws(dtype).whole(5)),
    }


def reductions(dtype):
    draw, cases = Draws(dtype), {}
    # A run has 32 vectors of 1 to 16 entries, and a sum is split from one and a half runs on.
    for n in (0, 1, 4, 5, 8, 15, 16, 17, 48, 49, 97, 193, 385, 769, 1537, 25_000):
        cases[f"sum {n}"] = case(jnp.sum, draw.whole(n), signed=False)
    for shape, axes in [
        ((2, 2), (0,)),
        ((3, 17), (0,)),
        ((17, 3), (0,)),
        ((9, 19), (1,)),
        ((5, 1, 9), (0, 2)),
        ((3, 0), (1,)),
        ((50, 9), (0, 1)),
    ]:
        x, largest = draw.odd(*shape), bound(np.max, tuple(np.add(axes, 1)), initial=-np.inf)
        cases[f"sum {shape}"] = case(bound(lax.reduce_sum, axes), x, signed=False)
        # XLA's maximum of a large array passes over NaN.
        cases[f"max {shape}"] = case(
            bound(lax.reduce_max, axes), x, signed=False, reference=largest
        )
    for n in (1, 3, 21):
        extremes = lambda x: [x.min(), x.argmax(), x.argmin()]  # noqa: E731
        cases[f"extremes {n}"] = case(extremes, draw.odd(n), signed=False)
    flags = draw.whole(3, 19) > -4
    return cases | {
        "prod": case(lambda x: [x.prod(0), x[0, :0].prod()], draw.odd(9, 11)),
        "flags": case(
            lambda p: [p.all(1), (~p).any(0), lax.reduce_xor(p, (1,)), p.argmin(1)], flags
        ),
        "bitwise": case(
            lambda x: [
                f(x, (0,))
                for _, f in named("reduce_and reduce_or reduce_xor reduce_min reduce_max")
            ],
            draw.whole(11, dtype="uint8"),
        ),
        "argmax int8": case(lambda x: lax.argmax(x, 0, "int8"), draw.whole(100, 2, dtype="int32")),
        "variadic": case(
            lambda x, y: lax.reduce(
                (x, y),
                (dtype(0), np.int32(-9)),
                lambda a, b: (a[0] + b[0], lax.max(a[1], b[1])),
                (2, 0),
            ),
            draw.whole(2, 5, 3),
            draw.whole(2, 5, 3, dtype="int32"),
            signed=False,
        ),
    }


def products(dtype):
    draw, cases = Draws(dtype), {}
    sums = {
        "i,i": [(0,), (0,)], "j,j": [(3,), (3,)], "k,k": [(401,), (401,)], "ij,j": [(19, 9), (9,)],
        "ij,i": [(50, 3), (50,)], "ik,k": [(3, 50), (50,)], "ij,jk": [(2, 2), (2, 2)],
        "ij,kj": [(9, 5), (17, 5)], "ji,jk": [(7, 33), (7, 2)], "bij,bj->bi": [(3, 5, 9), (3, 9)],
        "ijk,kj": [(5, 2, 9), (9, 2)], "i,j": [(5,), (9,)], "il,l": [(9, 1), (1,)],
    }  # fmt: skip
    for text, shapes in sums.items():
        cases[text] = case(
            functools.partial(jnp.einsum, text),
            *(draw.odd(*shape) for shape in shapes),
            signed=False,
        )
    for kind in ("int8", "bool"):
        cases[kind] = case(jnp.dot, draw.whole(5, 9, dtype=kind), draw.whole(9, dtype=kind))
    wider = bound(lax.dot, preferred_element_type="int32")
    cases["wider"] = case(wider, *(30 * draw.whole(9, dtype="int8") for _ in range(2)))
    # One entry is repeated, and the last is out of range, which is how JAX pads.
    data, rows, columns = (
        draw.whole(6)[0],
        np.int32([0, 0, 0, 2, 5, 6]),
        np.int32([1, 1, 4, 0, 3, 5]),
    )
    held = sparse.BCOO((data, np.stack([rows, columns], 1)), shape=(6, 5))
    by_rows = sparse.BCSR((data, columns, np.int32([0, 3, 3, 4, 4, 4, 5])), shape=(6, 5))
    for a in (held, by_rows):
        cases[type(a).__name__] = case(
            lambda x, a=a: [a @ x, a.todense() * x[0]], draw.whole(5), signed=False
        )
    entry = lambda data, x: (sparse.BCOO((data, held.indices), shape=(6, 5)) @ x)[0]  # noqa: E731
    cases["BCOO gradient"] = case(jax.grad(entry), draw.whole(6), draw.whole(5), signed=False)
    cases["BCOO entries"] = case(
        lambda x: sparse.bcoo_extract(held, x, assume_unique=True).data, draw.whole(6, 5)
    )
    cases["BCOO transposed"] = case(lambda x: held.T @ x, draw.whole(6, 2), signed=False)
    return cases


def windows(dtype):
    draw, conv = Draws(dtype), lax.conv_general_dilated
    pool = {"window_dimensions": (2, 3), "window_strides": (1, 2), "padding": ((1, 0), (2, 1))}
    dilated = {"base_dilation": (2, 1), "window_dilation": (1, 2)}
    exact = functools.partial(case, signed=False)
    return {
        "convolve": exact(
            lambda x, w: [jnp.convolve(x, w, mode) for mode in ("full", "valid")],
            draw.whole(21),
            draw.whole(3),
        ),
        "short": exact(jnp.convolve, draw.whole(2), draw.whole(2)),
        "strided": exact(
            bound(conv, (2, 1), ((1, 2), (-1, 3)), (1, 2), (2, 1), ("NHWC", "HWIO", "CWNH")),
            draw.whole(2, 7, 5, 3),
            draw.whole(2, 3, 3, 2),
        ),
        "features": exact(
            bound(conv, (1,), "SAME", feature_group_count=2),
            draw.whole(3, 4, 9),
            draw.whole(6, 2, 3),
        ),
        "rows": exact(
            bound(conv, (1,), "VALID", batch_group_count=2),
            draw.whole(4, 3, 9),
            draw.whole(6, 3, 2),
        ),
        "sum": exact(bound(lax.reduce_window, 0.0, lax.add, **pool, **dilated), draw.whole(4, 19)),
        "max": exact(bound(lax.reduce_window, -np.inf, lax.max, **pool), draw.whole(4, 19)),
        "min": exact(bound(lax.reduce_window, np.inf, lax.min, (2,), (1,), "VALID"), draw.whole(3)),
        "too long": exact(
            bound(lax.reduce_window, np.inf, lax.min, (5,), (1,), "VALID"), draw.whole(3)
        ),
    }


def views(dtype):
    draw, cases = Draws(dtype), {}
    for shape in ((2, 2), (3, 19)):
        x = draw.odd(*shape)
        own = {
            "slices": lambda x: [x[1:, ::2], x[::-1, ::-1][:, 1:], x[:0], x.T, x[1, 1]],
            "reshapes": lambda x: [
                lax.reshape(x, x.shape, (1, 0)),
                x[:1].squeeze(),
                (-x).ravel()[1:],
            ],
            "joins": lambda x: [
                jnp.concatenate([x, x[:, :0], -x[:, :1]], 1),
                jnp.stack([x[0], x[1]], 1),
            ],
            "parts": lambda x: [jnp.split(x, [1, 1], 1), jnp.unstack(x), jnp.tile(x, (2, 1, 2))],
            "spreads": lambda x: [
                lax.broadcast_in_dim(x[:1], (2, 3, x.shape[1]), (0, 2)),
                x + lax.broadcasted_iota(dtype, x.shape, 1),
            ],
        }
        cases |= {
            f"{name} {shape}": case(f, x, signed=name != "spreads") for name, f in own.items()
        }
        for config in (
            [(1, 2, 0), (0, 1, 1)],
            [(-1, 0, 2), (-3, 2, 2)],
            [(3, -4, 1), (2, -1, 0)],
            [(-1, -1, 0), (0, 0, 0)],
        ):
            cases[f"pad {shape} {config}"] = case(bound(lax.pad, config), x, draw.whole())
    options = {"allow_negative_indices": False}
    for kind, n in (("int32", 3), ("uint8", 21), ("int64", 21), ("uint64", 3), ("int8", 200)):
        x, i = draw.whole(2, n), draw.index(2, length=min(n, 21), dtype=kind)
        cases[f"window {kind}"] = case(
            lambda x, i, n=n: lax.dynamic_slice(x, list(i), (1, n // 2), **options), x, i
        )
        cases[f"update {kind}"] = case(
            lambda x, i, n=n: lax.dynamic_update_slice(x, -x[:1, : n // 2], list(i), **options),
            x,
            i,
        )
    mesh = jax.sharding.NamedSharding(jax.sharding.Mesh(jax.devices()[:1], "x"), jax.P())
    unchanged = (
        jnp.copy,
        jax.device_put,
        lax.optimization_barrier,
        lax.stop_gradient,
        bound(checkpoint_name, "x"),
        bound(lax.with_sharding_constraint, mesh),
    )
    return cases | {
        "pad nothing": case(bound(lax.pad, [(2, 3, 1)]), draw.whole(0), draw.whole()),
        "unchanged": case(lambda x: [f(x) for f in unchanged], draw.odd(5)),
        "diagonal": case(jax.grad(lambda x: jnp.diag(x)[1]), draw.whole(3, 3)),
        "empty": case(lambda x: lax.empty((7,), dtype).at[:].set(x), draw.whole(7)),
    }


def gathers(dtype):
    draw, cases, numbers = Draws(dtype), {}, lax.GatherDimensionNumbers
    kinds = itertools.cycle(("int32", "uint8", "int64", "uint64", "int8", "uint32", "int16"))
    forms = {  # The operand, the indices, their meaning, and the slices.
        "entries": ((19,), (11, 1), numbers((), (0,), (0,)), (1,)),
        "of few": ((3,), (9, 1), numbers((), (0,), (0,)), (1,)),
        "few": ((19,), (2, 1), numbers((), (0,), (0,)), (1,)),
        "of one": ((1,), (5, 1), numbers((), (0,), (0,)), (1,)),
        "rows": ((5, 9), (3, 1), numbers((1,), (0,), (0,)), (1, 9)),
        "none": ((5,), (0, 1), numbers((), (0,), (0,)), (1,)),
        "columns": ((3, 5), (9, 1), numbers((0,), (1,), (1,)), (3, 1)),
        "one window": ((5, 19), (2,), numbers((0, 1), (), (1, 0)), (2, 9)),
        "windows": ((5, 6), (2, 3, 2), numbers((0, 2), (), (0, 1)), (2, 3)),
        "batched": ((3, 7), (9, 3, 1), numbers((), (1,), (1,), (0,), (1,)), (1, 1)),
    }
    for (name, (shape, at, meaning, sizes)), mode in itertools.product(forms.items(), MODES):
        i = draw.index(*at, length=max(shape), dtype=next(kinds))
        gather = bound(lax.gather, meaning, sizes, mode=mode)
        cases[f"{name} {mode} {i.dtype}"] = own = case(gather, draw.whole(*shape), i)
        if mode == "fill" and i.itemsize == 8:  # JAX drops the high bits before it tests the range.
            own.reference = lambda x, i, f=gather: jax.vmap(f)(
                x, np.clip(i.astype(float), -1, 99).astype(int)
            )
    i = draw.index(9, length=7)
    return cases | {
        "promised": case(lambda x, i: x[i], draw.whole(7), i),
        "default fills": case(
            lambda x, i: [jnp.take(x.astype(kind), i) for kind in ("bool", "int8", "uint32")],
            abs(draw.whole(7)),
            i,
        ),
    }


def scatters(dtype):
    draw, cases, numbers = Draws(dtype), {}, lax.ScatterDimensionNumbers
    kinds = itertools.cycle(("int32", "uint8", "int64", "uint64", "int8", "uint32", "int16"))
    ways = itertools.cycle(named("scatter_add scatter_max scatter_sub scatter_mul scatter_min"))
    forms = {  # The operand, the indices, the updates, and their meaning.
        "entries": ((19,), (11, 1), (11,), numbers((), (0,), (0,))),
        "into few": ((3,), (9, 1), (9,), numbers((), (0,), (0,))),
        "few": ((19,), (2, 1), (2,), numbers((), (0,), (0,))),
        "into one": ((1,), (5, 1), (5,), numbers((), (0,), (0,))),
        "none": ((5,), (0, 1), (0,), numbers((), (0,), (0,))),
        "rows": ((5, 9), (3, 1), (3, 9), numbers((1,), (0,), (0,))),
        "one window": ((5, 19), (2,), (2, 9), numbers((0, 1), (), (1, 0))),
        "windows": ((5, 6), (2, 3, 2), (2, 2, 3, 3), numbers((0, 2), (), (0, 1))),
        "batched": ((3, 7), (4, 3, 1), (4, 3), numbers((), (1,), (1,), (0,), (1,))),
    }
    for (name, (shape, at, new, meaning)), mode in itertools.product(forms.items(), MODES):
        i, (way, f) = draw.index(*at, length=max(shape), dtype=next(kinds)), next(ways)
        cases[f"{way} {name} {mode} {i.dtype}"] = case(
            bound(f, meaning, mode=mode), draw.odd(*shape), i, draw.odd(*new), signed=False
        )
    for mode in (*MODES, "promise_in_bounds"):
        cases[f"set {mode}"] = case(
            lambda x, i, mode=mode: x.at[i].set(9, mode=mode),
            draw.whole(7),
            draw.index(5, length=7),
        )
    cases["flags"] = case(
        lambda p, i: [p.at[i].max(p), p.at[i].min(p)], draw.whole(7) > 0, draw.index(7, length=7)
    )
    return cases


def orders(dtype):
    draw, cases = Draws(dtype), {}
    for n in (0, 1, 2, 4, 5, 33):
        cases[f"sort {n}"] = case(
            lambda x: [jnp.sort(x), jnp.argsort(x)], draw.odd(n), signed=False
        )
    for name, f in named("cumsum cumprod cummax cummin cumlogsumexp"):
        for shape, axis, reverse in (((3,), 0, True), ((7, 9), 0, False)):
            close = {"ulps": 16, "scale": 1} if name == "cumlogsumexp" else {}
            cases[f"{name} {shape}"] = case(
                bound(f, axis, reverse), draw.odd(*shape), signed=False, **close
            )
    return cases | {
        "zeros": case(jnp.argsort, draw.rng.choice(np.array([0.0, -0.0, 1], dtype), (ROWS, 9))),
        "columns": case(bound(lax.sort, 0), draw.odd(6, 9), signed=False),
        "two keys": case(
            lambda *xs: lax.sort(xs, 1, num_keys=2),
            draw.whole(2, 19) > 0,
            draw.odd(2, 19),
            draw.whole(2, 19, dtype="uint8"),
        ),
        "top_k": case(lambda x: [lax.top_k(x, 3), lax.top_k(x[0, :3], 1)], draw.odd(2, 11)),
        "top_k uint8": case(bound(lax.top_k, 6), draw.whole(6, dtype="uint8")),
        "cumsum": case(
            lambda x: [lax.cumsum(x, 1, True), jnp.cumsum(x[:0])], draw.whole(2, 70, dtype="int8")
        ),
    }


def control(dtype):
    draw, cases = Draws(dtype), {}

    def collatz(n, x):
        def turn(n, count, x):
            return lax.cond(
                n % 2 == 0,
                lambda: (n // 2, count + 1, x[::-1]),
                lambda: (3 * n + 1, count, x.at[n % len(x)].add(1)),
            )

        return lax.while_loop(lambda s: s[0] > 1, lambda s: turn(*s), (n, 0, x))

    def scanned(x, rows):
        turn = lambda c, row: ((c[1], c[0] + row), (c[0].sum(), row[::-1]))  # noqa: E731
        return (
            lax.scan(turn, (x, -x), rows, reverse=len(x) > 4),
            lax.scan(turn, (x, x), rows[:0]),
            lax.scan(turn, (x, x), rows[:1]),
        )

    for n in (2, 9):
        x, i = draw.whole(n), draw.whole(dtype="int32")
        own = {
            "cheap cond": case(lambda i, x: lax.cond(i > 0, lambda: x + 1, lambda: -x), i, x),
            "switch": case(
                lambda i, x: lax.switch(i, [jnp.cumsum, jnp.negative, jnp.flip], x),
                i,
                x,
                signed=False,
            ),
            "while": case(collatz, draw.rng.integers(0, 40, ROWS, "int32"), x),
            "fori": case(
                lambda i, x: lax.fori_loop(
                    0, i, lambda k, x: x + lax.fori_loop(0, k, lambda _, y: -y, x), x
                ),
                i,
                x,
                signed=False,
            ),
            "inner vmap": case(
                jax.vmap(lambda v: lax.while_loop(lambda v: v < 3, lambda v: v + 2, v)), x
            ),
            "scan": case(scanned, x, draw.whole(5, n), signed=False),
        }
        cases |= {f"{name} {n}": value for name, value in own.items()}
    doubled = jax.custom_batching.sequential_vmap(lambda x: 2 * x)
    halved = lambda b: lax.custom_linear_solve(lambda x: b[0] * x, b, lambda _, y: y * b[1])  # noqa: E731
    return cases | {
        "platforms": case(lambda x: lax.platform_dependent(x, cpu=jnp.abs, default=jnp.sign), x),
        "custom_vmap": case(doubled, x),
        "linear solve": case(halved, x),
        "gradient": case(jax.grad(lambda x: (x * x).sum() + x[0]), x, signed=False),
    }


def random(dtype):
    draw = Draws(dtype)
    words = draw.rng.integers(2**32, size=(ROWS, 2), dtype="uint32")

    def keyed(f, *inputs, **options):
        return case(
            lambda words, *rest: f(jax.random.wrap_key_data(words), *rest),
            words,
            *inputs,
            **options,
        )

    data, r = jax.random.key_data, jax.random
    seeds = {
        f"seed {kind}": case(lambda s: data(jax.vmap(r.key)(s)), pairs(edges(narrow(kind)))[0])
        for kind in ("int32", "int64")
    }
    return seeds | {
        "keys": keyed(
            lambda k, i: [
                data(r.split(k, (2, 3))),
                data(r.fold_in(r.clone(k), i)),
                data(r.split(k, 5)[i]),
            ],
            draw.index(length=5),
        ),
        "bits": keyed(
            lambda k: [r.bits(k, (3,), narrow(kind)) for kind in ("uint8", "uint32", "uint64")]
        ),
        "hash": case(lambda a, b: threefry2x32_p.bind(a, b, b, a), words, words[::-1]),
        "uniform": keyed(lambda k: r.uniform(k, (2, 9), dtype)),
        "normal": keyed(lambda k: r.normal(k, (19,), dtype), ulps=64),
        "choice": keyed(lambda k, p: r.choice(k, 5, (3,), p=p), abs(draw.whole(5)) + 1),
        "permutation": keyed(lambda k: r.permutation(k, 9)),
    }


def gamma(dtype):
    words = np.random.default_rng(0).integers(2**32, size=(ROWS, 2), dtype="uint32")
    draw = lambda words, a: jax.random.gamma(jax.random.wrap_key_data(words), a, dtype=dtype)  # noqa: E731
    return {"gamma": case(draw, words, Draws(dtype).real(3, low=0.3, high=4), ulps=256, scale=1)}


GROUPS = [
    arithmetic,
    elementary,
    library,
    integers,
    reductions,
    products,
    windows,
    views,
    gathers,
    scatters,
    orders,
    control,
    random,
    gamma,
]
