"""Six convex problems with kinks, from the collection of Luksan and Vlcek, each in a box."""

import jax.numpy as jnp
import numpy as np

import sgm_jax as sgm


def _largest(*pieces):
    return jnp.max(jnp.stack(pieces))


def cb2(x):
    a, b = x
    return _largest(a**2 + b**4, (2 - a) ** 2 + (2 - b) ** 2, 2 * jnp.exp(b - a))


def dem(x):
    a, b = x
    return _largest(5 * a + b, -5 * a + b, a**2 + b**2 + 4 * b)


def mifflin1(x):
    return -x[0] + 20 * jnp.maximum(x @ x - 1, 0)


def maxl(x):
    return jnp.max(abs(x))


def goffin(x):
    return 50 * jnp.max(x) - jnp.sum(x)


def maxquad(x):
    k, i, j = np.ogrid[1:6, 1:11, 1:11]
    a = np.triu(np.exp(i / j) * np.cos(i * j) * np.sin(k), 1)
    a = a + a.swapaxes(1, 2)
    a = a + np.eye(10) * (i / 10 * abs(np.sin(k)) + abs(a).sum(2, keepdims=True))
    b = (np.exp(i / k) * np.sin(i * k))[..., 0]
    return jnp.max((jnp.asarray(a, x.dtype) @ x - jnp.asarray(b, x.dtype)) @ x)


_I = np.arange(1, 51)

# The objective, the half-width of the box, the start and the optimal value.
KINKED = {
    "cb2": (cb2, 6, [1, -0.1], 1.952224494),
    "dem": (dem, 6, [1, 1], -3),
    "mifflin1": (mifflin1, 6, [0.8, 0.6], -1),
    "maxl": (maxl, 30, np.where(_I <= 10, _I, -_I)[:20], 0),
    "goffin": (goffin, 30, _I - 25.5, 0),
    "maxquad": (maxquad, 6, np.ones(10), -0.841408335),
}


def kinked(name, dtype=float):
    fun, width, x0, f_star = KINKED[name]
    return sgm.Problem(fun, sgm.sets.Box(-width, width), jnp.asarray(x0, dtype), f_star=f_star)
