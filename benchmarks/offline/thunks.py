"""Finds the loops and branches that the host runs, in XLA's dump of a program's thunks.

A thunk is one item of the sequence that XLA's runtime executes. A loop or a branch within a command
buffer is left to the device. Any other must copy its test to the host, and wait for it.
"""

import re
from pathlib import Path

_THUNK = re.compile(r"^( *)(\d+): (k\w+)", re.MULTILINE)
_NAME = re.compile(r'profile_annotation: "(.*)"\s+thunk_id: (\d+)')


def on_host(dump: Path) -> set[str]:
    """The names of those loops and branches in the HLO. ``dump`` holds just this program."""
    # XLA writes the first only if it has made a command buffer.
    sequence = [*dump.glob("*after_thunk_passes.txt"), *dump.glob("*thunk_sequence.txt")][0]
    (metadata,) = dump.glob("*thunk_metadata.txt")
    names = {int(number): name for name, number in _NAME.findall(metadata.read_text())}
    found, buffer = set(), None  # The indentation of the command buffer that we are in.
    for indent, number, kind in _THUNK.findall(sequence.read_text()):
        if buffer is not None and len(indent) > buffer:
            continue
        buffer = len(indent) if kind == "kCommandBuffer" else None
        if kind in ("kConditional", "kWhile"):
            found.add(names[int(number)])
    return found
