"""Sorts and cumulative sums, as loops over the rows of an array."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from sgm_jax._native._arithmetic import Rule, result
from sgm_jax._native._builder import Builder, identity
from sgm_jax._native._graph import SMALL, Unsupported, Var
from sgm_jax._native._indexing import part
from sgm_jax._native._ir import I32, I64

_LONGEST_SORT = 2048  # A network makes n * log(n)**2 / 4 comparisons, whatever the order.


@functools.lru_cache(maxsize=16)
def _network(n: int) -> np.ndarray:
    """The pairs that Batcher's merge exchange compares (Knuth, Algorithm 5.2.2M)."""
    pairs, top = [], 1 << (n - 1).bit_length() - 1
    for p in (top >> shift for shift in range(top.bit_length())):
        q, r, d = top, 0, p
        while d:
            pairs += [(i, i + d) for i in range(n - d) if i & p == r]
            q, r, d = q >> 1, p, q - p
    return np.array(pairs, I64)


def _comes_first(g: Builder, left: Sequence[Var], right: Sequence[Var]) -> Var:
    """Whether the keys on the left are strictly less. NaN is the largest number."""

    def less(a: Var, b: Var) -> Var:
        if a.dtype.kind != "f":
            return g.apply("lt", a, b)
        return g.apply("and", g.apply("not", g.apply("ge", a, b)), g.apply("eq", a, a))

    first = less(left[0], right[0])
    if len(left) == 1:
        return first
    tied = g.apply("not", less(right[0], left[0]))
    return g.apply("or", first, g.apply("and", tied, _comes_first(g, left[1:], right[1:])))


def _sorted(g: Builder, arrays: Sequence[Var], keys: int, axis: int) -> list[Var]:
    if (n := arrays[0].shape[axis]) > _LONGEST_SORT:
        raise Unsupported(f"it sorts more than {_LONGEST_SORT} entries")
    if n < 2 or not arrays[0].size:
        return list(arrays)
    network = _network(n)
    columns = [g.array(column) for column in network.T]

    def exchange(turn: Var, arrays: list[Var]) -> list[Var]:
        if turn.const is None:
            i, j = (g.row(column, turn) for column in columns)
        else:
            i, j = (g.constant(int(place), I64) for place in network[turn.const])
        low, high = ([g.row(array, place, axis) for array in arrays] for place in (i, j))
        swap, exchanged = _comes_first(g, high[:keys], low[:keys]), []
        for array, a, b in zip(arrays, low, high, strict=True):
            a, b = (g.copy(g.apply("select", swap, *pair)) for pair in ((b, a), (a, b)))
            exchanged.append(g.with_row(g.with_row(array, i, a, axis), j, b, axis))
        return exchanged

    return g.counted(len(network), arrays, exchange, most=5)


def _sort(g: Builder, eqn: Any, *arrays: Var) -> list[Var]:
    axis, keys = eqn.params["dimension"], eqn.params["num_keys"]
    if keys == len(arrays):
        return _sorted(g, arrays, keys, axis)
    # With their places as the last key, equal entries keep their order.
    places = g.iota(arrays[0].shape, axis, I32)
    ordered = _sorted(g, [*arrays[:keys], places, *arrays[keys:]], keys + 1, axis)
    return ordered[:keys] + ordered[keys + 1 :]


def _rank(g: Builder, x: Var) -> Var:
    """Integers that are in the total order of ``x``, which tells zeros and NaNs by their signs."""
    if x.dtype.kind != "f":
        return x
    word = g.apply("bitcast", x, dtype=np.dtype(f"i{x.dtype.itemsize}"))
    flipped = g.apply("xor", word, int(np.iinfo(word.dtype).max))
    return g.apply("select", g.apply("lt", word, 0), flipped, word)


def _in_total_order(test: str) -> Rule:
    return lambda g, eqn, a, b: g.apply(test, _rank(g, a), _rank(g, b))


def _top_k(g: Builder, eqn: Any, x: Var) -> list[Var]:
    axis = eqn.params.get("axis", -1) % len(x.shape)
    arrays = [g.apply("not", _rank(g, x)), g.iota(x.shape, axis, I32), x]
    return [part(g, v, axis, 0, eqn.params["k"]) for v in _sorted(g, arrays, 2, axis)[:0:-1]]


def _log_add_exp(g: Builder, a: Var, b: Var) -> Var:
    apart = g.apply("abs", g.apply("sub", a, b))
    rest = g.apply("log1p", g.apply("exp", g.apply("neg", apart)))
    both = g.apply("add", g.apply("max", a, b), rest)
    return g.apply("select", g.apply("eq", apart, apart), both, g.apply("add", a, b))


def _cumulative(name: str, combine: Callable[[Builder, Var, Var], Var] | None = None) -> Rule:
    def rule(g: Builder, eqn: Any, x: Var) -> Var:
        (shape, dtype), axis = result(eqn), eqn.params["axis"]
        if not x.size:
            return x

        def add(turn: Var, carries: list[Var]) -> list[Var]:
            i = g.apply("sub", shape[axis] - 1, turn) if eqn.params["reverse"] else turn
            row, total = g.row(x, i, axis), carries[0]
            total = combine(g, row, total) if combine else g.apply(name, row, total)
            return [total, g.with_row(carries[1], i, total, axis)]

        start = g.constant(identity(name, dtype), dtype, shape[:axis] + shape[axis + 1 :])
        return g.counted(shape[axis], [start, g.empty(shape, dtype)], add, most=SMALL)[1]

    return rule


RULES: dict[str, Rule] = {
    **{f"{test}_to": _in_total_order(test) for test in ("eq", "le", "lt")},
    "cumlogsumexp": _cumulative("max", _log_add_exp),
    "cummax": _cumulative("max"),
    "cummin": _cumulative("min"),
    "cumprod": _cumulative("mul"),
    "cumsum": _cumulative("add"),
    "sort": _sort,
    "top_k": _top_k,
}
