"""A user's function as it is now, in a shape that compiled code can be keyed on.

``jax.jit`` takes a function for the same as long as it is the same object, whatever has become of
the values that it closes over. So each entry point traces the user's functions anew, and hands on
a `Traced` in the place of each: a pytree whose structure is the function's form, and whose leaves
are those values. New values then reach the old program, and only a new form compiles. A function
that the user has jitted is traced only when JAX would trace it.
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

from sgm_jax._inputs._checks import is_traced
from sgm_jax._tracing._forms import Form
from sgm_jax._util._modes import as_user
from sgm_jax._util._precision import full_precision
from sgm_jax._util._tree import PyTree

_meshless = contextvars.ContextVar("meshless", default=False)
_JITTED = type(jax.jit(lambda: None))
# For each jitted function, its last trace on each type of arguments.
_jitted: weakref.WeakKeyDictionary[Any, dict[Any, Any]] = weakref.WeakKeyDictionary()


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
    if fn is None or isinstance(fn, Traced) or is_own_function(fn):
        return fn
    distinct = {_signature(inputs): inputs for inputs in calls}
    versions = [_version(fn, inputs, signature, through) for signature, inputs in distinct.items()]
    return Traced(tuple(version for version, _ in versions), [own for _, own in versions])


def _version(
    fn: Any, inputs: tuple[PyTree, ...], signature: Hashable, through: Any
) -> tuple[_Version, list[Any]]:
    """One version of ``fn``, and its constants."""
    kept = _kept_by_jit(fn, inputs)
    last = None if kept is None else _jitted.get(fn, {}).get((signature, through))
    if last is not None and last[0] is kept:
        return last[1]
    traced, returns = to_jaxpr(fn if through is None else lambda *a: through(fn, *a), inputs)
    constants: list[Any] = []
    with full_precision():
        version = _Version(signature, Form(traced, constants), returns)
    if kept is not None and not is_traced(constants):
        _jitted.setdefault(fn, {})[signature, through] = kept, (version, constants)
    return version, constants


def _kept_by_jit(fn: Any, inputs: tuple[PyTree, ...]) -> Any:
    """The jaxpr in JAX's cache, if ``fn`` is jitted. While that is the same, so is our trace."""
    if not isinstance(fn, _JITTED) or jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return None
    try:
        with as_user(fn):
            return fn.trace(*_for_tracing(inputs)).jaxpr
    except Exception:  # The full trace raises it again, with our explanation.
        return None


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

    with full_precision():
        return jax.make_jaxpr(flat)(*_for_tracing(leaves)), returns[0]


def _for_tracing(inputs: PyTree) -> PyTree:
    if not _meshless.get():
        return inputs
    avals = jax.tree.map(jax.typeof, inputs)
    return jax.tree.map(
        lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type), avals
    )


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


def is_own_function(fn: object) -> bool:
    """Whether ``fn`` is at the top of one of our modules, and so closes over nothing."""
    if not isinstance(fn, types.FunctionType) or not str(fn.__module__).startswith("sgm_jax."):
        return False
    return getattr(sys.modules.get(fn.__module__), fn.__name__, None) is fn
