"""Proves of a simple function that it would trace as it did before.

A trace takes a millisecond, which is much for a small batch. Most objectives read nothing but
their arguments, JAX's functions and a few constants. If the bytecode shows that, and each name
still holds the same immutable object, the last trace stands. In any doubt there is no proof.
"""

import builtins
import dis
import functools
import sys
import types
from typing import Any

import jax
import numpy as np

_IMMUTABLE = (
    type(None),
    bool,
    int,
    float,
    complex,
    str,
    np.float32,
    np.float64,
    np.int64,
)
_BUILTINS = "abs dict enumerate float int len list map max min pow range sum tuple zip"
_PURE = [getattr(builtins, name) for name in _BUILTINS.split()]
_READS_FILES = ("load", "fromfile")
_MOST_READS = 200  # Which also ends a recursion.


def reads(fn: Any) -> list[Any] | None:
    """Every object that ``fn`` can reach but its arguments, or ``None`` if one may be mutable."""
    found: list[Any] = []
    return found if type(fn) is types.FunctionType and _add_function(fn, found) else None


def _add_function(fn: types.FunctionType, found: list[Any]) -> bool:
    paths = _global_paths(fn.__code__)
    if paths is None or vars(fn) or fn.__kwdefaults__:
        return False
    found.append(fn.__code__)
    try:
        values = [cell.cell_contents for cell in fn.__closure__ or ()]
        values += [_follow(fn, path) for path in paths]
    except (AttributeError, ValueError):  # A name that is not bound yet.
        return False
    return all(_add(value, found) for value in (fn.__defaults__, *values))


def _follow(fn: types.FunctionType, path: tuple[str, ...]) -> Any:
    """What a dotted name refers to, as far as it leads through modules."""
    name, *attributes = path
    value = fn.__globals__[name] if name in fn.__globals__ else getattr(builtins, name)
    for attribute in attributes:
        if type(value) is not types.ModuleType:
            break
        value = getattr(value, attribute)
    return value


def _add(value: Any, found: list[Any]) -> bool:
    if len(found) > _MOST_READS:
        return False
    if type(value) in _IMMUTABLE or _is_library_function(value):
        found.append(value)
        return True
    if type(value) is types.FunctionType:
        return _add_function(value, found)
    found.append(value)
    if type(value) is tuple:
        return all(_add(part, found) for part in value)
    return isinstance(value, jax.Array) and not isinstance(value, jax.core.Tracer)


def _is_library_function(value: Any) -> bool:
    if not callable(value):
        return False
    module, name = str(getattr(value, "__module__", "")), str(getattr(value, "__name__", ""))
    if module.partition(".")[0] in ("jax", "math"):
        # Not what a library has wrapped around the user's code, which goes by the same names.
        return name not in _READS_FILES and getattr(sys.modules.get(module), name, None) is value
    if type(value) is np.ufunc:
        return getattr(np, name, None) is value
    return any(value is pure for pure in _PURE)


@functools.lru_cache(maxsize=256)
def _global_paths(code: types.CodeType) -> frozenset[tuple[str, ...]] | None:
    """The dotted global names that ``code`` reads, unless it has some other way to the outside."""
    if any(name.startswith("__") for name in code.co_names):
        return None
    paths: list[tuple[str, ...]] = []
    in_path = False
    for instruction in dis.get_instructions(code):
        op, argument = instruction.opname, instruction.argval
        if op == "LOAD_GLOBAL":
            paths.append((argument,))
            in_path = True
        elif op in ("LOAD_ATTR", "LOAD_METHOD") and in_path and not instruction.is_jump_target:
            paths[-1] += (argument,)
        elif "GLOBAL" in op or "NAME" in op.split("_") or op == "LOAD_BUILD_CLASS":
            return None
        else:
            in_path = False
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            if (inner := _global_paths(constant)) is None:
                return None
            paths.extend(inner)
    return frozenset(paths)
