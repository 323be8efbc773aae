"""What a kernel does around its arithmetic, as a C extension would.

It lets go of the GIL, and has the processor flush subnormal numbers to zero, as XLA does. After so
much work it takes the GIL back to call a Python function, which is when Ctrl-C is noticed. If that
function raises, the kernel returns at once, and ctypes passes the exception on.
"""

import ctypes

from sgm_jax._native._ir import I32, I64, Code, Reg, Variable
from sgm_jax._native._library import address_of

_WORK_BETWEEN_POLLS = 2**26  # Some tens of milliseconds.
_LEAST_WORK = 32  # That a pass of a loop is taken for.
_FLUSH_X86, _FLUSH_ARM = 0x8040, 1 << 24  # MXCSR's FTZ and DAZ; FPCR's FZ.


class Runtime:
    """The code that begins a kernel, whose argument ``%poll`` is a Python function."""

    def __init__(self, code: Code, x86: bool, lanes: int) -> None:
        self._code, self._x86, self._lanes, self._end = code, x86, lanes, code.label()
        self._slot = f"i32* {code.on_stack('i32')}"
        self._budget = code.variable(code.constant(_WORK_BETWEEN_POLLS, I64))
        self._thread = Variable(code, I64, 1)
        self._mode = self._get_mode()
        self._leave_python()

    def spend(self, work: int) -> None:
        code = self._code
        left = self._budget.get() - min(max(work, _LEAST_WORK) * self._lanes, 2**62)
        self._budget.set(left)
        with code.when(left < 0, rarely=True):
            self._enter_python()
            answer = Reg(code, self._python("PyObject_CallNoArgs", "i64", "i64 %poll"), I64)
            goes_on = code.label()
            code.begin(goes_on, f"br {answer.eq(0)}, label %{self._end}, label %{goes_on}")
            self._python("Py_DecRef", "void", answer)
            self._leave_python()
            self._budget.set(_WORK_BETWEEN_POLLS)

    def finish(self) -> None:
        self._enter_python()
        self._code.begin(self._end)
        self._code.do("ret void")

    def _python(self, name: str, returns: str, *operands: object) -> str:
        return self._code.call(address_of(getattr(ctypes.pythonapi, name)), returns, *operands)

    def _leave_python(self) -> None:
        self._thread.set(Reg(self._code, self._python("PyEval_SaveThread", "i64"), I64))
        self._set_mode(self._mode | (_FLUSH_X86 if self._x86 else _FLUSH_ARM))

    def _enter_python(self) -> None:
        self._set_mode(self._mode)
        self._python("PyEval_RestoreThread", "void", self._thread.get())

    def _get_mode(self) -> Reg:
        code = self._code
        if not self._x86:
            code.declare("i64 @llvm.aarch64.get.fpcr")
            return Reg(code, code.emit("call i64 @llvm.aarch64.get.fpcr()"), I64)
        self._on_slot("stmxcsr")
        return Reg(code, code.emit(f"load i32, {self._slot}"), I32)

    def _set_mode(self, mode: Reg) -> None:
        code = self._code
        if self._x86:
            code.do(f"store {mode}, {self._slot}")
            self._on_slot("ldmxcsr")
        else:
            code.declare("void @llvm.aarch64.set.fpcr", "i64")
            code.do(f"call void @llvm.aarch64.set.fpcr({mode})")

    def _on_slot(self, instruction: str) -> None:
        code, callee = self._code, f"void @llvm.x86.sse.{instruction}"
        code.declare(callee, "i8*")
        code.do(f"call {callee}(i8* {code.emit(f'bitcast {self._slot} to i8*')})")
