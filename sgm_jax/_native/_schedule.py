"""Decides which arrays of a block are stored, and which operations share a loop.

An entrywise operation or a view has no loop of its own: it is computed within each loop that reads
it. If it is costly and several loops read it, the first one stores it. Reductions over the same
axes share a loop once their inputs are ready.
"""

import collections
import dataclasses
from collections.abc import Collection

from sgm_jax._native._entrywise import COSTLY
from sgm_jax._native._graph import SMALL, Block, Op, Var

_MOST_REPEATED = 3  # Cheap operations that are rather done again than stored.
_LONGEST_CHAIN = 40  # Of operations within one loop, since writing their code is recursive.
_MOST_MERGED, _LOOKAHEAD = 12, 96  # More in one loop would not fit in the registers.
_REARRANGES = ("view", "reshape")
_FREE = (*_REARRANGES, "iota", "empty", "bitcast")

# How a value is read: at the index of the reader's loop, at another one, or several times over.
_ALIGNED, _SKEWED, _REPEATED = range(3)


@dataclasses.dataclass
class Stage:
    """One loop over entries, or one other operation.

    Attributes:
        ops: The operations whose results are stored.
        small: The operations on small arrays that come just before.
        dying: The arrays that no later stage reads.
        spare: Those of them that an update or a loop may overwrite.
    """

    ops: list[Op]
    small: list[Op] = dataclasses.field(default_factory=list)
    dying: list[Var] = dataclasses.field(default_factory=list)
    spare: set[Var] = dataclasses.field(default_factory=set)


def schedule(block: Block, carries: Collection[Var], exported: bool) -> list[Stage]:
    """The stages of ``block``. The last has no ``ops``, and stands for the reading of its outputs.

    Those are written over the ``carries``, or if they are ``exported``, read by other blocks.
    """
    costs, readers, stored = _costs(block)
    reads = _choose_stored(block, costs, readers, stored, exported)
    if carries:
        _store_endangered(block, carries, stored)
    stages = [*map(Stage, _merged(block.ops, stored)), Stage([])]

    # Each stage has two bits: for the reads that come before it writes anything, and for the rest.
    places = {op: 2 * number for number, stage in enumerate(stages) for op in stage.ops}
    uses: dict[Var, int] = collections.defaultdict(int)
    for var in block.outputs:
        uses[var] = 2 << 2 * (len(stages) - 1)
    for op in reversed(block.ops):
        var, early = op.outputs[0], 0
        if op in places:
            when, early = 2 << places[op], _overwritten(op)
        else:
            when = uses[var]
            first = (when & -when).bit_length() - 1
            if var.size <= SMALL:
                stages[first // 2].small.append(op)
            elif when >> first > 1 and costs[var] > _MOST_REPEATED and reads[var] == _ALIGNED:
                stages[first // 2].ops.append(op)
                when = 1 << first
        for number, operand in enumerate(op.inputs):
            uses[operand] |= when >> 1 if number < early else when
    written = (
        (var, at) for at, stage in enumerate(stages) for op in stage.ops for var in op.outputs
    )
    for var, at in (*written, *((var, 0) for var in carries)):
        if var.size > SMALL:
            last, late = divmod(max(uses[var].bit_length() - 1, 2 * at), 2)
            stages[last].dying.append(var)
            if not late:
                stages[last].spare.add(var)
    for stage in stages:
        stage.small.reverse()
    return stages


def loop_shape(op: Op) -> tuple[int, ...] | None:
    """The shape that the loop of ``op`` runs over, if other operations can share it."""
    if op.name == "reduce":
        return op.inputs[0].shape
    var = op.outputs[0]
    return var.shape if var.size > SMALL and op.name not in ("update", "loop") else None


def _overwritten(op: Op) -> int:
    """How many of its first inputs ``op`` copies, unless it can work in their place."""
    return 1 + len(op.outputs) if op.name == "loop" else int(op.name == "update")


def _costs(block: Block) -> tuple[dict[Var, int], dict[Var, int], set[Op]]:
    """The arithmetic for an entry of each array, its readers, and what must be stored."""
    readers = collections.Counter([var for op in block.ops for var in set(op.inputs)])
    readers.update(block.outputs)
    costs: dict[Var, int] = {}
    passed_on: dict[Var, tuple[int, int]] = {}
    stored = set()
    for op in block.ops:
        var = op.outputs[0]
        if op.name == "loop":
            stored.add(op)
        elif var.size <= SMALL or op.name in ("reduce", "update"):
            if var.size > SMALL or (op.inputs and max([v.size for v in op.inputs]) > SMALL):
                stored.add(op)
        else:
            gathers = op.name == "view" and any(v.shape or v.varies for v in op.inputs[1:])
            cost = _MOST_REPEATED + 1 if gathers or op.name in COSTLY else int(op.name not in _FREE)
            below = [passed_on[v] for v in set(op.inputs) if v in passed_on]
            costs[var] = cost = cost + sum(own for own, _ in below)
            chain = 1 + max((own for _, own in below), default=0)
            if chain > _LONGEST_CHAIN:
                stored.add(op)
            else:
                passed_on[var] = (0 if readers[var] > 1 and cost > _MOST_REPEATED else cost, chain)
    return costs, readers, stored


def _choose_stored(
    block: Block, costs: dict[Var, int], readers: dict[Var, int], stored: set[Op], exported: bool
) -> dict[Var, int]:
    """Add to ``stored`` what would be computed too often. Returns how each value is read."""
    reads: dict[Var, int] = collections.defaultdict(int)
    reads.update(dict.fromkeys(block.outputs, _REPEATED if exported else _ALIGNED))
    for op in reversed(block.ops):
        var, way = op.outputs[0], _ALIGNED
        if var in costs and op not in stored:
            way = reads[var]
            limit = 0 if way == _REPEATED else _MOST_REPEATED
            if costs[var] > limit and (way == _REPEATED or (way and readers[var] > 1)):
                stored.add(op)
                way = _ALIGNED
        for number, operand in enumerate(op.inputs):
            if operand.size > SMALL:
                reads[operand] = max(reads[operand], way, _way(op, number))
                readers[operand] += op.name == "loop"  # Its body may read it more than once.
    return reads


def _way(op: Op, number: int) -> int:
    """How ``op`` reads the input with that number."""
    operand, result = op.inputs[number], op.outputs[0]
    if op.name == "loop":
        in_branch = op.param.trips == 1 and number >= _overwritten(op)
        return _SKEWED if in_branch else _REPEATED
    if op.name == "view":
        return _REPEATED if result.size > operand.size else _SKEWED
    if op.name == "reshape":  # Of memory it is free, and of anything else it takes divisions.
        return _REPEATED if max(operand.shape) < operand.size else _SKEWED
    return _SKEWED if op.name == "update" else _ALIGNED


def _store_endangered(block: Block, carries: Collection[Var], stored: set[Op]) -> None:
    """Store each output that reads a carry at another index, since that may be overwritten."""
    in_place = {var for var in carries if var.size > SMALL}
    endangered: set[Var] = set()
    for op in block.ops:
        var = op.outputs[0]
        if op.name in ("update", "loop"):
            in_place.update(var for var in op.outputs if var.size > SMALL)
        elif op not in stored and var.size > SMALL and not in_place.isdisjoint(op.inputs):
            in_place.add(var)
            if op.name in _REARRANGES or not endangered.isdisjoint(op.inputs):
                endangered.add(var)
    stored.update(var.op for var in block.outputs if var in endangered)


def _merged(ops: list[Op], stored: set[Op]) -> list[list[Op]]:
    """The ``stored`` operations in an order that they can run in, grouped by their loops."""
    # Sets of stored operations, as bits: those that a value needs, and those it needs complete.
    needs: dict[Var, tuple[int, int]] = {}
    pending: list[tuple[Op, int, int, int]] = []
    for op in ops:
        some = whole = 0
        for var in op.inputs:
            if (own := needs.get(var)) is not None:
                some, whole = some | own[0], whole | own[1]
        if op.name in _REARRANGES:
            whole = some
        if op in stored:
            pending.append((op, bit := 1 << len(pending), some, whole))
            some, whole = bit, bit if op.name == "reduce" else 0
        if some:
            needs.update(dict.fromkeys(op.outputs, (some, whole)))

    groups: list[list[Op]] = []
    done = 0
    while pending:
        window = pending[:_LOOKAHEAD]
        # What yields only small arrays goes first, so that more is ready for the next loop.
        first = next((p for p in window if not p[2] & ~done and _is_brief(p[0])), window[0])
        group, joined, axes = [first[0]], first[1], None
        if (shape := loop_shape(first[0])) is not None:
            group, joined = [], 0
            for op, bit, some, whole in window:
                ready = not (whole & ~done or some & ~(done | joined))
                if ready and loop_shape(op) == shape and len(group) < _MOST_MERGED:
                    own = op.param[1:] if op.name == "reduce" else axes
                    if axes is None or own == axes:
                        group.append(op)
                        joined, axes = joined | bit, own
        groups.append(group)
        done |= joined
        pending[:_LOOKAHEAD] = [p for p in window if not p[1] & done]
    return groups


def _is_brief(op: Op) -> bool:
    return op.name != "reduce" and all(var.size <= SMALL for var in op.outputs)
