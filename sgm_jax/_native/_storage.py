"""Where arrays are kept: small ones in registers, and large ones in scratch memory."""

import collections
import dataclasses
import math
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from sgm_jax._native._ir import BOOL, I8, I64, Code, Reg, mangled, type_of

ALIGNMENT = 64  # Bytes: a cache line, and the widest vector.


@dataclasses.dataclass(frozen=True)
class Ramp:
    """The ``width`` indices from ``first`` on, ``stride`` apart."""

    code: Code
    first: Reg | int
    stride: int
    width: int

    def __add__(self, other: "Index") -> "Index":
        if isinstance(other, Ramp):
            return Ramp(self.code, self.first + other.first, self.stride + other.stride, self.width)
        if isinstance(other, Reg) and other.width > 1:
            return as_reg(self.code, self) + other
        return Ramp(self.code, self.first + other, self.stride, self.width)

    __radd__ = __add__

    def __mul__(self, factor: int) -> "Ramp":
        return Ramp(self.code, self.first * factor, self.stride * factor, self.width)


Index: TypeAlias = int | Reg | Ramp


def as_reg(code: Code, index: Index) -> Reg:
    if isinstance(index, Ramp):
        return code.numbers(range(index.width)) * index.stride + index.first
    return index if isinstance(index, Reg) else code.constant(index, I64)


def flat(index: Sequence[Index], shape: Sequence[int]) -> Index:
    """The place of ``index`` in row-major order."""
    place: Index = 0
    for i, length in zip(index, shape, strict=True):
        place = place * length + i
    return place


class Table:
    """A small array with a register for each entry, in row-major order."""

    def __init__(self, code: Code, regs: list[Reg]) -> None:
        self.code, self.regs = code, regs

    def load(self, place: Index) -> Reg:
        if isinstance(place, int):
            return self.regs[place]
        at, found = as_reg(self.code, place), self.regs[0]
        for number, reg in enumerate(self.regs[1:], 1):
            found = at.eq(number).where(reg, found)
        return found

    def store(self, place: Index, value: Reg, mask: Reg | None = None) -> None:
        assert mask is None
        if isinstance(place, int):
            self.regs[place] = value
        else:
            at = as_reg(self.code, place)
            self.regs = [at.eq(number).where(value, reg) for number, reg in enumerate(self.regs)]


@dataclasses.dataclass(eq=False)
class Buffer:
    """An array in memory, ``offset`` bytes from ``base``. An entry has ``width`` adjacent lanes.

    Attributes:
        protected: Whether the lanes that are not active hold results, which a write must keep.
    """

    code: Code
    base: str
    offset: int
    size: int
    dtype: np.dtype
    width: int
    protected: bool = False

    @property
    def held(self) -> np.dtype:
        return I8 if self.dtype == BOOL else self.dtype

    def load(self, place: Index) -> Reg:
        code, (pointer, width, adjacent) = self.code, self._locate(place)
        vector = type_of(self.held, width)
        if adjacent:
            text = f"load {vector}, {pointer}, align {self.held.itemsize}"
        else:
            every = code.constant(True, BOOL, width)
            callee = f"{vector} @llvm.masked.gather.{self._mangled(width)}"
            code.declare(callee, pointer.rpartition(" ")[0], "i32", every.type, vector)
            text = f"call {callee}({pointer}, i32 1, {every}, {vector} undef)"
        return code.load(text, self.held, width).to(self.dtype)

    def store(self, place: Index, value: Reg, mask: Reg | None = None) -> None:
        """Write the lanes of ``mask``, or all."""
        if mask is not None and not mask.const:
            value = mask.where(value, self.load(place))
        code, (pointer, width, adjacent) = self.code, self._locate(place)
        value = value.to(self.held).spread(width)
        if adjacent:
            code.do(f"store {value}, {pointer}, align {self.held.itemsize}")
        else:
            every = code.constant(True, BOOL, width)
            callee = f"void @llvm.masked.scatter.{self._mangled(width)}"
            code.declare(callee, value.type, pointer.rpartition(" ")[0], "i32", every.type)
            code.do(f"call {callee}({value}, {pointer}, i32 1, {every})")

    def skipping(self, entries: Reg) -> "Buffer":
        """The memory that begins so many entries later."""
        offset = entries * (self.width * self.dtype.itemsize)
        base = self.code.named(f"getelementptr i8, i8* {self.base}, {offset}")
        return dataclasses.replace(self, base=base)

    def numbers(self) -> "Buffer":
        """The same memory, with each lane of each entry as an entry of its own."""
        return dataclasses.replace(self, size=self.size * self.width, width=1)

    def _locate(self, place: Index) -> tuple[str, int, bool]:
        """A typed pointer, the lanes at it, and whether they are adjacent. If not, each has one."""
        code, scalar, width = self.code, type_of(self.held), self.width
        if isinstance(place, Ramp) and place.stride == 1:
            width, place = place.width, place.first
        at = as_reg(code, place) * self.width
        if at.width > 1 and self.width > 1:
            at += code.numbers(range(self.width))
        start = code.named(f"getelementptr i8, i8* {self.base}, i64 {self.offset}")
        start = code.named(f"bitcast i8* {start} to {scalar}*")
        pointer = code.named(f"getelementptr {scalar}, {scalar}* {start}, {at}")
        if at.width > 1:
            return f"<{at.width} x {scalar}*> {pointer}", at.width, False
        vector = type_of(self.held, width)
        if width > 1:
            pointer = code.named(f"bitcast {scalar}* {pointer} to {vector}*")
        return f"{vector}* {pointer}", width, True

    def _mangled(self, width: int) -> str:
        return f"{mangled(self.held, width)}.v{width}p0{mangled(self.held, 1)}"


class Scratch:
    """Hands out the memory at ``base``. What is given back is used again, while it is cached."""

    def __init__(self, code: Code, base: str) -> None:
        self.code, self.base, self.size = code, base, 0
        self._free: dict[int, list[int]] = collections.defaultdict(list)

    def take(self, size: int, dtype: np.dtype, width: int) -> Buffer:
        free = self._free[needed := aligned(size * dtype.itemsize * width)]
        offset = free.pop() if free else self.reserve(needed)
        return Buffer(self.code, self.base, offset, size, dtype, width)

    def give_back(self, buffer: Buffer) -> None:
        taken = aligned(buffer.size * buffer.dtype.itemsize * buffer.width)
        self._free[taken].append(buffer.offset)

    def reserve(self, size: int) -> int:
        """The offset of ``size`` bytes that are never given back."""
        offset, self.size = self.size, self.size + aligned(size)
        return offset


def aligned(size: int) -> int:
    return ALIGNMENT * math.ceil(size / ALIGNMENT)
