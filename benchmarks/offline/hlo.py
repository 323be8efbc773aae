"""Counts kernels, bytes and waits for the host in optimized HLO.

Every instruction that computes or copies is a kernel, and its bytes are those of its operands and
results. Of the loops and branches that the host runs (see `thunks`), a branch waits once, taken or
not, and a loop whose length the compiler does not know waits at each test.
"""

import math
import re
from collections.abc import Container, Iterator, Mapping
from typing import NamedTuple

_FREE = frozenset(
    """
    add-dependency after-all bitcast constant get-tuple-element opt-barrier parameter tuple
    """.split()  # noqa: SIM905
)
_COMPUTATION = re.compile(r"^(ENTRY )?%(\S+) \(.*?\{\n(.*?)^\}", re.MULTILINE | re.DOTALL)
_INSTRUCTION = re.compile(r"\s*(?:ROOT )?%(\S+) = (.*?) ([a-z][\w-]*)\((.*?)\)(?:, (.*))?$")


class Instruction(NamedTuple):
    name: str
    bytes: int
    opcode: str
    operands: list[str]
    attributes: str

    def computations(self, *keys: str) -> list[str]:
        found = (re.search(rf"\b{key}=(\{{.*?\}}|\S+)", self.attributes) for key in keys)
        return [name for match in found if match for name in re.findall(r"%([\w.-]+)", match[1])]

    @property
    def label(self) -> str:
        return re.findall(r"flow\d+", re.findall(r'op_name="(.*?)"', self.attributes)[0])[-1]

    @property
    def trip_count(self) -> int | None:
        match = re.search(r'"known_trip_count":\{"n":"(\d+)"', self.attributes)
        return int(match[1]) if match else None


class Run(NamedTuple):
    """An instruction, and how many ``times`` one call of the program runs it."""

    instruction: Instruction
    times: float
    kernels: int
    bytes: int
    waits: int
    loops: tuple[float, ...]  # For each counted one around it, its passes in all.


class Counts(NamedTuple):
    kernels: float
    host_waits: float
    bytes: float


def _bytes(shape: str) -> int:
    arrays = re.findall(r"\b(?:pred|[a-z]+(\d+)\w*)\[([\d,]*)\]", shape)
    return sum(
        int(bits or 8) // 8 * math.prod(int(n) for n in dims.split(",") if n)
        for bits, dims in arrays
    )


def runs(
    text: str, visits: Mapping[tuple[str, int], int], on_host: Container[str]
) -> Iterator[Run]:
    """Each instruction outside a fusion. ``visits`` are those of `compiler.visits`."""
    found = _COMPUTATION.findall(text)
    bodies = {
        name: [
            Instruction(m[1], _bytes(m[2]), m[3], re.findall(r"%([\w.-]+)", m[4]), m[5] or "")
            for m in map(_INSTRUCTION.match, lines.splitlines())
            if m
        ]
        for _, name, lines in found
    }

    def walk(name: str, times: float, loops: tuple[float, ...]) -> Iterator[Run]:
        sizes = {each.name: each.bytes for each in bodies[name]}
        for each in bodies[name]:
            if each.opcode == "while":
                test, body = each.computations("condition", "body")
                if each.trip_count is not None:  # The host counts, and runs no test.
                    passes = times * each.trip_count
                    yield from walk(body, passes, (*loops, passes))
                else:
                    passes = visits.get((each.label, 0), 0)
                    yield Run(each, times + passes, 0, 0, int(each.name in on_host), loops)
                    yield from walk(test, times + passes, loops)
                    yield from walk(body, passes, loops)
            elif each.opcode == "conditional":
                yield Run(each, times, 0, 0, int(each.name in on_host), loops)
                sides = each.computations(
                    "branch_computations", "false_computation", "true_computation"
                )
                for i, side in enumerate(sides):
                    yield from walk(side, visits.get((each.label, i), 0), loops)
            elif each.opcode in ("call", "async-start"):
                yield from walk(*each.computations("to_apply", "calls"), times, loops)
            elif each.opcode not in _FREE and not each.opcode.endswith("-done"):
                moved = each.bytes + sum(sizes[operand] for operand in set(each.operands))
                yield Run(each, times, 1, moved, 0, loops)

    return walk(next(name for entry, name, _ in found if entry), 1, ())


def per_step(every: list[Run], trials: int, steps: float = math.inf) -> Counts:
    """All that counted loops run, for one step of the longest. With none, the whole call.

    Kernels are those of one pass. Bytes, which are for one of the ``trials``, and waits are shared
    out over the ``steps``, if the loop makes more passes than that. So a loop that calls the oracle
    once more than it steps pays for that call. Waits outside the loop count too.
    """
    inside = [run for run in every if run.loops] or every
    passes = max((run.loops[0] for run in every if run.loops), default=1)
    steps = min(steps, passes)
    return Counts(
        kernels=sum(run.times * run.kernels for run in inside) / passes,
        host_waits=sum(run.times * run.waits for run in every) / steps,
        bytes=sum(run.times * run.bytes for run in inside) / steps / trials,
    )
