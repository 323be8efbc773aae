"""Functions that users call, each with its gradient. Each group is a function of a float type."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import user_code
from jax import lax, nn
from jax.experimental import sparse
from jax.scipy import signal, special, stats
from native import case
from primitive_cases import Draws

GRID = np.linspace(0, 1, 6, dtype="float32")
LABELS = np.int32([0, 2, 2, 1, 0, 3])
PLACES = np.stack([LABELS, LABELS[::-1]], 1)


def with_gradients(functions, dtype):
    """Each is of six numbers between 0 and 1."""

    def both(f):
        def total(x):
            y = jnp.ravel(f(x))
            return jnp.sum(y * (1 + lax.iota(dtype, y.size))) / y.size

        return jax.value_and_grad(total)

    x = Draws(dtype).real(6, low=0.05, high=0.95)
    return {
        name: case(both(f), x, ulps=2048, scale=1, signed=False) for name, f in functions.items()
    }


def each(module, names, call=lambda f, x: f(x)):
    return {name: functools.partial(call, getattr(module, name)) for name in names.split()}


def of_two(f, x):
    return f(x, x[::-1] + 0.5)


def of_matrix(f, x):
    return f(x.reshape(2, 3))


def numpy_functions(dtype):
    unary = """log2 log10 sinc i0 std nanmean ptp median diff gradient cumprod sort flip diag vander
        unwrap trapezoid nan_to_num"""
    return with_gradients(
        each(jnp, unary)
        | each(
            jnp, "logaddexp logaddexp2 hypot kron outer correlate polyval fmod mod copysign", of_two
        )
        | each(jnp, "trace tril cov corrcoef rot90", of_matrix)
        | {
            "norms": lambda x: sum(jnp.linalg.norm(x, p) for p in (1, 2, 3, np.inf)),
            "det": lambda x: jnp.linalg.det(x[:4].reshape(2, 2)),
            "cross": lambda x: jnp.cross(x[:3], x[3:]),
            "einsum": lambda x: jnp.einsum("i,j,j->i", x, x, x),
            "roll": lambda x: jnp.roll(x, jnp.argmax(x)),
            "pad": lambda x: jnp.pad(x, 2, "reflect"),
            "interp": lambda x: jnp.interp(x, GRID, x[::-1]),
            "searchsorted": lambda x: x * jnp.searchsorted(GRID, x),
            "quantile": lambda x: jnp.quantile(x, 0.3),
            "partition": lambda x: jnp.partition(x, 2),
            "segment_sum": lambda x: jax.ops.segment_sum(x, LABELS, 4),
            "segment_max": lambda x: jax.ops.segment_max(x, LABELS, 4),
            "bincount": lambda x: jnp.bincount(LABELS, x, length=4),
            "histogram": lambda x: jnp.histogram(x, GRID, weights=x)[0],
            "take_along_axis": lambda x: jnp.take_along_axis(x, jnp.argsort(-x), 0),
            "nonzero": lambda x: x[jnp.nonzero(x > 0.5, size=3)],
            "repeat": lambda x: jnp.repeat(x, LABELS, total_repeat_length=8),
            "piecewise": lambda x: jnp.piecewise(x, [x < 0.5], [jnp.sin, jnp.exp]),
        },
        dtype,
    )


def networks(dtype):
    names = """softmax log_softmax softplus log_sigmoid gelu elu selu celu silu mish relu6
        leaky_relu hard_tanh soft_sign squareplus standardize glu logsumexp"""
    return with_gradients(
        each(nn, names, lambda f, x: f(8 * x - 4))
        | {
            "one_hot": lambda x: nn.one_hot(jnp.argmax(x), 6, dtype=dtype) * x,
            "average pool": lambda x: lax.reduce_window(x, 0.0, lax.add, (3,), (2,), "SAME"),
            "convolve2d": lambda x: signal.convolve2d(x.reshape(2, 3), x[:4].reshape(2, 2)),
            "custom rules": lambda x: user_code.cubed(user_code.doubled(x)),
            "checkpoint": jax.checkpoint(lambda x: jnp.tanh(x) * x.sum()),
            "associative_scan": lambda x: lax.associative_scan(jnp.multiply, x),
            "cumlogsumexp": lax.cumlogsumexp,
            "sparse": lambda x: sparse.BCOO((x, PLACES), shape=(4, 6)) @ x,
            "cg": lambda x: jax.scipy.sparse.linalg.cg(lambda v: (1 + x) * v, x, tol=0, maxiter=3)[
                0
            ],
        },
        dtype,
    )


def statistics(dtype):
    unary = "entr gammaln gamma digamma ndtr log_ndtr ndtri erfinv expit logit i0e i1 spence"
    densities = {
        name: lambda x, name=name, shapes=shapes: getattr(stats, name).logpdf(
            x, *(x[0] + 1,) * shapes
        )
        for name, shapes in {
            "norm": 0,
            "laplace": 0,
            "logistic": 0,
            "cauchy": 0,
            "t": 1,
            "gamma": 1,
            "beta": 2,
        }.items()
    }
    return with_gradients(
        each(special, unary)
        | each(special, "xlogy xlog1py rel_entr kl_div betaln", of_two)
        | {f"{name} density": f for name, f in densities.items()}
        | {
            "polygamma": lambda x: special.polygamma(1, x),
            "zeta": lambda x: special.zeta(jnp.full_like(x, 2.5), x),
            "multigammaln": lambda x: special.multigammaln(x + 2, 3),
            "gammainc": lambda x: special.gammainc(2.5, x),
            "betainc": lambda x: special.betainc(2.5, 1.5, x),
            "tail": lambda x: stats.norm.logcdf(-30 * x) / 100,
            "poisson": lambda x: stats.poisson.logpmf(LABELS, x),
            "binomial": lambda x: stats.binom.logpmf(LABELS, 5, x),
            "dirichlet": lambda x: stats.dirichlet.logpdf(x / x.sum(), x + 1),
        },
        dtype,
    )


GROUPS = [numpy_functions, networks, statistics]
