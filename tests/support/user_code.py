"""A seeded generator of the code that users write, as functions of one trial's data."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax


@jax.custom_jvp
def doubled(x):
    return 2 * x


doubled.defjvps(lambda t, y, x: 2 * t)


@jax.custom_vjp
def cubed(x):
    return x**3


cubed.defvjp(lambda x: (cubed(x), x), lambda x, g: (3 * x**2 * g,))


def halved_until_small(x):
    limit = lax.stop_gradient(x)
    _, passes = lax.while_loop(
        lambda c: jnp.max(abs(c[0])) > 0.2, lambda c: (c[0] / 2, c[1] + 1), (limit, 0)
    )
    return x * passes.astype(x.dtype)


def gram(x):
    return jnp.outer(x, x) + jnp.eye(len(x), dtype=x.dtype)


def nested(x):
    def turn(c, v):
        c = lax.cond(v > 0, lambda: lax.fori_loop(0, 2, lambda i, c: c * v + 1, c), lambda: c / 2)
        return c, c * v

    return lax.scan(turn, jnp.ones((), x.dtype), x, reverse=True)[1]


def noisy(x, own):
    keys = jax.random.split(jax.random.fold_in(own["key"], own["index"][0]))
    bulk = jax.random.normal(keys[1], (33, len(x)), x.dtype)
    return x * jax.random.uniform(keys[0], (), x.dtype) + bulk.mean(0)


def outer(x):
    return jnp.outer(x, x[::-1])


# Each maps a vector to one of its size, given the trial's ``own`` data and ``shared`` data.
ATOMS = {
    "elementwise": lambda x, o, s: jnp.where(x > 0, jnp.log(1 + x * x), jnp.exp(-x)) / (2 + x * x),
    "bounds": lambda x, o, s: jnp.clip(x, -0.5, s["matrix"][0]) + jnp.maximum(x, x[::-1] / 2),
    "reductions": lambda x, o, s: outer(x).max(0) + outer(x).min() + (1 + x / 9).prod() + x.mean(),
    "flags": lambda x, o, s: x * jnp.any(x > 0.5) + jnp.all(outer(x) > -0.3, 1) + (x > 0).sum(),
    "slices": lambda x, o, s: jnp.concatenate([x[1::2], x[::2]]) + x[0] * jnp.roll(x, 1),
    "pads": lambda x, o, s: jnp.diff(jnp.pad(x, (1, 0))) + lax.pad(x, x[0], [(-1, 1, 0)]),
    "stacks": lambda x, o, s: jnp.stack([x, -x * x], 1).T.reshape(-1, 2)[:, 0] + jnp.unstack(x)[1],
    "tiles": lambda x, o, s: jnp.split(jnp.tile(x, 2), [1, len(x) + 1])[1] + x[:0].sum(),
    "shared gather": lambda x, o, s: x[s["index"]] + outer(x)[s["index"], 1] + x[s["index"][0]],
    "own gather": lambda x, o, s: x[o["index"]] + x[jnp.argmax(x)] + s["matrix"][o["index"][0]],
    "shared scatter": lambda x, o, s: x.at[s["index"]].add(x * x).at[0].set(x[1]),
    "own scatter": lambda x, o, s: jax.ops.segment_sum(x, o["index"], len(x)),
    "window": lambda x, o, s: lax.dynamic_update_slice(x, x[:2] ** 2, (s["index"][0],)),
    "sort": lambda x, o, s: jnp.sort(x) + lax.top_k(x, 2)[0][1] + jnp.argsort(x),
    "cumulative": lambda x, o, s: jnp.cumsum(x) + lax.cummax(x) + jnp.cumsum(outer(x), 1)[1],
    "shared matrix": lambda x, o, s: (x @ s["matrix"].T) @ s["matrix"] + (s["matrix"] @ x)[0],
    "own matrix": lambda x, o, s: o["matrix"].T @ (o["matrix"] @ x) + x @ x,
    "matrices": lambda x, o, s: (outer(x) @ s["matrix"].T @ s["matrix"] @ gram(x))[0] / len(x) ** 2,
    "einsum": lambda x, o, s: jnp.einsum("ij,ik,k->j", s["matrix"], o["matrix"], x) / len(x),
    "batched": lambda x, o, s: jnp.einsum("ij,ij->i", outer(x), gram(x)) + x @ s["matrix"][0],
    "solve": lambda x, o, s: jnp.linalg.solve(gram(x), x[::-1]) + jnp.linalg.slogdet(gram(x))[1],
    "factors": lambda x, o, s: (
        jnp.linalg.cholesky(gram(x))[:, 0] + jnp.linalg.eigvalsh(gram(x))[-1]
    ),
    "convolution": lambda x, o, s: jnp.convolve(x, x[:2], "same") + jnp.fft.fft(x).real,
    "complex": lambda x, o, s: abs(jnp.conj(x + 1j * x[::-1]) ** 2),
    "integers": lambda x, o, s: x * (o["index"] % 3 + (s["index"] << 1)).astype(x.dtype),
    "cond": lambda x, o, s: lax.cond(x[0] > 0.3, jnp.sin, lambda v: v * s["matrix"][1], x),
    "switch": lambda x, o, s: lax.switch(o["index"][0], [jnp.cos, jnp.sort, jnp.ones_like], x),
    "shared cond": lambda x, o, s: lax.cond(s["index"][0] > 0, jnp.cos, jnp.ones_like, x),
    "scan": lambda x, o, s: nested(x),
    "while": lambda x, o, s: halved_until_small(x),
    "custom rules": lambda x, o, s: cubed(x) + doubled(jax.nn.relu(x)) + jax.nn.softmax(x),
    "checkpoint": lambda x, o, s: jax.checkpoint(lambda v: jnp.tanh(v) * v.sum())(x),
    "inner vmap": lambda x, o, s: jax.vmap(lambda v, row: v * (row @ x))(x, gram(x)),
    "random": lambda x, o, s: noisy(x, o),
}


def programs(seed, length):
    """Every atom once, in random chains of about that ``length``."""
    names = np.random.default_rng(seed).permutation(list(ATOMS)).tolist()
    count = -(-len(names) // length)
    return [names[i::count] for i in range(count)]


def function(names):
    """The value and gradient of a chain of atoms, on a pytree."""

    def objective(point, own, shared):
        x, total = point["x"] * point["scale"][0], 0
        for name in names:
            y = ATOMS[name](x, own, shared).astype(x.dtype)
            x, total = (x + jnp.tanh(y / len(x))) / 2, total + jnp.sum(y * shared["matrix"][2])
        return total

    return jax.value_and_grad(objective)


def data(seed, n, trials, dtype):
    """A point and other data for each of the ``trials``, and data that they share."""
    rng = np.random.default_rng(seed)

    def uniform(*shape):
        return rng.uniform(-1, 1, shape).astype(dtype)

    own = {
        "matrix": uniform(trials, 5, n),
        "index": rng.integers(n, size=(trials, n), dtype=np.int32),
        "key": jax.random.split(jax.random.key(seed), trials),
    }
    shared = {"matrix": uniform(5, n), "index": rng.integers(n, size=n, dtype=np.int32)}
    return {"x": uniform(trials, n), "scale": (1 + uniform(trials) / 9,)}, own, shared
