"""Counts experiments side by side on the same trials, and shares the trials among hosts.

Both go in rounds. Each experiment runs a round in turn, so that they can be paired trial by trial
with no more than one round in memory. Then the hosts add up.
"""

import functools
import itertools
import operator
from collections.abc import Generator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from sgm_jax._engine import _cores, _hosts
from sgm_jax._engine._choice import Engine
from sgm_jax._montecarlo import _counts, _tally
from sgm_jax._montecarlo._counts import Counter
from sgm_jax._montecarlo._tally import Tally
from sgm_jax._montecarlo._tasks import Study
from sgm_jax._util import _memory

_ROUND_WORK = 2**33  # For each core or device, between two meetings.
_MOST_PAIRED = 2**16  # Trials for each core in a round, whose outcomes the host holds.


class Part(NamedTuple):
    """Some trials: the tally of each experiment, and for any two, how often both succeeded."""

    tallies: tuple[Tally, ...]
    both: np.ndarray

    @property
    def trials(self) -> int:
        return self.tallies[0].trials

    def plus(self, other: "Part") -> "Part":
        return Part(tuple(map(operator.add, self.tallies, other.tallies)), self.both + other.both)


def count(
    studies: Sequence[Study], span: range, mesh: Mesh | None, engine: Engine
) -> Generator[Part, None, None]:
    """Count ``span`` part by part, in order. Across hosts, every process gets every part."""
    device = _memory.default_device() if mesh is None else mesh.local_devices[0]
    hosts = jax.process_count() if mesh is None else 1
    share = -(-(span.stop - span.start) // hosts)
    counters = [Counter(study, share, device, mesh, engine) for study in studies]
    if hosts == len(counters) == 1:
        parts: Any = (Part((t,), np.array([[t.successes]])) for t, _ in counters[0].count(span))
    else:
        parts = _in_rounds(counters, span, hosts)
    if hosts == 1 and (mesh is None or mesh.size < jax.device_count(device.platform)):
        return parts  # Not every process need take part.
    # The plans cut the rounds, so with other ones a process would count other trials.
    plans = [counter.terms for counter in counters]
    settings = {"first_trial": span.start, "trials": span.stop - span.start}
    return _hosts.in_step(parts, settings | {"tile layout": (hosts, plans)})


def _in_rounds(counters: list[Counter], span: range, hosts: int) -> Generator[Part, None, None]:
    workers = max(counter.workers for counter in counters)
    width = max(counter.layout.width for counter in counters)
    if hosts > 1:
        workers, width = np.max(_hosts.gather([workers, width]), 0).tolist()
    tiles = _ROUND_WORK // (width * sum(counter.work for counter in counters))
    if len(counters) > 1:
        tiles = min(tiles, _MOST_PAIRED // width)
    for part in _counts.rounds(span, hosts * workers * width * max(tiles, 1)):
        if hosts == 1:
            yield _side_by_side(counters, part)
        else:
            own = _cores.share(part, 1, hosts)[jax.process_index()]
            yield _over_hosts(_side_by_side(counters, own) if own else None)


def _side_by_side(counters: list[Counter], span: range) -> Part:
    tallies, wins = [], []
    for counter in counters:
        own, flags = [], []
        for tally, call in counter.count(span):
            own.append(tally)
            flags.append(_tally.succeeded(call.codes()) if len(counters) > 1 else np.empty(0, bool))
        tallies.append(functools.reduce(operator.add, own))
        wins.append(np.concatenate(flags))
    both = np.diag([tally.successes for tally in tallies])
    for i, j in itertools.combinations(range(len(counters)), 2):
        both[i, j] = both[j, i] = np.count_nonzero(wins[i] & wins[j])
    return Part(tuple(tallies), both)


def _over_hosts(own: Part | None) -> Part:
    """The sum over all processes. One that had no trials has no part."""

    def read(tallies: list[Any], both: list[list[int]]) -> Part:
        own = (Tally(n, np.array(counts, np.int64), tuple(f)) for n, counts, f in tallies)
        return Part(tuple(own), np.array(both, np.int64))

    def plain(part: Part) -> Any:
        return [(t.trials, t.counts.tolist(), t.failures) for t in part.tallies], part.both.tolist()

    parts = filter(None, _hosts.gather(own and plain(own)))
    return functools.reduce(Part.plus, (read(*part) for part in parts))
