"""Convolutions and pooling, as reductions of a view with further axes for the window."""

from collections.abc import Sequence
from typing import Any

from sgm_jax._native._arithmetic import Rule, result
from sgm_jax._native._builder import Builder, identity
from sgm_jax._native._graph import Axis, Var
from sgm_jax._native._indexing import padded, transposed
from sgm_jax._native._ir import I64


def _sliding(
    g: Builder,
    x: Var,
    space: tuple[int, ...],
    first: list[Axis],
    strides: Sequence[int],
    dilations: Sequence[int],
) -> Var:
    """``space`` ends with the places of a window in the last axes of ``x``, then its entries."""
    n, axes, moves = len(strides), list(first), []
    for place, stride, dilation in zip(
        range(len(space) - 2 * n, len(space) - n), strides, dilations, strict=True
    ):
        moves.append(g.apply("mul", g.iota(space, place + n, I64), int(dilation)))
        axes.append(Axis(place, int(stride), moved_by=len(moves)))
    return g.view(x, space, axes, *moves)


def _edges(padding: Sequence[Sequence[int]], dilations: Sequence[int]) -> list[tuple[int, ...]]:
    return [(*ends, step - 1) for ends, step in zip(padding, dilations, strict=True)]


def _pooling(combine: str) -> Rule:
    def rule(g: Builder, eqn: Any, x: Var) -> Var:
        params, (shape, dtype) = eqn.params, result(eqn)
        fill = g.constant(identity(combine, dtype), dtype)
        x = padded(g, x, fill, _edges(params["padding"], params["base_dilation"]))
        space = (*shape, *params["window_dimensions"])
        windows = _sliding(g, x, space, [], params["window_strides"], params["window_dilation"])
        return g.reduce(combine, range(len(shape), len(space)), windows)

    return rule


def _convolution(g: Builder, eqn: Any, x: Var, weights: Var) -> Var:
    params, (shape, dtype) = eqn.params, result(eqn)
    x_order, weights_order, order = params["dimension_numbers"]
    x = transposed(g, g.convert(x, dtype), x_order)
    weights = transposed(g, g.convert(weights, dtype), weights_order)
    (rows, outputs, *places), (_, inputs, *window) = [shape[i] for i in order], weights.shape
    # Each group of outputs reads its own rows, or its own features.
    by_rows, by_features = params["batch_group_count"], params["feature_group_count"]
    groups = (by_rows, by_features, outputs // (by_rows * by_features))
    x = g.reshape(x, (by_rows, rows, by_features, inputs, *x.shape[2:]))
    edges = [(0, 0, 0)] * 4 + _edges(params["padding"], params["lhs_dilation"])
    x = padded(g, x, g.constant(0, dtype), edges)
    space, n = (rows, *groups, inputs, *places, *window), len(places)
    first = list(map(Axis, (1, 0, 2, 4)))
    windows = _sliding(g, x, space, first, params["window_strides"], params["rhs_dilation"])
    summed = (4, *range(5 + n, len(space)))
    weights = g.broadcast(g.reshape(weights, (*groups, inputs, *window)), space, (1, 2, 3, *summed))
    sums = g.reduce("add", summed, windows, weights, along=space.index(max(space)))
    return g.broadcast(g.reshape(sums, (rows, outputs, *places)), shape, order)


RULES: dict[str, Rule] = {
    "conv_general_dilated": _convolution,
    "reduce_window_max": _pooling("max"),
    "reduce_window_min": _pooling("min"),
    "reduce_window_sum": _pooling("add"),
}
