"""Splits the body of a pool's loop, so that each part can run where it costs least."""

import dataclasses

from sgm_jax._native._entrywise import COSTLY
from sgm_jax._native._graph import SMALL, Block, Loop, Op, Var

# In cycles: the latency of a division or a root, of other arithmetic, and of a whole part.
_SLOW, _QUICK, _LONGEST = 18, 3, 45
_MOVES = ("view", "update", "neg")  # These take no instruction of their own.


def without_schedule(op: Op) -> tuple[Op, dict[Var, Var], Block]:
    """Take out of a loop its *schedule*: the small values that no row has any part in.

    Returns the rest of the loop, the first value of each of the schedule's carries, and a block
    whose outputs are their next values, and then the values that the rest reads.
    """
    loop, (go, *following) = op.param, op.param.body.outputs
    firsts = dict(zip(loop.carries, op.inputs[1:], strict=False))
    nexts = dict(zip(loop.carries, following, strict=True))
    own = [v for v in firsts if not v.varies and v.size <= SMALL and not firsts[v].depth]
    while True:
        known, ops = set(own), []
        for step in loop.body.ops:
            small = step.name != "loop" and step.outputs[0].size <= SMALL
            if small and all(var in known or not var.depth for var in step.inputs):
                known.update(step.outputs)
                ops.append(step)
        if own == (own := [v for v in own if nexts[v] in known or not nexts[v].depth]):
            break
    places = [i for i, var in enumerate(loop.carries) if var not in known]
    carries, kept = ([values[i] for i in places] for values in (loop.carries, loop.kept))
    body = Block(
        [o for o in loop.body.ops if o.outputs[0] not in known],
        [go, *(nexts[var] for var in carries)],
    )
    free = body.free(carries)
    inputs = [op.inputs[0], *(firsts[var] for var in carries), *(v for v in free if v not in known)]
    rest = Op("loop", inputs, [op.outputs[i] for i in places], Loop(body, carries, None, kept))
    outputs = [*(nexts[var] for var in own), *(var for var in free if var in known)]
    return rest, {var: firsts[var] for var in own}, Block(ops, outputs)


def without_early_parts(op: Op) -> tuple[Op, list[Block]]:
    """Cut a body on small arrays into parts. Returns the loop with only the last, and the others.

    One long chain of divisions and roots fills the processor's queues with instructions that wait.
    A short part, run on one tile after another, lets it work on several tiles at once.
    """
    body = op.param.body
    if any(var.size > SMALL for step in body.walk() for var in (*step.inputs, *step.outputs)):
        return op, []
    parts: list[list[Op]] = [[]]
    ready: dict[Var, int] = {}  # So many cycles after the part begins.
    for step in body.ops:
        start = max((ready.get(var, 0) for var in step.inputs), default=0)
        if start >= _LONGEST and step.name != "loop":
            parts.append([])
            ready, start = {}, 0
        parts[-1].append(step)
        latency = _SLOW if step.name in COSTLY else 0 if step.name in _MOVES else _QUICK
        ready.update(dict.fromkeys(step.outputs, start + latency))
    last = Block(parts.pop(), body.outputs)
    wanted = set(last.free())
    early: list[Block] = []
    for ops in reversed(parts):
        early.append(Block(ops, [var for step in ops for var in step.outputs if var in wanted]))
        wanted.update(early[-1].free())
    return Op("loop", op.inputs, op.outputs, dataclasses.replace(op.param, body=last)), early[::-1]
