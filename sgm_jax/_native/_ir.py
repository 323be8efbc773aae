"""Writes one function of LLVM IR as text, from Python's operators on registers.

The text has typed pointers and no ``splat`` constants, so that LLVM 15 and all later ones read it.
No instruction carries a fast-math flag: LLVM may not change how anything rounds.
"""

import contextlib
import functools
import itertools
import struct
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import numpy as np

BOOL, I8, I32, I64 = map(np.dtype, ("bool", "int8", "int32", "int64"))
U32, U64, F32, F64 = map(np.dtype, ("uint32", "uint64", "float32", "float64"))

_OPCODES = {  # For floats, signed integers, and unsigned ones.
    "add": ("fadd", "add", "add"),
    "sub": ("fsub", "sub", "sub"),
    "mul": ("fmul", "mul", "mul"),
    "div": ("fdiv", "sdiv", "udiv"),
    "rem": ("frem", "srem", "urem"),
    "and": ("", "and", "and"),
    "or": ("", "or", "or"),
    "xor": ("", "xor", "xor"),
    "shl": ("", "shl", "shl"),
    "shr": ("", "ashr", "lshr"),
    "lt": ("fcmp olt", "icmp slt", "icmp ult"),
    "le": ("fcmp ole", "icmp sle", "icmp ule"),
    "gt": ("fcmp ogt", "icmp sgt", "icmp ugt"),
    "ge": ("fcmp oge", "icmp sge", "icmp uge"),
    "eq": ("fcmp oeq", "icmp eq", "icmp eq"),
    "ne": ("fcmp une", "icmp ne", "icmp ne"),
}
_KINDS = {"f": 0, "i": 1, "u": 2, "b": 2}
_RARELY = '!{!"branch_weights", i32 1, i32 100}'


@functools.cache
def type_of(dtype: np.dtype, width: int = 1) -> str:
    """LLVM's name for ``width`` numbers of ``dtype``."""
    if dtype.kind == "f":
        name = "double" if dtype == F64 else "float"
    else:
        name = "i1" if dtype == BOOL else f"i{8 * dtype.itemsize}"
    return name if width == 1 else f"<{width} x {name}>"


def mangled(dtype: np.dtype, width: int) -> str:
    """A type as it appears in the name of an intrinsic."""
    bits = 1 if dtype == BOOL else 8 * dtype.itemsize
    return f"{f'v{width}' if width > 1 else ''}{'f' if dtype.kind == 'f' else 'i'}{bits}"


def _operator(name: str, reflected: bool = False) -> Callable[["Reg", Any], "Reg"]:
    def method(self: "Reg", other: Any) -> "Reg":
        if type(other) is not Reg:
            if not isinstance(other, int | float):
                return NotImplemented
            other = self.code.constant(other, self.dtype)
        return self.code.binary(name, *((other, self) if reflected else (self, other)))

    return method


class Reg:
    """A scalar, or a vector of ``width`` numbers. ``const`` is its value, if that is known."""

    __slots__ = ("choice", "code", "const", "dtype", "name", "type", "width")

    def __init__(
        self, code: "Code", name: str, dtype: np.dtype, width: int = 1, const: Any = None
    ) -> None:
        self.code, self.name, self.dtype, self.width, self.const = code, name, dtype, width, const
        self.type = type_of(dtype, width)
        self.choice: tuple[Reg, Reg, Reg] | None = None  # The operands, if `where` made it.

    def __str__(self) -> str:
        return f"{self.type} {self.name}"

    __add__, __radd__ = _operator("add"), _operator("add")
    __sub__, __rsub__ = _operator("sub"), _operator("sub", True)
    __mul__, __rmul__ = _operator("mul"), _operator("mul")
    __truediv__, __rtruediv__ = _operator("div"), _operator("div", True)
    __mod__, __lshift__, __rshift__ = _operator("rem"), _operator("shl"), _operator("shr")
    __and__, __or__, __xor__ = _operator("and"), _operator("or"), _operator("xor")
    __lt__, __le__ = _operator("lt"), _operator("le")
    __gt__, __ge__ = _operator("gt"), _operator("ge")
    eq, ne = _operator("eq"), _operator("ne")  # `==` compares registers, which are keys.

    def __invert__(self) -> "Reg":
        return self ^ -1

    def __neg__(self) -> "Reg":
        if self.dtype.kind != "f":
            return 0 - self
        return self.code.pure(f"fneg {self}", self.dtype, self.width)

    def __abs__(self) -> "Reg":
        if self.dtype.kind == "f":
            return self.code.intrinsic("fabs", self)
        return (self < 0).where(-self, self)

    def where(self, then: Any, otherwise: Any) -> "Reg":
        """``then`` in the lanes where this holds. One of the two may be a Python number."""
        then, otherwise = self.code.alike(then, otherwise)
        if self.const is not None or then is otherwise:
            return then if self.const else otherwise
        if then.choice and then.choice[2] is otherwise and then.choice[0].width == self.width:
            return (self & then.choice[0]).where(then.choice[1], otherwise)
        width = max(self.width, then.width)
        text = f"select {self}, {then.spread(width)}, {otherwise.spread(width)}"
        chosen = self.code.pure(text, then.dtype, width)
        chosen.choice = self, then, otherwise
        return chosen

    def fma(self, factor: Any, term: Any) -> "Reg":
        """``self * factor + term``, rounded once where the processor can."""
        if self.dtype.kind != "f":
            return self * factor + term
        return self.code.intrinsic("fmuladd", self, factor, term)

    def spread(self, width: int) -> "Reg":
        """A scalar in each of ``width`` lanes. A vector stays as it is."""
        if self.width >= width:
            return self
        code, vector = self.code, type_of(self.dtype, width)
        if self.const is not None:
            return code.constant(self.const, self.dtype, width)
        one = code.pure(f"insertelement {vector} undef, {self}, i32 0", self.dtype, width)
        text = f"shufflevector {one}, {vector} undef, <{width} x i32> zeroinitializer"
        return code.pure(text, self.dtype, width)

    def pick(self, lanes: range) -> "Reg":
        """Some lanes of a vector."""
        if len(lanes) == 1:
            return self.code.pure(f"extractelement {self}, i32 {lanes[0]}", self.dtype, 1)
        text = f"shufflevector {self}, {self.type} undef, {self.code.numbers(lanes, I32)}"
        return self.code.pure(text, self.dtype, len(lanes))

    def any(self) -> "Reg":
        if self.width == 1:
            return self
        bits = self.code.named(f"bitcast {self} to i{self.width}")
        return self.code.pure(f"icmp ne i{self.width} {bits}, 0", BOOL, 1)

    def count(self) -> "Reg":
        """The number of lanes in which this holds."""
        ones, callee = self.to(I32), f"i32 @llvm.vector.reduce.add.{mangled(I32, self.width)}"
        self.code.declare(callee, ones.type)
        return self.code.pure(f"call {callee}({ones})", I32, 1).to(I64)

    def at_most(self, limit: "Reg | int") -> "Reg":
        return (self < limit).where(self, limit)

    def bits(self, dtype: np.dtype) -> "Reg":
        """The same bits, read as another type of the same size."""
        return self._cast("bitcast", dtype)

    def to(self, dtype: np.dtype) -> "Reg":
        """The same number in another type. As in XLA, floats saturate and NaN becomes 0."""
        old, new = self.dtype.kind, dtype.kind
        if dtype == self.dtype:
            return self
        if new == "b":
            return self.ne(0)
        if old == "f" and new != "f":
            name = f"fpto{'s' if new == 'i' else 'u'}i.sat.{mangled(dtype, self.width)}"
            return self.code.intrinsic(name, self, dtype=dtype)
        wider = old == "b" or dtype.itemsize > self.dtype.itemsize
        if old == "f":
            return self._cast("fpext" if wider else "fptrunc", dtype)
        if new == "f":
            return self._cast("sitofp" if old == "i" else "uitofp", dtype)
        return self._cast(("sext" if old == "i" else "zext") if wider else "trunc", dtype)

    def _cast(self, opcode: str, dtype: np.dtype) -> "Reg":
        if (target := type_of(dtype, self.width)) == self.type:
            return Reg(self.code, self.name, dtype, self.width)
        return self.code.pure(f"{opcode} {self} to {target}", dtype, self.width)


class Variable:
    """A register that can be set again. LLVM's SROA pass takes it off the stack."""

    def __init__(self, code: "Code", dtype: np.dtype, width: int) -> None:
        self.code, self.dtype, self.width, self.type = code, dtype, width, type_of(dtype, width)
        self.address = f"{self.type}* {code.on_stack(self.type)}"

    def get(self) -> Reg:
        name = self.code.emit(f"load {self.type}, {self.address}")
        return Reg(self.code, name, self.dtype, self.width)

    def set(self, value: Reg | int) -> None:
        value = value if isinstance(value, Reg) else self.code.constant(value, self.dtype)
        self.code.do(f"store {value.spread(self.width)}, {self.address}")


class Code:
    """The body of a function, as it grows.

    Attributes:
        active: The lanes whose results will be read. Others make no branch run.
        known: Results that can be used again here, since their code comes first on every path.
    """

    def __init__(self) -> None:
        self.known: dict[Hashable, Any] = {}
        self.declarations: dict[str, str] = {}
        self._stack: list[str] = []
        self._lines: list[str] = []
        self._constants: dict[Hashable, Reg] = {}
        self._numbers, self._label, self._writes = itertools.count(), "entry", 0
        self.active = self.constant(True, BOOL)

    def text(self, signature: str) -> str:
        body = ("entry:", *self._stack, *self._lines)
        return "\n".join((*self.declarations.values(), f"define {signature} {{", *body, "}"))

    def do(self, instruction: str) -> None:
        """An instruction with no result, which may write to memory."""
        self._writes += 1
        self._lines.append(instruction)

    def emit(self, instruction: str) -> str:
        """The name of the result of ``instruction``."""
        name = f"%v{next(self._numbers)}"
        self._lines.append(f"{name} = {instruction}")
        return name

    def named(self, instruction: str) -> str:
        """As `emit`, for an instruction that need not be repeated."""
        if (name := self.known.get(instruction)) is None:
            name = self.known[instruction] = self.emit(instruction)
        return name

    def pure(self, instruction: str, dtype: np.dtype, width: int) -> Reg:
        """As `named`, for a number."""
        if (reg := self.known.get(key := (instruction, dtype))) is None:
            reg = self.known[key] = Reg(self, self.emit(instruction), dtype, width)
        return reg

    def load(self, instruction: str, dtype: np.dtype, width: int) -> Reg:
        """As `pure`, until memory may have changed."""
        if (reg := self.known.get(key := (instruction, dtype, self._label, self._writes))) is None:
            reg = self.known[key] = Reg(self, self.emit(instruction), dtype, width)
        return reg

    def on_stack(self, type_: str) -> str:
        name = f"%s{next(self._numbers)}"
        self._stack.append(f"{name} = alloca {type_}")
        return name

    def variable(self, first: Reg, width: int = 1) -> Variable:
        variable = Variable(self, first.dtype, max(first.width, width))
        variable.set(first)
        return variable

    def constant(self, value: Any, dtype: np.dtype, width: int = 1) -> Reg:
        key = (value or str(value), dtype, width)  # The zeros of floats are equal, and differ.
        if (reg := self._constants.get(key)) is None:
            if dtype.kind == "f":
                with np.errstate(over="ignore"):
                    value = float(dtype.type(value))
                name = f"0x{struct.pack('>d', value).hex()}"
            else:
                value = bool(value) if dtype == BOOL else int(value)
                name = str(value).lower()
            if width > 1:
                name = f"<{', '.join([f'{type_of(dtype)} {name}'] * width)}>"
            reg = self._constants[key] = Reg(self, name, dtype, width, value)
        return reg

    def numbers(self, numbers: range, dtype: np.dtype = I64) -> Reg:
        """A constant vector."""
        entries = ", ".join(f"{type_of(dtype)} {number}" for number in numbers)
        return Reg(self, f"<{entries}>", dtype, len(numbers))

    def alike(self, *values: Any) -> list[Reg]:
        """Registers and Python numbers, as registers of one width."""
        regs = [value for value in values if type(value) is Reg]
        dtype, width = regs[0].dtype, max([reg.width for reg in regs])
        return [
            value.spread(width) if type(value) is Reg else self.constant(value, dtype, width)
            for value in values
        ]

    def binary(self, name: str, a: Reg, b: Reg) -> Reg:
        kind, width = _KINDS[a.dtype.kind], max(a.width, b.width)
        if kind and b.const is not None and b.const == {"add": 0, "mul": 1}.get(name):
            return a
        if name == "and" and a.dtype == BOOL and (a.const or b.const or a is b):
            return b if a.const else a
        opcode = _OPCODES[name][kind]
        text = f"{opcode} {a.spread(width)}, {b.spread(width).name}"
        return self.pure(text, BOOL if " " in opcode else a.dtype, width)

    def intrinsic(self, name: str, *operands: Any, dtype: np.dtype | None = None) -> Reg:
        """One of LLVM's functions, on operands of one type."""
        regs = self.alike(*operands)
        dtype, width = dtype or regs[0].dtype, regs[0].width
        callee = f"{type_of(dtype, width)} @llvm.{name}.{mangled(regs[0].dtype, width)}"
        self.declare(callee, *(reg.type for reg in regs))
        return self.pure(f"call {callee}({', '.join(map(str, regs))})", dtype, width)

    def declare(self, callee: str, *types: str) -> None:
        self.declarations[callee] = f"declare {callee}({', '.join(types)})"

    def call(self, address: int, returns: str, *operands: object) -> str:
        """Call the C function at ``address``. Each operand prints as its type and its name."""
        types = ", ".join(str(operand).split()[0] for operand in operands)
        callee = f"inttoptr (i64 {address} to {returns} ({types})*)"
        text = f"call {returns} {callee}({', '.join(map(str, operands))})"
        if returns != "void":
            return self.emit(text)
        self.do(text)
        return ""

    def label(self) -> str:
        return f"b{next(self._numbers)}"

    def begin(self, label: str, jump: str = "") -> None:
        """End this basic block with ``jump``, or by going on to ``label``, and begin that one."""
        self._lines += [jump or f"br label %{label}", f"{label}:"]
        self._label = label

    @contextlib.contextmanager
    def scope(self) -> Iterator[None]:
        """A block whose results, and whose `active` lanes, are forgotten after it."""
        count, active = len(self.known), self.active
        yield
        self.active = active
        for _ in range(len(self.known) - count):
            self.known.popitem()

    @contextlib.contextmanager
    def when(self, condition: Reg, rarely: bool = False) -> Iterator[None]:
        """A block that runs if a scalar ``condition`` holds."""
        inside, after = self.label(), self.label()
        weights = f", !prof {_RARELY}" if rarely else ""
        self.begin(inside, f"br {condition}, label %{inside}, label %{after}{weights}")
        with self.scope():
            yield
        self.begin(after)

    @contextlib.contextmanager
    def repeat(self) -> Iterator[Callable[[Reg], None]]:
        """A loop, and a function that leaves it unless a scalar condition holds."""
        top, after = self.label(), self.label()

        def go_on_if(condition: Reg) -> None:
            rest = self.label()
            self.begin(rest, f"br {condition}, label %{rest}, label %{after}")

        self.begin(top)
        with self.scope():
            yield go_on_if
        self.begin(after, f"br label %{top}")

    @contextlib.contextmanager
    def counted(self, start: Reg | int, stop: Reg | int, step: int = 1) -> Iterator[Reg]:
        """A loop over a range that is not empty."""
        first = start if isinstance(start, Reg) else self.constant(start, I64)
        before, top, after = self._label, self.label(), self.label()
        self.begin(top)
        line, counter = len(self._lines), Reg(self, self.emit("phi i64"), I64)
        with self.scope():
            yield counter
            following = Reg(self, self.emit(f"add nsw {counter}, {step}"), I64)
            jump = f"br {following < stop}, label %{top}, label %{after}"
        self._lines[line] += f" [{first.name}, %{before}], [{following.name}, %{self._label}]"
        self.begin(after, jump)
