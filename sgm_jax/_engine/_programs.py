"""Compiled code, kept for the most recent forms of job, and run within the device's memory."""

import collections
import functools
import itertools
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax

from sgm_jax._engine import _cores, _xla
from sgm_jax._engine._plan import Layout, Plan, ceil_power, make_plan
from sgm_jax._inputs import _checks
from sgm_jax._util import _memory
from sgm_jax._util._precision import full_precision
from sgm_jax._util._tree import PyTree

Output = TypeVar("Output")

_MOST_FORMS = 64
_FEW_TRIALS, _BRIEF_WORK = 128, 2**30  # Such a call takes a tenth of a second at most.
_SHARE_OF_MEMORY = 0.8  # Of what is free. The rest is for the allocator, and for the caller.
_LIVE_ARRAYS = 16  # A first guess at the arrays that a step keeps alive. The compiler corrects it.

_forms: collections.OrderedDict[Hashable, "_Form"] = collections.OrderedDict()
_lock = threading.Lock()


class _Form(NamedTuple):
    plan: Plan
    code: dict[Hashable, Any]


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
    """A trial, with other data that all trials share, bound to the code for its form.

    Args:
        shared: A tuple that begins with the `Trial`.
        args: The types of the data that each trial has of its own.
        device: Where it runs.
        traced: Any other inputs, to see whether the caller is tracing them.
    """

    def __init__(self, shared: PyTree, args: PyTree, device: Any, traced: PyTree = None) -> None:
        self.leaves, self._structure = jax.tree.flatten(shared)
        self.device, platform = device, platform_of(device)
        self.staged = _xla.is_staging() or _checks.is_traced((self.leaves, traced))
        types = tuple(map(jax.typeof, self.leaves))
        own, own_structure = jax.tree.flatten(args)
        key = (self._structure, types, own_structure, *own, platform, self.staged, _xla.settings())
        with _lock:
            form = _forms.pop(key, None)
        if form is None:
            shapes = [jax.ShapeDtypeStruct(t.shape, t.dtype, weak_type=t.weak_type) for t in types]
            with full_precision():
                form = _Form(make_plan(self._unflatten(shapes)[0], args, platform), {})
        with _lock:
            _forms[key] = form
            if len(_forms) > _MOST_FORMS:
                _forms.popitem(last=False)
        self.plan, self._code = form

    @property
    def threaded(self) -> bool:
        """Whether this is our own program on a CPU, which is open to host threads."""
        return self.plan.platform == "cpu" and not self.staged

    def _unflatten(self, leaves: list[Any]) -> PyTree:
        return jax.tree.unflatten(self._structure, leaves)

    def jitted(self, fn: Callable[..., Any], *static: Hashable) -> Any:
        """``fn(plan, *static, *shared, *inputs)``, as a function of ``(leaves, *inputs)``."""
        key, plan, structure = (fn, *static), self.plan, self._structure
        if key not in self._code:

            def call(leaves: list[Any], *inputs: Any) -> Any:
                with full_precision():
                    return fn(plan, *static, *jax.tree.unflatten(structure, leaves), *inputs)

            call.__name__ = fn.__name__
            size = max((part.size for part in static if isinstance(part, Layout)), default=1)
            few = size == 1 or (size <= _FEW_TRIALS and size * plan.work <= _BRIEF_WORK)
            brief = few or _xla.in_a_hurry.get()
            options = _xla.cpu_options(size > 1, brief, plan.short_sums) if self.threaded else None
            self._code[key] = jax.jit(call, compiler_options=options)
        return self._code[key]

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
        if key not in self._code:
            program = jitted.lower(self.leaves, *inputs).compile()
            self._code[key] = program, _xla.bytes_needed(program)
        program, needed = self._code[key]
        if needed > 2**24 and needed > (room := self.room()):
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
        if self.plan.platform == "cpu":
            return layout.staggered()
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
