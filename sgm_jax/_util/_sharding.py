"""Running code that knows nothing of meshes on arrays whose sharding is part of their type."""

from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import NamedSharding, PartitionSpec

from sgm_jax._util._tree import PyTree


def sharded_as(like: PyTree, fn: Callable[..., Any], *args: Any) -> Any:
    """``fn(*args)``, with its results sharded as the arrays in ``like``. A number is replicated.

    On an explicit mesh, a reshape or a loop must say how its result is sharded. A set's code does
    not, so the compiler chooses for it.
    """
    arrays = [leaf for leaf in jax.tree.leaves(args) if isinstance(leaf, jax.Array)]
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in arrays)
    mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    if mesh is None:
        return fn(*args)

    def sharding(leaf: Any) -> NamedSharding:
        spec = jax.typeof(leaf).sharding.spec if isinstance(leaf, jax.Array) else PartitionSpec()
        return NamedSharding(mesh, spec)

    with jax.sharding.use_abstract_mesh(mesh):
        return jax.sharding.auto_axes(fn, out_sharding=jax.tree.map(sharding, like))(*args)
