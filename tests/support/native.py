"""Runs kernels between guard pages, and compares many cases at once with JAX."""

import ctypes
import dataclasses
import math
import mmap
from collections.abc import Callable
from unittest import mock

import jax
import numpy as np
import pytest
from engines import quickly_jitted
from jax.extend.core import jaxpr_as_fun

from sgm_jax import _native
from sgm_jax._native import _kernel, _machine

ROWS = 37
FEATURES = {"haswell": "+avx,+avx2,+bmi,+bmi2,+fma,+lzcnt", "x86-64": ""}


def target(name):
    """This processor, or an older one whose code it can run."""
    host = _machine.host()
    if name == "host":
        return host
    if not host.is_x86 or not {*FEATURES[name].split(",")} <= {"", *host.features.split(",")}:
        pytest.skip(f"This processor cannot run code for {name}.")
    return host._replace(cpu=name, features=FEATURES[name])


class Guarded:
    """NumPy, but a new array is full of junk, and touches a page that cannot be read or written."""

    def __init__(self, at_end):
        self.at_end, self.protect = at_end, ctypes.CDLL(None).mprotect
        self.protect.argtypes = (ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int)

    def __getattr__(self, name):
        return getattr(np, name)

    def empty(self, shape, dtype):
        size, page = int(np.prod(shape)) * np.dtype(dtype).itemsize, mmap.PAGESIZE
        memory = np.frombuffer(mmap.mmap(-1, (math.ceil(size / page) + 2) * page), np.uint8)
        memory[page:-page] = 0xA5
        for guard in (memory[:page], memory[-page:]):
            assert self.protect(guard.ctypes.data, page, 0) == 0
        start = len(memory) - page - size if self.at_end else page
        return memory[start : start + size].view(dtype).reshape(shape)

    def copy(self, array):
        (copy := self.empty(array.shape, array.dtype))[...] = array
        copy.flags.writeable = False
        return copy


def run(jaxpr, inputs, mapped, by_entries=False, lanes=None, at_end=True):
    """The outputs of a kernel, which must also leave its inputs as they were."""
    program, guarded = _native.lower(jaxpr, mapped, by_entries), Guarded(at_end)
    program.constants[:] = map(guarded.copy, program.constants)
    kernel, copies = _native.Kernel(program, lanes), [guarded.copy(np.asarray(x)) for x in inputs]
    shared, own = ([x for x, m in zip(copies, mapped, strict=True) if m == v] for v in (0, 1))
    with mock.patch.object(_kernel, "np", guarded):
        outputs = kernel(shared, own)
    assert all(a.tobytes() == np.asarray(b).tobytes() for a, b in zip(copies, inputs, strict=True))
    return outputs


@dataclasses.dataclass
class Case:
    """A function of one row of each of its ``inputs``.

    Attributes:
        ulps: The difference to allow, in units of eps times the size of the result plus ``scale``.
        signed: Whether zeros must have the same sign.
        reference: A function of all rows, for where XLA's answer is not the right one.
    """

    function: Callable
    inputs: tuple
    ulps: float = 0
    scale: float = 0
    signed: bool = True
    reference: Callable | None = None

    def mismatch(self, found, expected):
        """A description of the first entry that differs, if any."""
        if (found.shape, found.dtype) != (expected.shape, expected.dtype):
            return f"{found.dtype}{found.shape} for {expected.dtype}{expected.shape}"
        if found.dtype.kind != "f":
            same = found.view(np.uint8) == expected if found.dtype == bool else found == expected
        else:
            info = np.finfo(found.dtype)
            with np.errstate(all="ignore"):
                # Whether an operation that only moves a subnormal number flushes it is left open.
                a, b = (np.where(abs(x) < info.tiny, 0 * x, x) for x in (found, expected))
                allowed = self.ulps * (info.eps * (abs(b) + self.scale) + info.tiny)
                same = (a == b) | (a != a) & (b != b) | np.isfinite(b) & (abs(a - b) <= allowed)
            if self.signed:
                same &= (found != 0) | (expected != 0) | (np.signbit(a) == np.signbit(b))
        if same.all():
            return None
        at = tuple(np.argwhere(~same)[0].tolist())
        return f"{found[at]} for {expected[at]} at {at}, and {np.sum(~same) - 1} more"


def case(function, *inputs, **options):
    return Case(function, inputs, **options)


class Batch:
    """Cases as one program, since compiling takes most of the time."""

    def __init__(self, cases):
        self.cases, self.owners = cases, []
        self.inputs = [x for own in cases.values() for x in own.inputs]
        self.places = [i for own in cases.values() for i in range(len(own.inputs))]

        def function(*rows):
            rows, outputs = iter(rows), []
            for name, own in cases.items():
                results = jax.tree.leaves(own.function(*(next(rows) for _ in own.inputs)))
                self.owners += [name] * len(results)
                outputs += results
            return outputs

        self.jaxpr = jax.make_jaxpr(function)(*(x[0] for x in self.inputs))
        self.reference = quickly_jitted(jax.vmap(jaxpr_as_fun(self.jaxpr)))

    def mismatches(self, shares, **how):
        """``shares`` tells from its place in a case whether all rows get the same input."""
        mapped = [not shares(place) for place in self.places]
        inputs = [x if own else x[1] for x, own in zip(self.inputs, mapped, strict=True)]
        rows = [np.broadcast_to(x, y.shape) for x, y in zip(inputs, self.inputs, strict=True)]
        outputs, remaining = run(self.jaxpr, inputs, mapped, **how), iter(rows)
        arguments = {
            name: [next(remaining) for _ in own.inputs] for name, own in self.cases.items()
        }
        found = []
        for name, a, b in zip(self.owners, outputs, self.reference(*rows), strict=True):
            own = self.cases[name]
            with np.errstate(all="ignore"):
                b = np.asarray(own.reference(*arguments[name]), b.dtype) if own.reference else b
            if (text := own.mismatch(a, np.asarray(b))) is not None:
                found.append(f"{name}: {text}")
        return found
