"""What a sweep returns: an estimate for each problem and method, and how their trials pair up."""

import dataclasses
import itertools
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np

from sgm_jax._estimate import Estimate
from sgm_jax._formats import _stored
from sgm_jax._result import Status

FORMAT_VERSION = 1


class Comparison(NamedTuple):
    """Two methods on the same trials. Only a trial on which they disagree tells them apart.

    Attributes:
        only_first: The number of trials in which only the first method succeeded.
        only_second: The number in which only the second did.
        p_value: Of McNemar's exact two-sided test: the chance of a split at least so uneven, if
            both methods had the same success rate.
    """

    only_first: int
    only_second: int
    p_value: float


@dataclasses.dataclass(frozen=True, repr=False)
class Sweep:
    """What `sweep` found. ``sweep[p, m]`` is the `Estimate` for those labels.

    Iterating gives the pairs of labels. Sweeps of the same methods add with ``+``, if they have
    other problems or other trials.

    Attributes:
        problems: The labels of the problems, in order. After Ctrl-C, only those that were begun.
        methods: The labels of the methods, in order.
    """

    problems: tuple[Hashable, ...]
    methods: tuple[Hashable, ...]
    _estimates: dict[tuple[Hashable, Hashable], Estimate]
    _both: dict[Hashable, list[list[int]]]  # For each problem and two methods: both succeeded.

    def __getitem__(self, labels: tuple[Hashable, Hashable]) -> Estimate:
        if not (isinstance(labels, tuple) and len(labels) == 2):
            raise KeyError(f"A sweep takes two labels, as sweep[problem, method]; got {labels!r}.")
        _position("problem", labels[0], self.problems)
        _position("method", labels[1], self.methods)
        return self._estimates[labels]

    def __iter__(self) -> Iterator[tuple[Hashable, Hashable]]:
        return itertools.product(self.problems, self.methods)

    def __len__(self) -> int:
        return len(self._estimates)

    def records(self) -> list[dict[str, Any]]:
        """A flat dict for each cell, ready for ``pandas.DataFrame`` or ``csv.DictWriter``.

        Each has the labels ``problem`` and ``method``, then ``trials``, ``steps`` and ``tol``, then
        ``survival_count``, ``_rate``, ``_low`` and ``_high``, the same for ``success``, and a count
        for each `Status`, such as ``no_subgradient``.
        """
        return [{"problem": p, "method": m, **_record(self[p, m])} for p, m in self]

    def compare(self, problem: Hashable, first: Hashable, second: Hashable) -> Comparison:
        """The paired `Comparison` of the success of two methods on one problem, by their labels.

        Both ran from the same starts, so this can tell apart methods whose intervals overlap.
        """
        from scipy import special  # Slow to import, and most programs never ask.

        _position("problem", problem, self.problems)
        both = self._both[problem]
        i, j = (_position("method", label, self.methods) for label in (first, second))
        only = both[i][i] - both[i][j], both[j][j] - both[i][j]
        fewer, more = sorted(map(float, only))
        tail = special.betainc(more, fewer + 1, 0.5) if more > fewer else 0.5
        return Comparison(*only, min(2 * float(tail), 1.0))

    def __add__(self, other: "Sweep") -> "Sweep":
        if not isinstance(other, Sweep):
            return NotImplemented
        if set(self.methods) != set(other.methods):
            raise ValueError(
                f"These sweeps have different methods, {list(self.methods)} and "
                f"{list(other.methods)}, so their trials do not pair up. Run both with the same."
            )
        estimates, both = dict(self._estimates), dict(self._both)
        for cell in other:
            try:
                estimates[cell] = estimates.get(cell, 0) + other[cell]
            except ValueError as error:
                raise ValueError(f"For {cell[0]!r} and {cell[1]!r}: {error}") from None
        order = [other.methods.index(label) for label in self.methods]
        for label, counts in other._both.items():
            both[label] = np.add(both.get(label, 0), np.array(counts)[order][:, order]).tolist()
        return Sweep(tuple(both), self.methods, estimates, both)

    def __radd__(self, other: int) -> "Sweep":
        return self if other == 0 else NotImplemented  # For `sum`, which starts from 0.

    def __repr__(self) -> str:
        rows: list[tuple[str, ...]] = [("problem", "method", "survival", "success")]
        rows += [(*map(str, c), str(self[c].survival), str(self[c].success)) for c in self]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)

    def to_dict(self) -> dict[str, Any]:
        """Plain data for JSON, which `from_dict` reads in this and every later release."""
        rows = [
            {
                "problem": _plain(p),
                "estimates": [self[p, m].to_dict() for m in self.methods],
                "both": [list(row) for row in self._both[p]],
            }
            for p in self.problems
        ]
        return {"format_version": FORMAT_VERSION, "methods": _plain(self.methods), "rows": rows}

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> "Sweep":
        """The inverse of `to_dict`. It also reads the output of ``sgm-jax sweep --json``."""
        if not isinstance(data, dict) or not {"format_version", "rows"} <= data.keys():
            raise ValueError(
                "data is not a sweep. Pass what Sweep.to_dict returned, or the output of "
                "`sgm-jax sweep --json` after json.load."
            )
        estimates: dict[tuple[Hashable, Hashable], Estimate] = {}
        both = {}
        with _stored.reading("sweep", data["format_version"], FORMAT_VERSION):
            methods = tuple(map(_label, data["methods"]))
            for row in data["rows"]:
                label, own = _label(row["problem"]), list(map(Estimate.from_dict, row["estimates"]))
                estimates |= {(label, m): e for m, e in zip(methods, own, strict=True)}
                both[label] = _read_both(row["both"], own)
            if len(estimates) != len(methods) * len(data["rows"]):
                raise ValueError("it has a label twice")
        return cls(tuple(both), methods, estimates, both)


def _position(kind: str, label: Hashable, labels: tuple[Hashable, ...]) -> int:
    if label not in labels:
        raise KeyError(f"This sweep has no {kind} {label!r}. Its {kind}s are {list(labels)}.")
    return labels.index(label)


def _record(estimate: Estimate) -> dict[str, Any]:
    settings, statuses = estimate.settings, estimate.statuses
    run = {"trials": estimate.survival.trials, "steps": settings["steps"]}
    rates = {
        f"{name}_{field}": getattr(getattr(estimate, name), field)
        for name in ("survival", "success")
        for field in ("count", "rate", "low", "high")
    }
    counts = {s.name.lower(): statuses and statuses.get(s.name, 0) for s in Status}
    return run | {"tol": float(settings["tol"])} | rates | counts


def _plain(label: Any) -> Any:
    if isinstance(label, tuple):
        return list(map(_plain, label))
    label = label.item() if isinstance(label, np.generic) else label
    if not isinstance(label, str | int | float | None):
        raise TypeError(f"JSON cannot hold the label {label!r}. Use text, numbers or their tuples.")
    return label


def _label(plain: Any) -> Hashable:
    return tuple(map(_label, plain)) if isinstance(plain, list) else plain


def _read_both(data: Any, estimates: list[Estimate]) -> list[list[int]]:
    both = np.array([list(map(_stored.whole, row)) for row in data], np.int64)
    own, trials = np.array([e.success.count for e in estimates]), estimates[0].success.trials
    paired = len({e.ranges for e in estimates}) == 1 and np.array_equal(both, both.T)
    fits = paired and np.array_equal(both.diagonal(), own)
    if not (fits and np.all((own + own[:, None] - trials <= both) & (both <= own))):
        raise ValueError("its paired counts disagree with its estimates")
    return both.tolist()
