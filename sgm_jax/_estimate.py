"""Monte Carlo estimates: counts with exact intervals, which add up and can be stored."""

import dataclasses
from typing import Any

FORMAT_VERSION = 1


@dataclasses.dataclass(frozen=True)
class Rate:
    """``count`` out of ``trials``, with the exact (Clopper-Pearson) 95% interval."""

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
        return f"{self.rate:.2%} [{self.low:.2%}, {self.high:.2%}] of {self.trials:,}"


def _lower_limit(count: int, trials: int) -> float:
    from scipy import special  # Slow to import, and most programs never ask.

    return (
        float(special.betaincinv(float(count), float(trials - count + 1), 0.025)) if count else 0.0
    )


@dataclasses.dataclass(frozen=True)
class Estimate:
    """What `success_rate` found. Estimates of disjoint trial ranges add with ``+``.

    Attributes:
        survival: The trials that never lacked a subgradient.
        success: Those that also came within ``tol`` of the optimum.
        ranges: The trials counted, as sorted ``(start, stop)`` pairs of indices.
        settings: What must agree for two estimates to add: ``key``, ``steps``, ``tol``,
            ``dtype``, and digests of the numbers in the ``problem`` and the ``method``.
    """

    survival: Rate
    success: Rate
    ranges: tuple[tuple[int, int], ...]
    settings: dict[str, Any] = dataclasses.field(repr=False, hash=False)

    def __add__(self, other: "Estimate") -> "Estimate":
        if not isinstance(other, Estimate):
            return NotImplemented
        different = [k for k in self.settings if self.settings[k] != other.settings.get(k)]
        if different:
            raise ValueError(
                f"These estimates differ in {' and '.join(different)}, so they do not add. Run "
                "both with the same arguments, apart from first_trial and trials."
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
        return Estimate(
            Rate(self.survival.count + other.survival.count, trials),
            Rate(self.success.count + other.success.count, trials),
            tuple(ranges),
            self.settings,
        )

    def __radd__(self, other: int) -> "Estimate":
        return self if other == 0 else NotImplemented  # For `sum`, which starts from 0.

    def __str__(self) -> str:
        return f"survival {self.survival}\nsuccess  {self.success}"

    def to_dict(self) -> dict[str, Any]:
        """Plain data for JSON, which `from_dict` reads in this and every later release."""
        fields = ("count", "trials", "rate", "low", "high")
        return {
            "format_version": FORMAT_VERSION,
            "survival": {name: getattr(self.survival, name) for name in fields},
            "success": {name: getattr(self.success, name) for name in fields},
            "ranges": [list(pair) for pair in self.ranges],
            "settings": dict(self.settings),
        }

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> "Estimate":
        """The inverse of `to_dict`."""
        try:
            version = data["format_version"]
            if version == FORMAT_VERSION:
                survival, success = (
                    Rate(int(data[name]["count"]), int(data[name]["trials"]))
                    for name in ("survival", "success")
                )
                ranges = tuple((int(start), int(stop)) for start, stop in data["ranges"])
                settings = dict(data["settings"])
        except (KeyError, TypeError, ValueError) as error:
            raise ValueError(
                f"data is not an estimate ({error!r}). Pass what Estimate.to_dict returned."
            ) from None
        if version != FORMAT_VERSION:
            raise ValueError(
                f"data has format_version {version!r}, and this release reads {FORMAT_VERSION}. "
                "Upgrade sgm-jax."
            )
        trials = sum(stop - start for start, stop in ranges)
        if not 0 <= success.count <= survival.count <= survival.trials == success.trials == trials:
            raise ValueError("data is damaged: its counts and ranges disagree. Estimate it again.")
        return cls(survival, success, ranges, settings)
