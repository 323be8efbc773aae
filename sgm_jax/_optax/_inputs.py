"""What optax hands a transformation, lined up with the domain and checked."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from sgm_jax._inputs import _checks
from sgm_jax._objective._user_sets import stamp
from sgm_jax._util._modes import as_user
from sgm_jax._util._sharding import sharded_as
from sgm_jax._util._tree import PyTree
from sgm_jax.sets import ConvexSet, _paths
from sgm_jax.sets._product import map_factors
from sgm_jax.sets._start import enter

_NO_PARAMS = (
    "You are using a transformation that requires the current value of parameters, but you are "
    "not passing `params` when calling `update`."
)


def as_arrays(params: PyTree) -> PyTree:
    """Leaf by leaf, since optax reads a list of numbers as a tree and not as one array."""
    return jax.tree.map(functools.partial(_checks.point, "params"), params)


def updated_params(params: PyTree, updates: PyTree) -> PyTree:
    """The leaves of ``params`` that have an update. Equinox gives the others ``None``."""
    if params is None:
        raise ValueError(_NO_PARAMS)

    def keep(update: Array | None, leaf: Any) -> Any:
        if update is not None and jnp.shape(update) != jnp.shape(leaf):
            raise ValueError(
                f"updates must have the shapes of params, but has {jnp.shape(update)} where "
                f"params has {jnp.shape(leaf)}."
            )
        return None if update is None else leaf

    return as_arrays(jax.tree.map(keep, updates, params, is_leaf=lambda node: node is None))


def visible_part(domain: ConvexSet, x: PyTree) -> ConvexSet:
    """``domain`` for the leaves that ``x`` shows, ready to key compiled code."""
    return stamp(restrict(domain, x), x)


def restrict(node: Any, params: PyTree) -> Any:
    """A set, or a tree of its parameters, without the subtrees that ``optax.masked`` has hidden."""
    if isinstance(params, optax.MaskedNode):
        return params
    nodes, structure = children(node)
    if isinstance(node, ConvexSet):
        return structure.unflatten(restrict(child, params) for child in nodes)
    parts, other = children(params)
    if structure != other or jax.tree_util.treedef_is_leaf(structure):
        return node
    return structure.unflatten(map(restrict, nodes, parts))


def children(node: Any) -> tuple[list[Any], Any]:
    return jax.tree.flatten(node, is_leaf=lambda child: child is not node)


@functools.partial(jax.jit, static_argnames="nearly")
def _is_in(domain: ConvexSet, x: PyTree, nearly: bool) -> Array:
    """Being nearly in the set takes its diameter, which is slow for a large set of a user's."""
    return sharded_as(True, lambda s, x: enter(s, x)[1] if nearly else s.contains(x), domain, x)


def check_start(domain: ConvexSet, params: PyTree) -> None:
    """Refuse ``params`` that do not fit ``domain``, or that are clearly outside it."""
    if not jax.tree.leaves(params):  # All are masked, or `optax.tree.map_params` is probing.
        return
    x = as_arrays(params)
    names = jax.tree.map_with_path(lambda path, _: f"params{jax.tree_util.keystr(path)}", params)
    paths = _paths.map_paths(lambda path, _: path, names)

    def check(factor: ConvexSet | None, x: PyTree, given: PyTree, *labels: PyTree) -> None:
        if factor is None:
            return
        rows = list(zip(*map(jax.tree.leaves, labels), strict=True))[:3]
        name = ", ".join(f"{code} ({path})" if "/" in path else code for code, path in rows)
        if not all(jnp.issubdtype(jnp.result_type(v), jnp.inexact) for v in jax.tree.leaves(given)):
            raise TypeError(f"{name} must be floating point, or optax will truncate each update.")
        try:
            inside = _is_in(stamp(factor, x), x, nearly=False)
            factor.validate_for(x)
        except (ValueError, TypeError) as error:
            kind = ValueError if isinstance(error, ValueError) else TypeError
            raise kind(f"{name} does not fit its {type(factor).__name__}: {error}") from error
        if not (_checks.is_traced(inside) or inside or _is_in(stamp(factor, x), x, nearly=True)):
            raise ValueError(
                f"{name} must start in its {type(factor).__name__}, but is outside. Start from "
                "domain.pull_inside(params), which leaves free leaves as they are. To constrain "
                "only some leaves, use sgm.sets.by_name(params, {...})."
            )

    map_factors(check, restrict(domain, params), x, params, names, paths)


def as_optimizer(inner: Any) -> optax.GradientTransformationExtraArgs:
    if isinstance(inner, optax.MultiSteps):
        return optax.GradientTransformationExtraArgs(inner.init, inner.update)
    if not (hasattr(inner, "init") and hasattr(inner, "update")):
        raise TypeError(
            "inner must be an optax optimizer, as in constrain(optax.adam(1e-2), domain); "
            f"got {inner!r}."
        )
    return optax.with_extra_args_support(inner)


def objective(value_fn: Any, extra_args: dict[str, Any]) -> Callable[[PyTree], Array]:
    """``value_fn`` of the parameters alone, given those of ``extra_args`` that it names."""
    if value_fn is None:
        raise TypeError(
            "A search over beta needs the objective: call update(updates, state, params, "
            "value_fn=loss)."
        )
    names = list(inspect.signature(_checks.function("value_fn", value_fn)).parameters)[1:]
    keywords = {name: extra_args[name] for name in names if name in extra_args}

    def value(params: PyTree) -> Array:
        with as_user(value_fn):
            result = value_fn(params, **keywords)
        if not jax.tree_util.all_leaves([result]) or jnp.ndim(result) != 0:
            raise ValueError(
                f"value_fn must return one scalar, but returned shape "
                f"{jax.tree.map(jnp.shape, result)}. Sum its terms, and drop any auxiliary output."
            )
        return result

    return value
