"""A problem that is a function of a key, so that each trial has its own.

The function is traced once. It returns a pytree, whose leaves include whatever its objective closes
over. A trial draws the leaves that depend on the key, and all trials share the others.
"""

import operator
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from sgm_jax import problems
from sgm_jax._evaluate import evaluate
from sgm_jax._inputs import _checks
from sgm_jax._objective._problem import Problem
from sgm_jax._tracing._graph import Graph
from sgm_jax._tracing._traced import Traced, for_any_mesh, trace
from sgm_jax._trial._snapshot import of_problem
from sgm_jax._trial._trial import Trial
from sgm_jax._util import _keys, _modes
from sgm_jax._util._struct import Struct

Factory = Callable[[Array], Problem]
_WANTED = "problem must be an sgm.Problem(fun, domain, x0), or a function from one key to a Problem"
_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


class Instances(Struct):
    """The traced ``factory``, and for each leaf of its problems, its type if it varies."""

    factory: Traced
    _types: Any

    @property
    def types(self) -> list[Any]:
        return list(self._types)

    def draw(self, key: Array) -> list[Any]:
        """The leaves of the problem for ``key``, with ``None`` for each that all trials share."""
        leaves = zip(jax.tree.leaves(self.factory(key)), self._types, strict=True)
        return [None if own is None else _strongly_typed(leaf) for leaf, own in leaves]


@jax.tree_util.register_static
class _Types(tuple[Any, ...]):
    """Part of the structure of `Instances`, and so of the form of a job."""


class Drawn(Trial):
    """A trial whose own ``args`` come from `Instances.draw`."""

    def with_args(self, own: Any) -> Trial:
        if own is None:
            return self
        shared, structure = jax.tree.flatten(self.problem)
        leaves = [a if b is None else b for a, b in zip(shared, own, strict=True)]
        return self._replace(problem=jax.tree.unflatten(structure, leaves))


def resolve(problem: Problem | Factory, key: Array) -> tuple[Problem, Instances | None]:
    """A problem to check and to share, and how trials draw theirs if those differ from it."""
    if isinstance(problem, Problem):
        return problem, None
    if any(problem is getattr(problems, name) for name in problems.__all__):
        raise TypeError(f"problem is a factory: call it, as in sgm.problems.{problem.__name__}().")
    if not (callable(problem) and _checks.accepts(problem, 1)):
        raise TypeError(f"{_WANTED}; got {problem!r}.")
    # An experiment's identity holds the numbers drawn at this key, so it may not change.
    key = jax.random.key(0, impl=_keys.kind(_keys.batch_invariant(key)))
    with for_any_mesh():
        factory = trace(lambda key: _snapshot(problem, key), (key,))
        traced = jax.make_jaxpr(lambda key: factory(key))(key)
    graph = Graph.of(traced)
    reached = graph.reach([True])
    types = _Types(
        jax.ShapeDtypeStruct(aval.shape, aval.dtype) if number in reached else None
        for number, aval in zip(graph.outputs, traced.out_avals, strict=True)
    )
    example = _drawn(factory, key)
    if reached.intersection(graph.outputs):
        return example, Instances(factory, types)
    _check_repeatable(problem, key, example)
    return example, None


def _check_repeatable(factory: Factory, key: Array, example: Problem) -> None:
    """A factory that ignores its key may draw elsewhere, and then once for all trials."""
    with for_any_mesh():
        again = trace(lambda key: _snapshot(factory, key), (key,))
    pairs = zip(*map(jax.tree.leaves, (example, _drawn(again, key))), strict=False)
    numbers = (pair for pair in pairs if isinstance(pair[0].dtype, np.dtype))  # No random keys.
    if not all(np.array_equal(a, b, equal_nan=True) for a, b in numbers):
        raise ValueError(
            "The function that is given as problem ignores its key, yet gives other numbers at "
            "each call. All trials would share one draw. Draw with jax.random from the key, in "
            "place of numpy.random."
        )


def _drawn(factory: Traced, key: Array) -> Problem:
    return evaluate(operator.call, factory, key)


def _snapshot(factory: Factory, key: Array) -> Problem:
    try:
        with _modes.as_user(factory):
            problem = factory(key)
    except _UNTRACEABLE as error:
        raise TypeError(
            "JAX cannot trace the function that is given as problem. Draw with jax.random in place "
            "of numpy.random, compute with jax.numpy, and give every draw the same shapes."
        ) from error
    except TypeError as error:  # Such as from an objective that was given in its problem's place.
        raise TypeError(f"{_WANTED}. Called with a key, this one raised: {error}") from error
    if not isinstance(problem, Problem):
        raise TypeError(f"{_WANTED}. Called with a key, this one gave {type(problem).__name__}.")
    return of_problem(problem, problem.args, key)


def _strongly_typed(leaf: Any) -> Any:
    """As it will be once it has been stored in a pool."""
    aval = jax.typeof(leaf)
    return lax.convert_element_type(leaf, aval.dtype) if aval.weak_type else leaf
