"""The functions of an experiment, known by their values at fixed points.

Source code would object to a new comment and miss a new value in a closure, and a jaxpr changes
with the release of JAX. Values do neither. The points lie in groups: at the starts, ever closer to
the boundary, and ever closer to the origin. Each is also moved by a few roundings, which shows how
far another machine's value could be from ours. Where trials draw their problems, so do the points.

Stored estimates hold these values, so the points may not change between releases.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sgm_jax._evaluate import evaluate
from sgm_jax._formats import _sketch
from sgm_jax._objective import _user_sets
from sgm_jax._objective._problem import call, shaped_as
from sgm_jax._objective._trust import working_radius
from sgm_jax._trial._snapshot import call_has_subgradient
from sgm_jax._trial._trial import Trial
from sgm_jax._util import _tree
from sgm_jax._util._inlining import map_in_turn, with_jit
from sgm_jax._util._tree import PyTree

_GROUPS, _POINTS, _TRIES = 8, 16, 3
_MOST_COUNTS = 2**16  # A schedule is probed at every step of a shorter run.


def sketches(
    trial: Trial, sampler: Any, instances: Any, key_kind: str
) -> dict[str, _sketch.Sketch]:
    """A sketch of each function, given a `snapshot` of the trial and the traced sampler."""
    found = jax.device_get(evaluate(_probe, trial, sampler, instances, _Name(key_kind)))
    eps = _tree.eps(trial.problem.x0)
    result = {}
    for name, pair in found.items():
        values, sizes = (np.asarray(v, float).reshape(_GROUPS, -1, v.shape[-1]) for v in pair)
        # A draw from the tail of a law magnifies the last bit of a uniform number.
        rounding = eps ** (0.55 if name in ("sampler", "oracle") else 0.7 if instances else 0.8)
        with np.errstate(invalid="ignore", over="ignore"):
            moved = abs(values - values[..., :1])
            moved = np.where(np.isfinite(moved), moved, eps**0.5 * sizes[..., :1])
            slack = rounding * sizes[..., 0] + 4 * moved.max(-1)
        result[name] = _sketch.make([], zip(values[..., 0], slack, strict=True))
    return result


def _probe(trial: Trial, sampler: Any, instances: Any, key_kind: "_Name") -> PyTree:
    key = jax.random.key(0, impl=str(key_kind))
    at = functools.partial(_at_point, trial, sampler, instances, key)
    found = map_in_turn(at, jnp.arange(_GROUPS * _POINTS * _TRIES, dtype=jnp.uint32))
    return jax.tree.map(lambda v: v.reshape(-1, _TRIES), found) | _of_method(trial)


@jax.tree_util.register_static
class _Name(str):
    """A string among the arguments of a traced function."""


def _at_point(
    trial: Trial, sampler: Any, instances: Any, key: Array, index: Array
) -> dict[str, Any]:
    point, attempt = index // _TRIES, index % _TRIES
    key = jax.random.fold_in(key, point)
    problem = trial.with_args(instances and instances.draw(jax.random.fold_in(key, 2**31))).problem
    domain, like, args = problem.domain, problem.x0, problem.args
    start = (
        domain.sample(key, like) if sampler is None else shaped_as("sampler", sampler(key), like)
    )

    eps = _tree.eps(like)
    far = point // _POINTS < 5
    shares = jnp.array([1, 0.5, 0.1, eps**0.2, eps**0.4, 0.1, eps**0.2, eps**0.4])
    direction = _pattern(like, point)
    radius = working_radius(problem.radius, start)
    outside = _tree.add_scaled(start, 2 * radius, direction)
    anchor = domain.project(jax.tree.map(lambda v: jnp.where(far, v, 0), outside))
    x = _tree.add_scaled(anchor, shares[point // _POINTS], _tree.sub(start, anchor))
    reach = jnp.where(far, radius, 0)
    error = jax.tree.map(lambda v, u: (abs(v) + reach) * u, x, _pattern(like, ~index))
    x = _tree.add_scaled(x, jnp.where(attempt > 0, 32 * eps, 0), _tree.cast_like(error, x))

    found = {"sampler": start, "objective": problem._value(x, args)}
    if instances is not None:
        found["instances"] = (problem.f_star, problem.radius)
    if problem.oracle is not None:
        found["oracle"] = problem._evaluate(x, key).grad
    elif problem.subgradient is not None:
        found["subgradient"] = shaped_as("subgradient", call("", problem.subgradient, x, args), x)
    else:
        with with_jit():  # A custom rule is the user's code.
            found["subgradient"] = jax.grad(problem._value)(x, args)
    if problem.has_subgradient is not None:
        found["has_subgradient"] = _tree.every(
            call_has_subgradient(problem.has_subgradient, x, args)
        )
    if not _user_sets.is_built_in(domain):
        vertex = jax.tree.map(jnp.arctan, jax.tree.map(jnp.real, domain.linear_min(direction)))
        middle = domain.interior_point(like)
        found["set"] = (anchor, domain.is_interior(x), vertex, middle, domain.nudge(x))
    return {name: _fold(value, _tree.scalar_dtype(like)) for name, value in found.items()}


def _of_method(trial: Trial) -> dict[str, Any]:
    dtype = _tree.scalar_dtype(trial.problem.x0)
    last = max(trial.steps - 1, 0)
    counts = np.arange(-(-min(last + 1, _MOST_COUNTS) // _GROUPS) * _GROUPS)
    if last >= _MOST_COUNTS:
        counts += (last + 1 - _MOST_COUNTS) * counts**2 // (_MOST_COUNTS - 1) ** 2
    counts = np.minimum(counts, last).astype(np.int32)
    beta, alpha = (getattr(trial.method, name, None) for name in ("beta", "alpha"))
    found = {}
    if callable(beta):
        found["beta schedule"] = map_in_turn(lambda count: _fold(beta(count), dtype), counts)
    if callable(alpha):
        radius = jnp.asarray(trial.problem.radius, dtype)
        norms = np.repeat([1e-7, 1e-4, 0.02, 0.4, 3, 50, 1e4, 1e7], len(counts)).astype(dtype)
        rows = (np.tile(counts + 1, _GROUPS).astype(dtype), norms)
        found["step rule"] = map_in_turn(lambda row: _fold(alpha(*row, radius), dtype), rows)
    return jax.tree.map(lambda v: v[:, None], found)


def _pattern(like: PyTree, seed: Any) -> PyTree:
    """Fixed entries between -1 and 1, in the shapes of ``like``."""
    leaves, structure = _tree.flatten(like)
    entries = []
    for position, leaf in enumerate(leaves):
        offset = _sketch.scatter(_sketch.scatter(seed) + np.uint32(position))
        bits = _sketch.scatter(jnp.arange(leaf.size, dtype=jnp.uint32) + offset)
        entries.append(
            (bits.astype(jnp.float32) / 2**23 - 1).astype(leaf.dtype).reshape(leaf.shape)
        )
    return jax.tree.unflatten(structure, entries)


def _fold(tree: PyTree, dtype: np.dtype) -> tuple[Array, Array]:
    """A weighted sum of the entries of ``tree``, and the size on which its rounding depends."""
    leaves = map(jnp.asarray, jax.tree.leaves(tree))
    parts = (p for v in leaves for p in ((v.real, v.imag) if jnp.iscomplexobj(v) else (v,)))
    entries = jnp.concatenate([part.astype(dtype).ravel() for part in parts])
    terms = entries * (2 + _pattern(entries, jnp.uint32(0)))
    return terms.sum(), abs(terms).sum()
