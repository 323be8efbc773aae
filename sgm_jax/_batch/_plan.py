"""How to cut trials into tiles, from the shapes in one step. No number and no timing enters."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp

from sgm_jax._batch import _rewrite
from sgm_jax._trial._trial import Trial
from sgm_jax._util import _jaxprs, _memory, _tree
from sgm_jax._util._tree import PyTree

_MOST_SPLIT_ENTRIES = 4  # Beyond this, entry-by-entry code takes too long to compile.
_SPLIT_TILE = 128
_LEAST_TILE = 16  # Fewer trials do not repay the dispatch of each operation.
_CACHE_BYTES = 2**17  # For the widest array of a tile. Several such then fit the L2 cache.
_LIVE_ARRAYS = 64  # A generous count of the arrays that one step keeps alive.


@dataclasses.dataclass(frozen=True)
class Plan:
    """A layout for trials.

    Attributes:
        tile: The number of trials that step together, a power of two.
        work: A rough count of the arithmetic in one trial.
        rewriter: What to do to the step before it is compiled.
        tuned: Whether this is our own CPU program, open to XLA options and host threads.
    """

    tile: int
    work: int
    rewriter: _rewrite.Rewriter
    tuned: bool


def make_plan(trial: Trial, device: Any, *, staged: bool = False, own_bytes: int = 0) -> Plan:
    """The plan for ``trial`` on ``device``, where each trial has ``own_bytes`` of data."""
    leaves, structure = jax.tree.flatten(trial)
    types = tuple(map(jax.typeof, leaves))
    widest, shared, work = _measure(structure, types, jax.enable_x64.value)
    widest, work = max(widest, own_bytes), work * (trial.steps + 1)
    if device.platform != "cpu":
        room = (_memory.device_bytes(device) or 2**32) // (_LIVE_ARRAYS * widest)
        return Plan(floor_power(min(room, 2**20)), work, _rewrite.Rewriter(), tuned=False)
    entrywise = _tree.size(trial.problem.x0) <= _MOST_SPLIT_ENTRIES
    # Shared data beyond the cache is read once a tile, so there wider tiles pay.
    tile = min(max(_CACHE_BYTES, shared // 4) // widest, _SPLIT_TILE if entrywise else 512)
    tile = max(tile, min(_LEAST_TILE, 4 * _CACHE_BYTES // widest))
    rewriter = _rewrite.Rewriter(entrywise, kernels=not staged)
    return Plan(floor_power(tile), work, rewriter, tuned=not staged)


@functools.lru_cache(maxsize=256)
def _measure(structure: Any, types: tuple[Any, ...], x64: bool) -> tuple[int, int, int]:
    """For one step: the bytes of a trial's widest array and of a shared one, and its arithmetic."""
    del x64  # It only keys the cache.
    marker = 7919  # A trial axis of this length tells a trial's arrays from shared ones.

    def step(trial: Trial) -> PyTree:
        def one(x: PyTree, key: jax.Array) -> PyTree:
            return trial.step(trial.init(x, key), jnp.zeros((), jnp.int32))

        x0 = jax.tree.map(lambda v: jnp.broadcast_to(v, (marker, *v.shape)), trial.problem.x0)
        return jax.vmap(one)(x0, jax.random.split(jax.random.key(0), marker))

    shapes = [jax.ShapeDtypeStruct(t.shape, t.dtype, weak_type=t.weak_type) for t in types]
    jaxpr = jax.make_jaxpr(step)(jax.tree.unflatten(structure, shapes)).jaxpr
    widest, shared, work = 8, 0, 0
    for eqn in _jaxprs.equations(jaxpr):
        for aval in (v.aval for v in (*eqn.invars, *eqn.outvars) if hasattr(v.aval, "shape")):
            if marker in aval.shape:
                widest = max(widest, aval.size // marker * aval.dtype.itemsize)
            else:
                shared = max(shared, aval.size * aval.dtype.itemsize)
        work += _arithmetic(eqn) // marker
    return widest, shared, work


def _arithmetic(eqn: Any) -> int:
    outputs = sum(getattr(var.aval, "size", 0) for var in eqn.outvars)
    if eqn.primitive.name != "dot_general":
        return outputs
    (summed, _), _ = eqn.params["dimension_numbers"]
    return outputs * math.prod(eqn.invars[0].aval.shape[axis] for axis in summed)


def floor_power(n: int) -> int:
    """The largest power of two up to ``n``, and at least 1."""
    return 1 << max(n, 1).bit_length() - 1


def ceil_power(n: int) -> int:
    """The smallest power of two from ``n`` up."""
    return 1 << max(n - 1, 0).bit_length()
