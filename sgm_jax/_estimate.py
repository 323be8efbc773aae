"""Monte Carlo estimates: counts with exact intervals, which add up and can be stored."""

import copy
import dataclasses
import itertools
import math
from collections.abc import Mapping
from typing import Any

from sgm_jax._util import _identities

FORMAT_VERSION = 2
_SETTINGS = ("key", "steps", "tol", "dtype", "problem", "method")


@dataclasses.dataclass(frozen=True)
class Rate:
    """``count`` out of ``trials``, with the exact (Clopper-Pearson) 95% interval.

    Example:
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
class Estimate:
    """What `success_rate` found. Estimates of disjoint trial ranges add with ``+``.

    Attributes:
        survival: The trials that never lacked a subgradient.
        success: Those that also came within ``tol`` of the optimum.
        ranges: The trials counted, as sorted ``(start, stop)`` pairs of indices.
        settings: The run's ``key``, ``steps``, ``tol`` and ``dtype``, and coarse digests of the
            numbers in the ``problem`` and the ``method``.
        identity: The rest of what must agree for two estimates to add: the kind of key, and
            sketches of the experiment's numbers and functions. ``None`` if read from format 1.

    Example:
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

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Estimate):
            return NotImplemented
        return self._counts() == other._counts() and not self._differences(other)

    def __hash__(self) -> int:
        return hash(self._counts())

    def _counts(self) -> tuple[Any, ...]:
        return self.survival, self.success, self.ranges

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
        if self.identity is not None:
            data["identity"] = copy.deepcopy(dict(self.identity))
        return data

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> "Estimate":
        """The inverse of `to_dict`. It also reads the output of ``sgm-jax estimate --json``."""
        if not isinstance(data, dict) or not {"format_version", "ranges"} <= data.keys():
            raise ValueError(
                "data is not an estimate. Pass what Estimate.to_dict returned, or the output of "
                "`sgm-jax estimate --json` after json.load."
            )
        version = data["format_version"]
        if isinstance(version, int | float) and version > FORMAT_VERSION:
            raise ValueError(
                f"This estimate has format_version {version}, but this release reads "
                f"up to {FORMAT_VERSION}. Upgrade sgm-jax."
            )
        try:
            if version not in (1, FORMAT_VERSION):
                raise ValueError(f"its format_version is {version!r}, not a version number")
            survival, success = _read_rate(data["survival"]), _read_rate(data["success"])
            ranges = tuple((_whole(start), _whole(stop)) for start, stop in data["ranges"])
            settings = {name: data["settings"][name] for name in _SETTINGS} | data["settings"]
            identity = None if version == 1 else _identities.read(data["identity"])
            if any(a >= b for a, b in itertools.pairwise(itertools.chain(*ranges))):
                raise ValueError("its ranges overlap or are out of order")
            trials = sum(stop - start for start, stop in ranges)
            if not success.count <= survival.count <= survival.trials == success.trials == trials:
                raise ValueError("its counts and ranges disagree")
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            reason = f"it lacks {error}" if isinstance(error, KeyError) else error
            raise ValueError(f"This estimate is damaged: {reason}. Run it again.") from None
        return cls(survival, success, ranges, settings, identity)


def _whole(value: Any) -> int:
    # Some JSON writers spell a million 1e6.
    if type(value) not in (int, float) or value < 0 or value % 1 != 0:
        raise ValueError(f"{value!r} is not a count")
    return int(value)


def _read_rate(data: dict[str, Any]) -> Rate:
    rate = Rate(_whole(data["count"]), _whole(data["trials"]))
    stored = data["rate"]  # It is redundant, which makes it a check on the count.
    is_number = isinstance(stored, int | float)
    if not (rate.trials and is_number and math.isclose(stored, rate.rate, rel_tol=1e-12)):
        raise ValueError(f"{rate.count} of {rate.trials} is not a rate of {stored!r}")
    return rate
