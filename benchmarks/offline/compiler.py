"""Compiles for an A100 that is not there, and finds how often each loop and branch would run.

The program cannot be executed, but the same one can be on the CPU. So each loop and branch gets a
label, which the optimized HLO keeps, and a run on the CPU counts the visits to each.
"""

import collections
import functools
import itertools
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
from jax.experimental import topologies

from offline import thunks
from sgm_jax._tracing import _jaxprs
from sgm_jax._tracing._graph import Graph

# NVIDIA's published figures for an A100 SXM with 80 GB, under the names that XLA gives them.
MEMORY = 80 * 2**30
_A100 = f"""
platform_name: "CUDA"
device_description_str: "NVIDIA A100-SXM4-80GB"
runtime_version {{ major: 13 }}
dnn_version_info {{ major: 9 minor: 12 }}
gpu_device_info {{
  cuda_compute_capability {{ major: 8 }}
  driver_version: "13.0.0"
  runtime_version: "13.0.0"
  core_count: 108
  fpus_per_core: 64
  clock_rate_ghz: 1.41
  device_memory_size: {MEMORY}
  memory_bandwidth: {2039 * 10**9}
  l2_cache_size: {40 * 2**20}
  threads_per_warp: 32
  threads_per_block_limit: 1024
  threads_per_core_limit: 2048
  registers_per_block_limit: {2**16}
  registers_per_core_limit: {2**16}
  shared_memory_per_block: {48 * 2**10}
  shared_memory_per_block_optin: {163 * 2**10}
  shared_memory_per_core: {164 * 2**10}
  block_dim_limit_x: {2**31 - 1}
  block_dim_limit_y: {2**16 - 1}
  block_dim_limit_z: {2**16 - 1}
}}
"""
Visits = collections.Counter[tuple[str, int]]  # By the label, and the number of the branch.


@functools.cache
def a100() -> jax.NamedSharding:
    """Raises a ``RuntimeError`` without the ``cuda-compiler`` extra."""
    described = topologies.get_topology_desc(platform="cuda", target_config=_A100, topology="1x1x1")
    return jax.NamedSharding(jax.sharding.Mesh(described.devices, ("gpu",)), jax.P())


def compiled(fn: Callable[..., Any], *args: Any) -> tuple[str, set[str]]:
    """The optimized HLO, and the names of the loops and branches in it that the host runs."""

    def on_gpu(value: Any) -> jax.ShapeDtypeStruct:
        aval = jax.typeof(value)
        return jax.ShapeDtypeStruct(
            aval.shape, aval.dtype, sharding=a100(), weak_type=aval.weak_type
        )

    lowered = jax.jit(_labelled(fn, None)).lower(*jax.tree.map(on_gpu, args))
    with tempfile.TemporaryDirectory() as dump:
        return lowered.compile({"xla_dump_to": dump}).as_text(), thunks.on_host(Path(dump))


def visits(fn: Callable[..., Any], *args: Any) -> Visits:
    """How often ``fn(*args)`` runs the body of each loop, and each side of each branch."""
    seen: Visits = collections.Counter()
    jax.block_until_ready(jax.jit(_labelled(fn, seen))(*args))
    jax.effects_barrier()
    return seen


def _labelled(fn: Callable[..., Any], seen: Visits | None) -> Callable[..., Any]:
    numbers = itertools.count()

    def run(jaxpr: Any, *inputs: Any) -> list[Any]:
        return Graph.of(jaxpr).run(
            lambda n, known: apply(n.eqn, [known[i] for i in n.inputs]), inputs
        )

    def rebuilt(jaxpr: Any, place: tuple[str, int]) -> Any:
        def body(*inputs: Any) -> list[Any]:
            if seen is not None:
                jax.debug.callback(lambda: seen.update([place]))
            return run(jaxpr, *inputs)

        return jax.make_jaxpr(body)(*jaxpr.in_avals)

    def apply(eqn: Any, inputs: list[Any]) -> list[Any]:
        name, params = eqn.primitive.name, eqn.params
        if name not in ("cond", "scan", "while"):
            return _jaxprs.apply(eqn, inputs)
        if platforms := params.get("branches_platforms"):
            fits = [chosen is None or "cuda" in chosen for chosen in platforms]
            return run(params["branches"][fits.index(True)], *inputs[1:])
        label = f"flow{next(numbers)}"
        if name == "cond":
            sides = enumerate(params["branches"])
            changes = {"branches": tuple(rebuilt(side, (label, i)) for i, side in sides)}
        else:
            part = "jaxpr" if name == "scan" else "body_jaxpr"
            changes = {part: rebuilt(params[part], (label, 0))}
        with jax.named_scope(label):
            return _jaxprs.apply(eqn.replace(params=params | changes), inputs)

    return lambda *args: run(jax.make_jaxpr(fn)(*args), *jax.tree.leaves(args))
