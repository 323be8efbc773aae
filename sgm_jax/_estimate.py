"""Monte Carlo estimates: counts with exact intervals, which add up and can be stored."""

import collections
import copy
import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from sgm_jax._formats import _identities, _stored

FORMAT_VERSION = 2
MOST_FAILURES = 16


@dataclasses.dataclass(frozen=True)
class Rate:
    """``count`` out of ``trials``, with the exact (Clopper-Pearson) 95% interval.

    Examples:
        >>> print(Rate(781, 1000))
        78.10% [75.41%, 80.63%] of 1,000
        >>> print(Rate(999_999, 1_000_000))
        99.9999% [99.9994%, 100.0000%] of 1,000,000
    """

    count: int
    trials: int

    @property
    def rate(self) -> float:
        return self.count / self.trials

    @property
    def low(self) -> float:
        return _lower_limit(self.count, self.trials)

    @property
    def high(self) -> float:
        return 1 - _lower_limit(self.trials - self.count, self.trials)

    def __str__(self) -> str:
        # Enough digits that one trial shows: a rare failure must not round to 100%.
        digits = max(len(str(self.trials - 1)) - 2, 2)
        rate, low, high = (f"{value:.{digits}%}" for value in (self.rate, self.low, self.high))
        return f"{rate} [{low}, {high}] of {self.trials:,}"


def _lower_limit(count: int, trials: int) -> float:
    from scipy import special  # Slow to import, and most programs never ask.

    return (
        float(special.betaincinv(float(count), float(trials - count + 1), 0.025)) if count else 0.0
    )


@dataclasses.dataclass(frozen=True, eq=False)
class Curves:
    """The counts of an `Estimate` after each update, as integer arrays of length ``steps + 1``.

    Attributes:
        survival: Entry ``t`` counts the trials that are alive after ``t`` updates.
        success: Entry ``t`` counts those that are also within ``tol`` by then.
    """

    survival: np.ndarray
    success: np.ndarray

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Curves):
            return NotImplemented
        return np.array_equal((self.survival, self.success), (other.survival, other.success))

    def __add__(self, other: "Curves") -> "Curves":
        return Curves(self.survival + other.survival, self.success + other.success)


@dataclasses.dataclass(frozen=True, eq=False)
class Estimate:
    """What `success_rate` found. Estimates of disjoint trial ranges add with ``+``.

    ``statuses``, ``failures`` and ``curves`` are ``None`` where they are unknown, as in an estimate
    that was stored without them, and in any sum with such a one. ``==`` compares what both know.

    Attributes:
        survival: The trials that never lacked a subgradient.
        success: Those that also came within ``tol`` of the optimum.
        ranges: The trials counted, as sorted ``(start, stop)`` pairs of indices.
        settings: The run's ``key``, ``steps``, ``tol`` and ``dtype``, and coarse digests of the
            numbers in the ``problem`` and the ``method``.
        identity: The rest of what must agree for two estimates to add: the kind of key, and
            sketches of the experiment's numbers and functions. ``None`` if read from format 1.
        statuses: The name of each `Status` that a trial ended in, with its count, commonest first.
        failures: The lowest indices, up to 16, of trials that did not survive. See `replay`.
        curves: The `Curves` of a run with ``curves=True``.

    Examples:
        >>> import json, jax, sgm_jax as sgm
        >>> problem, method = sgm.problems.renegar(), sgm.methods.normalized()
        >>> run = dict(key=jax.random.key(0), trials=100, steps=100, tol=5e-3)
        >>> stored = json.dumps(sgm.success_rate(problem, method, **run).to_dict())
        >>> more = sgm.success_rate(problem, method, first_trial=100, **run)
        >>> print((Estimate.from_dict(json.loads(stored)) + more).survival)
        100.00% [98.17%, 100.00%] of 200
    """

    survival: Rate
    success: Rate
    ranges: tuple[tuple[int, int], ...]
    settings: dict[str, Any] = dataclasses.field(repr=False)
    identity: Mapping[str, Any] | None = dataclasses.field(default=None, repr=False)
    statuses: dict[str, int] | None = None
    failures: tuple[int, ...] | None = None
    curves: Curves | None = dataclasses.field(default=None, repr=False)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Estimate):
            return NotImplemented
        alike = all(ours == theirs for ours, theirs in self._known_to_both(other).values())
        return alike and self._counts() == other._counts() and not self._differences(other)

    def __hash__(self) -> int:
        return hash(self._counts())

    def _counts(self) -> tuple[Any, ...]:
        return self.survival, self.success, self.ranges

    def _known_to_both(self, other: "Estimate") -> dict[str, tuple[Any, Any]]:
        pairs = {name: (getattr(self, name), getattr(other, name)) for name in _SUMS}
        return {name: (a, b) for name, (a, b) in pairs.items() if a is not None and b is not None}

    def _differences(self, other: "Estimate") -> list[str]:
        return _identities.differences(self.settings, self.identity, other.settings, other.identity)

    def __add__(self, other: "Estimate") -> "Estimate":
        if not isinstance(other, Estimate):
            return NotImplemented
        if different := self._differences(other):
            raise ValueError(
                f"These estimates differ in {' and '.join(different)}, so they do not add. Run "
                "both with the same arguments and code, apart from first_trial and trials."
            )
        ranges: list[tuple[int, int]] = []
        for start, stop in sorted(self.ranges + other.ranges):
            if ranges and start < ranges[-1][1]:
                raise ValueError(
                    f"These estimates overlap: both count trial {start}. Give one of them a "
                    "first_trial past the other's trials."
                )
            touches = ranges and start == ranges[-1][1]
            ranges.append((ranges.pop()[0] if touches else start, stop))
        trials = self.survival.trials + other.survival.trials
        newer = other if self.identity is None else self
        return Estimate(
            Rate(self.survival.count + other.survival.count, trials),
            Rate(self.success.count + other.success.count, trials),
            tuple(ranges),
            newer.settings,
            newer.identity,
            **{name: _SUMS[name](*pair) for name, pair in self._known_to_both(other).items()},
        )

    def __radd__(self, other: int) -> "Estimate":
        return self if other == 0 else NotImplemented  # For `sum`, which starts from 0.

    def __str__(self) -> str:
        return f"survival {self.survival}\nsuccess  {self.success}"

    def to_dict(self) -> dict[str, Any]:
        """Plain data for JSON, which `from_dict` reads in this and every later release."""
        fields = ("count", "trials", "rate", "low", "high")
        data = {
            "format_version": 1 if self.identity is None else FORMAT_VERSION,
            "survival": {name: getattr(self.survival, name) for name in fields},
            "success": {name: getattr(self.success, name) for name in fields},
            "ranges": [list(pair) for pair in self.ranges],
            "settings": dict(self.settings),
        }
        if self.identity is None:
            return data
        return data | {
            "statuses": None if self.statuses is None else dict(self.statuses),
            "failures": None if self.failures is None else list(self.failures),
            "curves": self.curves and {k: v.tolist() for k, v in vars(self.curves).items()},
            "identity": copy.deepcopy(dict(self.identity)),
        }

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> "Estimate":
        """The inverse of `to_dict`. It also reads the output of ``sgm-jax estimate --json``."""
        if not isinstance(data, dict) or not {"format_version", "ranges"} <= data.keys():
            raise ValueError(
                "data is not an estimate. Pass what Estimate.to_dict returned, or the output of "
                "`sgm-jax estimate --json` after json.load."
            )
        with _stored.reading("estimate", data["format_version"], FORMAT_VERSION):
            survival, success = (Rate(*_stored.rate(data[k])) for k in ("survival", "success"))
            ranges, settings = _stored.ranges(data["ranges"]), _stored.settings(data["settings"])
            identity = None if data["format_version"] == 1 else _identities.read(data["identity"])
            trials = sum(stop - start for start, stop in ranges)
            if not success.count <= survival.count <= survival.trials == success.trials == trials:
                raise ValueError("its counts and ranges disagree")
            statuses = _stored.statuses(data.get("statuses"), trials)
            listed = min(trials - survival.count, MOST_FAILURES)
            failures = _stored.failures(data.get("failures"), listed, ranges)
            ends = survival.count, success.count
            curves = _stored.curves(data.get("curves"), settings["steps"], trials, ends)
        details = statuses and commonest_first(statuses), failures, curves and Curves(*curves)
        return cls(survival, success, ranges, settings, identity, *details)


def commonest_first(statuses: Mapping[str, int]) -> dict[str, int]:
    seen = (pair for pair in statuses.items() if pair[1])
    return dict(sorted(seen, key=lambda pair: (-pair[1], pair[0])))


_SUMS: dict[str, Any] = {
    "statuses": lambda a, b: commonest_first(collections.Counter(a) + collections.Counter(b)),
    "failures": lambda a, b: tuple(sorted(a + b)[:MOST_FAILURES]),
    "curves": Curves.__add__,
}
