"""Calls of the C library's and SciPy's scalar functions, one lane at a time."""

import ctypes
import functools
import sys
from collections.abc import Callable
from typing import Any

from sgm_jax._native._graph import Unsupported
from sgm_jax._native._ir import F64, Reg, type_of
from sgm_jax._native._storage import Buffer

_SIGNATURE = "double ({}int __pyx_skip_dispatch)"


def c_function(name: str) -> Callable[..., Reg]:
    """A function of ``math.h``."""
    return lambda *operands: _by_lanes(_in_c_library(name), operands)


def scipy_function(name: str) -> Callable[..., Reg]:
    """A function of ``scipy.special``."""
    return lambda *operands: _by_lanes(_in_scipy(name, len(operands)), operands, "i32 0")


def where_rare(condition: Reg, compute: Callable[[], Reg], otherwise: Reg) -> Reg:
    """``condition.where(compute(), otherwise)``, at no cost if no active lane needs it."""
    code = condition.code
    result = code.variable(otherwise, condition.width)
    with code.when((condition & code.active).any(), rarely=True):
        result.set(condition.where(compute(), otherwise))
    return result.get()


def _by_lanes(address: int, operands: tuple[Reg, ...], *more: str) -> Reg:
    code, width = operands[0].code, max(operand.width for operand in operands)
    if width == 1:
        name = code.call(address, "double", *(operand.to(F64) for operand in operands), *more)
        return Reg(code, name, F64).to(operands[0].dtype)
    vector = type_of(F64, width)
    slots = []
    for operand in operands:
        base = code.emit(f"bitcast {vector}* {code.on_stack(vector)} to i8*")
        slots.append(Buffer(code, base, 0, 1, F64, width))
        slots[-1].store(0, operand.to(F64))
    with code.counted(0, width) as lane:
        own = tuple(slot.numbers().load(lane) for slot in slots)
        slots[0].numbers().store(lane, _by_lanes(address, own, *more))
    return slots[0].load(0).to(operands[0].dtype)


@functools.cache
def _in_c_library(name: str) -> int:
    try:
        function = getattr(ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None), name)
    except (AttributeError, OSError) as error:
        raise Unsupported(f"the C library's {name} cannot be found") from error
    return address_of(function)


def address_of(function: Any) -> int:
    return ctypes.cast(function, ctypes.c_void_p).value or 0


@functools.cache
def _in_scipy(name: str, operands: int) -> int:
    """SciPy exports its functions to Cython, in capsules that are named by their signatures."""
    from scipy.special import cython_special

    wanted, api = _SIGNATURE.format("double, " * operands).encode(), ctypes.pythonapi
    kinds = (ctypes.py_object, ctypes.c_char_p)
    is_valid = ctypes.PYFUNCTYPE(ctypes.c_int, *kinds)(("PyCapsule_IsValid", api))
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, *kinds)(("PyCapsule_GetPointer", api))
    for key, capsule in vars(cython_special).get("__pyx_capi__", {}).items():
        if key.removeprefix("__pyx_fuse_").lstrip("0123456789_") == name and is_valid(
            capsule, wanted
        ):
            return pointer(capsule, wanted)
    raise Unsupported(f"SciPy's {name} cannot be found")
