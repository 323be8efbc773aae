"""Compiled code, kept for the most recent forms of job, and run within the device's memory."""

import collections
import functools
import itertools
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import Any, TypeVar

import jax

from sgm_jax._engine import _cores, _xla
from sgm_jax._engine._plan import Layout, Plan, ceil_power, make_plan
from sgm_jax._engine._task import Task
from sgm_jax._inputs import _checks
from sgm_jax._util import _memory
from sgm_jax._util._precision import full_precision
from sgm_jax._util._tree import PyTree

Output = TypeVar("Output")

_MOST_FORMS = 64
_SHARE_OF_MEMORY = 0.8  # Of what is free. The rest is for the allocator, and for the caller.
_LIVE_ARRAYS = 16  # A first guess at the arrays that a step keeps alive. The compiler corrects it.

_forms: collections.OrderedDict[Hashable, dict[Hashable, Any]] = collections.OrderedDict()
_lock = threading.Lock()


class TooLargeError(MemoryError):
    """A program needs ``factor`` times the memory that it may have."""

    def __init__(self, factor: float) -> None:
        self.factor = factor


def platform_of(device: Any) -> str:
    """The kind of device to lay the program out for."""
    return device.platform


def free_bytes(device: Any) -> int:
    """The memory that one call can get. Each core of a CPU makes its own."""
    if device.platform == "cpu":
        return (_memory.device_bytes(device) or 2**34) // _cores.count()
    stats = device.memory_stats() or {}
    return stats.get("bytes_limit", 2**32) - stats.get("bytes_in_use", 0)


class Job:
    """A task, bound to the code that is kept for its *form*: its structure and its types.

    Making one traces and compiles nothing.

    Args:
        row: The types of what one trial is given.
        device: Where it runs.
        traced: The rows, to see whether the caller is tracing them.

    Attributes:
        leaves: The task's numbers, which compiled code takes as arguments.
        staged: Whether the job is under the caller's ``jit``, ``vmap`` or the like.
    """

    def __init__(self, task: Task, row: PyTree, device: Any, traced: PyTree = None) -> None:
        self.leaves, self._structure = jax.tree.flatten(task)
        self.task, self.row, self.device, self.platform = task, row, device, platform_of(device)
        self.staged = _xla.is_staging() or _checks.is_traced((self.leaves, traced))
        self._types = tuple(map(jax.typeof, self.leaves))
        own, own_structure = jax.tree.flatten(row)
        form = (self._structure, self._types, own_structure, *own)
        key = (form, self.platform, self.staged, _xla.settings())
        with _lock:
            self._code = _forms[key] = _forms.pop(key, {})
            if len(_forms) > _MOST_FORMS:
                _forms.popitem(last=False)

    def kept(self, name: Hashable, make: Callable[[], Output]) -> Output:
        """``make()``, once for this form. It is dropped with the form, and must hold no leaves."""
        if name not in self._code:
            self._code.setdefault(name, make())  # Another thread may have been sooner.
        return self._code[name]

    @property
    def types(self) -> Task:
        """The task with the type of each leaf in its place."""
        shapes = [
            jax.ShapeDtypeStruct(t.shape, t.dtype, weak_type=t.weak_type) for t in self._types
        ]
        return jax.tree.unflatten(self._structure, shapes)

    @property
    def plan(self) -> Plan:
        def make() -> Plan:
            with full_precision():
                return make_plan(self.types, self.row, self.platform, self.threaded)

        return self.kept("plan", make)

    @property
    def threaded(self) -> bool:
        """Whether this is our own program on a CPU, which is open to host threads."""
        return self.platform == "cpu" and not self.staged

    def jitted(self, fn: Callable[..., Any], *static: Hashable) -> Any:
        """``fn(*static, task, *inputs)``, as a function of ``(leaves, *inputs)``."""
        structure = self._structure

        def call(leaves: list[Any], *inputs: Any) -> Any:
            with full_precision():
                return fn(*static, jax.tree.unflatten(structure, leaves), *inputs)

        call.__name__ = fn.__name__
        options = _xla.cpu_options() if self.threaded else None
        return self.kept((fn, *static), lambda: jax.jit(call, compiler_options=options))

    def compiled(self, fn: Callable[..., Any], static: tuple, *inputs: Any) -> Callable[..., Any]:
        """As `jitted`, but a function of ``inputs`` alone that any thread may call.

        Raises:
            TooLargeError: If the device has too little memory for it.
        """
        jitted = self.jitted(fn, *static)
        if self.staged:
            return functools.partial(jitted, self.leaves)
        placed = (getattr(v, "sharding", None) for v in (*self.leaves, *jax.tree.leaves(inputs)))
        key = (jitted, jax.tree.structure(inputs), self.device, *placed)
        program = self.kept(key, lambda: jitted.lower(self.leaves, *inputs).compile())
        needed = self.kept((key, "bytes"), lambda: _xla.bytes_needed(program))
        if needed > _memory.SMALL and needed > (room := self.room()):
            raise TooLargeError(needed / max(room, 1))
        x64 = jax.enable_x64.value

        def call(*inputs: Any) -> Any:
            with jax.enable_x64(x64):  # Each thread has its own setting.
                return program(self.leaves, *inputs)

        return call

    def room(self) -> int:
        """The bytes that one call may take."""
        return int(_SHARE_OF_MEMORY * free_bytes(self.device))

    def layout(self, trials: int) -> Layout:
        """The plan's layout. On an accelerator, no wider than ``trials`` and memory call for."""
        layout = self.plan.layout
        if self.platform == "cpu":
            return layout
        fitting = max(self.room() // (_LIVE_ARRAYS * self.plan.widest), 1)
        return layout.smaller(ceil_power(-(-layout.size // min(fitting, ceil_power(trials)))))

    def in_parts(
        self,
        span: range,
        layout: Layout,
        prepare: Callable[[Layout], Callable[[range], Output]],
        cut: Callable[[range, Layout], Iterator[range]],
        threaded: bool,
    ) -> Iterator[tuple[range, Output]]:
        """Run ``span`` part by part, in order. If memory runs out, go on with a smaller layout."""
        while span:
            try:
                parts, again = itertools.tee(cut(span, layout))
                outputs = (_cores.imap if threaded else map)(prepare(layout), parts)
                for part, output in zip(again, outputs, strict=True):
                    span = range(part.stop, span.stop)
                    yield part, output
            except (MemoryError, jax.errors.JaxRuntimeError) as error:
                if not (isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error)):
                    raise
                if layout.size == 1:
                    raise self.too_large() from error
                layout = layout.smaller(ceil_power(int(getattr(error, "factor", 1)) + 1))

    def too_large(self) -> MemoryError:
        return MemoryError(
            f"One trial does not fit in the {self.room() / 1e9:,.2f} GB that {self.device} can "
            f"spare: its largest array alone takes {self.plan.widest / 1e9:,.2f} GB. Use a smaller "
            "problem, float32, a thinner history, or a device with more memory."
        )
