"""A user's function as it is now, in a shape that compiled code can be keyed on.

``jax.jit`` takes a function for the same as long as it is the same object, whatever has become of
the values that it closes over. So each entry point traces the user's functions anew, and hands on
a `Traced` in the place of each: a pytree whose structure is the function's form, and whose leaves
are those values. New values then reach the old program, and only a new form compiles.
"""

import contextlib
import contextvars
import functools
import sys
import types
import weakref
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import jax

from sgm_jax._tracing._forms import Form
from sgm_jax._tracing._reads import reads
from sgm_jax._util._precision import full_precision
from sgm_jax._util._tree import PyTree

_meshless = contextvars.ContextVar("meshless", default=False)
_last_traces: weakref.WeakKeyDictionary[Any, tuple[Any, ...]] = weakref.WeakKeyDictionary()


class _Version(NamedTuple):
    """The function on arguments of one type."""

    signature: Hashable
    form: Form
    returns: Any  # The structure of its result.


@jax.tree_util.register_pytree_node_class
class Traced:
    """A function that can be called on arguments of the types that it was traced for."""

    def __init__(self, versions: tuple[_Version, ...], constants: Sequence[Any]) -> None:
        self.versions, self.constants = versions, constants

    def tree_flatten(self) -> tuple[Sequence[Any], tuple[_Version, ...]]:
        return self.constants, self.versions

    @classmethod
    def tree_unflatten(cls, versions: tuple[_Version, ...], constants: Sequence[Any]) -> "Traced":
        return cls(versions, constants)

    def __call__(self, *inputs: PyTree) -> PyTree:
        signature = _signature(inputs)
        for version, constants in zip(self.versions, self.constants, strict=True):
            if version.signature == signature:
                outputs = version.form.run(constants, jax.tree.leaves(inputs))
                return jax.tree.unflatten(version.returns, outputs)
        known = [version.signature for version in self.versions]
        raise AssertionError(f"A function traced for {known} was called with {signature}.")


def trace(fn: Any, *calls: tuple[PyTree, ...], through: Callable[..., Any] | None = None) -> Any:
    """``fn`` as it is now, for each of the ``calls``: tuples of arguments, or of their types.

    ``through(fn, *arguments)`` makes the call, if given. ``None`` and this package's own functions,
    which close over nothing, are returned as they are.
    """
    if fn is None or isinstance(fn, Traced) or _is_ours(fn):
        return fn
    if (objects := reads(fn)) is None:
        return _trace(fn, calls, through)
    leaves, structure = jax.tree.flatten(calls)
    context = (jax.config.values, jax.sharding.get_abstract_mesh(), _meshless.get())
    # The objects are kept with their ids, which therefore stay theirs.
    key = (list(map(id, objects)), through, structure, list(map(jax.typeof, leaves)), context)
    if (last := _last_traces.get(fn)) is not None and last[0] == key:
        return last[1]
    traced = _trace(fn, calls, through)
    if _is_plain(structure):
        _last_traces[fn] = key, traced, objects
    return traced


def _is_plain(structure: Any) -> bool:
    """Whether a pytree has no class of the user's, whose methods could read anything."""
    node = structure.node_data()
    plain = node is None or node[0] in (tuple, list, dict, type(None))
    return plain and all(map(_is_plain, structure.children()))


def _trace(fn: Any, calls: Sequence[tuple[PyTree, ...]], through: Any) -> Traced:
    versions, constants = [], []
    for signature, inputs in {_signature(inputs): inputs for inputs in calls}.items():
        traced, returns = to_jaxpr(fn if through is None else lambda *a: through(fn, *a), inputs)
        own: list[Any] = []
        with full_precision():
            versions.append(_Version(signature, Form(traced, own), returns))
        constants.append(own)
    return Traced(tuple(versions), constants)


def can_change(tree: PyTree) -> bool:
    """Whether a traced function in ``tree`` could give other results later."""
    parts = jax.tree.leaves(tree, is_leaf=lambda part: isinstance(part, Traced))
    return any(v.form.can_change for p in parts if isinstance(p, Traced) for v in p.versions)


def to_jaxpr(fn: Callable[..., Any], inputs: tuple[PyTree, ...]) -> tuple[Any, Any]:
    """A new trace of ``fn``, and the structure of its result."""
    leaves, structure = jax.tree.flatten(inputs)
    returns = []

    def flat(*leaves: Any) -> list[Any]:  # A new function, of which JAX has no trace in its cache.
        outputs, shape = jax.tree.flatten(fn(*jax.tree.unflatten(structure, leaves)))
        returns.append(shape)
        return outputs

    if _meshless.get():
        avals = map(jax.typeof, leaves)
        leaves = [jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in avals]
    with full_precision():
        return jax.make_jaxpr(flat)(*leaves), returns[0]


@contextlib.contextmanager
def for_any_mesh() -> Iterator[None]:
    """A block whose traces can run on each device of a mesh, whichever the caller has set."""
    token = _meshless.set(True)
    try:
        with jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):
            yield
    finally:
        _meshless.reset(token)


def _signature(inputs: PyTree) -> Hashable:
    leaves, structure = jax.tree.flatten(inputs)
    avals = (v if hasattr(v, "dtype") else jax.typeof(v) for v in leaves)
    canonical = functools.partial(jax.dtypes.canonicalize_dtype, allow_extended_dtype=True)
    return structure, tuple([(aval.shape, canonical(aval.dtype)) for aval in avals])


def _is_ours(fn: object) -> bool:
    if not isinstance(fn, types.FunctionType) or not str(fn.__module__).startswith("sgm_jax."):
        return False
    return getattr(sys.modules.get(fn.__module__), fn.__name__, None) is fn
