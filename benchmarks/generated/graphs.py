"""Random programs whose results are exact, so that two compilers must agree on every entry.

Integers wrap around, and floats hold small whole numbers. Arrays take their lengths from a short
list, so that shapes often match, and the same values are read by many operations.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Shape = tuple[int, ...]

LENGTHS = (1, 2, 2, 3, 4, 5, 5, 7, 8, 9, 16, 17, 33, 50)
DTYPES = ("int32", "int32", "int32", "int64", "int8", "uint16", "float32", "float64")
LARGEST = 900  # Entries in an array.
DEEPEST = 3  # Loops and branches within each other.


def program(seed: int, rows: int, steps: int = 12) -> tuple[Any, list[np.ndarray], list[bool]]:
    """The jaxpr for one row, its inputs, and which of them have ``rows`` rows."""
    rng = np.random.default_rng(seed)
    graph = Graph(rng, rng.choice(LENGTHS, rng.integers(1, 4)).tolist(), [], 0)
    mapped = [True, False, *(rng.random(3) < 0.6).tolist()]
    dtypes = rng.choice(DTYPES, 2)
    types = [jax.ShapeDtypeStruct(graph.shape(), rng.choice(dtypes)) for _ in mapped]
    inputs = [
        rng.integers(-8, 9, (rows,) * own + kind.shape).astype(kind.dtype)
        for kind, own in zip(types, mapped, strict=True)
    ]

    def function(*values: Array) -> list[Array]:
        graph.values += values
        graph.grow(steps)
        unread = [x for x in graph.values[len(values) :] if id(x) not in graph.read]
        return [*unread, graph.pick(), graph.one_of(graph.values)]

    return jax.make_jaxpr(function)(*types), inputs, mapped


def small(x: Array) -> Array:
    """A float is brought back to at most 8, so that sums of products stay exact."""
    return x - 16 * lax.round(x / 16) if x.dtype.kind == "f" else x


def cast(x: Array, dtype: Any) -> Array:
    if x.dtype == dtype:
        return x
    if np.dtype(dtype) == bool:
        return x > 1
    if x.dtype.kind == "f":
        return x.astype("int32").astype(dtype)
    return (x.astype("int32") & 7).astype(dtype) if np.dtype(dtype).kind == "f" else x.astype(dtype)


class Graph:
    """Adds operations on ``values`` to the function that JAX is tracing."""

    def __init__(self, rng: Any, lengths: list[int], values: list[Array], depth: int) -> None:
        self.rng, self.lengths, self.values, self.depth = rng, lengths, values, depth
        self.read: set[int] = set()

    def below(self, stop: int) -> int:
        return int(self.rng.integers(stop))

    def one_of(self, options: Sequence[Any]) -> Any:
        return options[self.below(len(options))]

    def shape(self) -> Shape:
        shape = tuple(self.one_of(self.lengths) for _ in range(self.one_of((0, 1, 1, 1, 2, 2, 3))))
        return shape if math.prod(shape) <= LARGEST else shape[:1]

    def pick(self, among: Sequence[Array] = ()) -> Array:
        """A value, more often a recent one."""
        among = among or self.values
        x = among[-1 - min(self.below(len(among)), self.below(2 * len(among)))]
        self.read.add(id(x))
        return x

    def array(self) -> Array:
        """Numbers with at least one axis."""
        x = self.pick()
        x = cast(x, "int32") if x.dtype == bool else x
        return x if x.ndim else x + self.like((self.one_of(self.lengths),), x.dtype)

    def like(self, shape: Shape, dtype: Any) -> Array:
        same = [x for x in self.values if x.shape == shape]
        x = cast(self.pick(same if self.below(5) else ()), dtype)
        if x.size == math.prod(shape):
            return x.reshape(shape)
        while x.ndim > len(shape):
            axis = self.below(x.ndim)
            x = x.max(axis) if self.below(2) else lax.index_in_dim(x, -1, axis, keepdims=False)
        axes = sorted(self.rng.permutation(len(shape))[: x.ndim].tolist())
        ends = [shape[axis] - n if n > 1 else 0 for axis, n in zip(axes, x.shape, strict=True)]
        if any(ends):
            x = lax.pad(x, np.ones((), dtype), [(end // 2, end - end // 2, 0) for end in ends])
        return lax.broadcast_in_dim(x, shape, axes)

    def index(self, length: int, shape: Shape = ()) -> Array:
        """Now and then it is out of range."""
        return lax.rem(self.like(shape, "int32") & 255, np.int32(length + 2)) - 1

    def grow(self, steps: int) -> None:
        plain = (self.entrywise,) * 4 + (self.view, self.reduce, self.update) * 2
        plain += (self.product, self.gather, self.scatter, self.order, self.join, self.convert)
        nested = (self.branch, self.repeat, self.repeat, self.scan)
        for _ in range(steps):
            nests = self.depth < DEEPEST and not self.below(5 + 2 * self.depth)
            new = self.one_of(nested if nests else plain)()
            self.values += [x for x in jax.tree.leaves(new) if 0 < x.size <= LARGEST]

    def entrywise(self) -> Array:
        x = self.pick()
        y = self.like(x.shape if self.below(4) else (), x.dtype)
        if x.dtype == bool:
            return x ^ y
        costly = (lambda: x + 1) if x.dtype.kind == "f" else lambda: lax.div(x, y | 1) + x
        options = (
            *(lambda: x + y, lambda: x - y, lambda: x * y + x, lambda: lax.max(x, y), costly),
            lambda: jnp.where(self.like(x.shape, bool), x, y),
            lambda: x * 3 + cast(lax.iota("int32", x.size).reshape(x.shape), x.dtype),
            lambda: (x * y + 1) * x - y * 5 + x,
        )
        return small(self.one_of(options)())

    def convert(self) -> Array:
        return cast(self.pick(), self.one_of((*DTYPES, "bool", "bool", "bool")))

    def view(self, x: Array | None = None) -> Array:
        x = self.array() if x is None else x
        axis = self.below(x.ndim)
        n = x.shape[axis]
        options = (
            lambda: lax.rev(x, [axis]),
            lambda: x.transpose(self.rng.permutation(x.ndim).tolist()),
            lambda: x.reshape(self.one_of([x.shape[::-1], (-1,)])),
            lambda: lax.slice_in_dim(x, self.below(n), n, 1 + self.below(2), axis),
            lambda: lax.dynamic_slice_in_dim(x, self.index(n), 1 + self.below(n), axis),
            lambda: lax.dynamic_index_in_dim(x, self.index(n), axis, keepdims=False),
            lambda: lax.broadcast(x, (self.one_of(self.lengths),)),
            lambda: jnp.roll(x, 1, axis),
        )
        return self.one_of(options)()

    def join(self) -> Array:
        x = self.array()
        if self.below(2):
            return lax.concatenate([x, self.like(x.shape, x.dtype)], self.below(x.ndim))
        config = [(self.below(3) - 1, self.below(3), self.below(2)) for _ in x.shape]
        return lax.pad(x, self.like((), x.dtype), config)

    def reduce(self) -> Array:
        x = self.array()
        axes = sorted(self.rng.permutation(x.ndim)[: 1 + self.below(x.ndim)].tolist())
        if not self.below(6):
            return self.one_of((lax.argmax, lax.argmin))(x, axes[0], "int32")
        total = small(self.one_of((lax.reduce_sum, lax.reduce_sum, lax.reduce_max))(x, axes))
        return total if self.below(3) else small(x - lax.expand_dims(total, axes))

    def product(self) -> Array:
        x = self.array()
        summed, *others = self.rng.permutation(x.ndim).tolist()
        batch = others[: self.below(2)]
        lengths = [x.shape[i] for i in (summed, *batch)] + self.lengths[: self.below(2)]
        order = self.rng.permutation(len(lengths)).tolist()
        y = self.like(tuple(lengths[i] for i in order), x.dtype)
        numbers = (([summed], [order.index(0)]), (batch, [order.index(1) for _ in batch]))
        return small(lax.dot_general(x, y, numbers))

    def update(self, x: Array | None = None) -> Array:
        x = self.array() if x is None else x
        shape = tuple(self.one_of((1, n, 1 + self.below(n))) for n in x.shape)
        starts = [self.index(n) if self.below(2) else np.int32(self.below(n)) for n in x.shape]
        if self.below(3):
            return lax.dynamic_update_slice(x, self.like(shape, x.dtype), starts)
        return lax.dynamic_update_slice(x, lax.slice(x, (0,) * x.ndim, shape), starts)

    def _at(self, x: Array) -> tuple[Any, ...]:
        axis = self.below(x.ndim)
        return (*[slice(None)] * axis, self.index(x.shape[axis], self.shape()[:1]))

    def gather(self) -> Array:
        x = self.array()
        if self.below(3):
            return x.at[self._at(x)].get(mode=self.one_of(("clip", "fill")), fill_value=3)
        axis = self.below(x.ndim)
        return jnp.take_along_axis(x, self.index(x.shape[axis], x.shape), axis, mode="clip")

    def scatter(self, x: Array | None = None) -> Array:
        x = self.array() if x is None else x
        at = self._at(x)
        new = self.like(x[at].shape, x.dtype)
        name = self.one_of(("add", "max", "add" if at[-1].size > 1 else "set"))
        return small(getattr(x.at[at], name)(new, mode=self.one_of(("clip", "drop"))))

    def order(self) -> Any:
        x = self.array()
        axis = self.below(x.ndim)
        if self.below(2):
            return lax.sort((x, self.like(x.shape, "int32")), axis, num_keys=1 + self.below(2))
        return small(self.one_of((lax.cumsum, lax.cummax))(x, axis, reverse=not self.below(2)))

    def _body(self) -> Callable[..., tuple["Graph", list[Array]]]:
        """A block, and the next value of each carry. It is the same each time that it is traced."""
        seed = self.below(2**32)

        def body(carries: Sequence[Array], *more: Array) -> tuple[Graph, list[Array]]:
            values = [*self.values, *more, *carries]
            inner = Graph(np.random.default_rng(seed), self.lengths, values, self.depth + 1)
            inner.grow(inner.below(5))
            following = []
            for carry in carries:
                following.append(inner.next_value(carry, carries))
                inner.values += following[-1:] * inner.below(2)
            return inner, following

        return body

    def next_value(self, x: Array, carries: Sequence[Array]) -> Array:
        twins = [y for y in carries if (y.shape, y.dtype) == (x.shape, x.dtype)]
        options = [lambda: self.one_of(twins), lambda: self.like(x.shape, x.dtype)]
        if x.dtype != bool:
            options += [lambda: small(self.one_of(twins) * 3 + self.like(x.shape, x.dtype))] * 2
        if x.dtype != bool and x.ndim:
            options += [
                lambda: lax.rev(self.one_of(twins), [0]),
                lambda: self.one_of(twins).T.reshape(x.shape),
                lambda: self.one_of((self.update, self.scatter))(self.one_of(twins)),
                lambda: self.update(x),
            ]
        return self.one_of(options)()

    def _carries(self) -> list[Array]:
        first = self.pick()
        twins = [self.like(first.shape, first.dtype) for _ in range(self.below(3))]
        return [first, *twins, *(self.pick() for _ in range(self.below(3)))]

    def _some(self, results: Sequence[Array]) -> list[Array]:
        """A result that nothing reads changes what a loop must keep."""
        return [x for x in results if self.below(4)]

    def branch(self) -> list[Array]:
        bodies = [self._body() for _ in range(self.one_of((2, 2, 3)))]
        branches = [lambda *carries, body=body: body(carries)[1] for body in bodies]
        if self.below(2):
            branches[self.below(2)] = lambda *carries: list(carries)
        if self.below(2):  # The branches may test their condition again.
            self.values.append(taken := self.like((), bool))
            return self._some(lax.cond(taken, *branches[:2], *self._carries()))
        return self._some(lax.switch(self.index(len(branches)), branches, *self._carries()))

    def repeat(self) -> list[Array]:
        body, most = self._body(), 4 if self.depth else 40
        limit = self.index(most) if self.below(4) else np.int32(self.below(most))
        stops_early = self.below(2)

        def goes_on(state: tuple[Any, ...]) -> Array:
            return (state[0] < limit) & state[1]

        def turn(state: tuple[Any, ...]) -> tuple[Any, ...]:
            inner, following = body(state[2:], goes_on(state), state[0])
            return state[0] + 1, inner.index(9) != 3 if stops_early else state[1], *following

        first = (np.int32(0), np.True_, *self._carries())
        return self._some(lax.while_loop(goes_on, turn, first))

    def scan(self) -> list[Array]:
        body, rows = self._body(), self.array()

        def turn(carries: list[Array], row: Array) -> tuple[list[Array], Array]:
            inner, following = body(carries, row)
            return following, inner.pick()

        rows = rows[: 3 if self.depth else 20]
        carries, stack = lax.scan(turn, self._carries(), rows, reverse=not self.below(2))
        return self._some([*carries, stack])
