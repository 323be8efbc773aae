"""From the outcomes of single trials to counts that add up.

Each outcome is coded in a byte. Under XLA the device counts the codes, and the bytes stay there
unless the host needs to know which trials they were: for the first failures, or to pair two
methods. The native engine returns them, and NumPy counts them.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sgm_jax._estimate import MOST_FAILURES
from sgm_jax._result import Status
from sgm_jax._trial._trial import is_alive

WORD = 32  # Bits.
_CODES = 4 * (1 + len(Status))  # A status and two flags. Unused tiles hold zeros, so 0 is no trial.


class Outcome(NamedTuple):
    """How one trial ended and, for curves, how it got there.

    Attributes:
        code: From `encode`.
        until: It was alive after any smaller number of updates,
        since: and also successful from this number on.
        marks: In place of ``since``, if success comes and goes: a bit for each number of updates.
    """

    code: Array
    until: Array | None = None
    since: Array | None = None
    marks: Array | None = None


def encode(status: Array, success: Array, below: Array) -> Array:
    """``below`` says that the trial went below its ``f_star``."""
    status, success, below = (v.astype(jnp.int8) for v in (status, success, below))
    return 4 * (status + 1) + 2 * below + success


def succeeded(codes: np.ndarray) -> np.ndarray:
    return (codes & 1).astype(bool)


def failed(codes: Any) -> Any:
    return ~is_alive(codes // 4 - 1)


def summed(outcomes: Outcome, steps: int, platform: str) -> Array:
    """One vector for a whole pool, which is the `Tally.counts` of its trials."""
    if platform == "cpu":
        codes = _histogram(outcomes.code, _CODES)
    else:  # There, additions to a few addresses would wait for each other.
        every = np.arange(_CODES, dtype=np.int8)[:, None]
        codes = (outcomes.code[None] == every).sum(1, dtype=jnp.int32)
    if outcomes.until is None:
        return codes
    return jnp.concatenate([codes, *_falls(jnp, _histogram, _by_bit, outcomes, steps)])


def summed_on_host(outcomes: Outcome, steps: int) -> np.ndarray:
    """`summed`, for NumPy arrays."""

    def histogram(values: np.ndarray, bins: int) -> np.ndarray:
        return np.bincount(values, minlength=bins)

    def by_bit(marks: np.ndarray) -> np.ndarray:
        bits = np.unpackbits(
            np.ascontiguousarray(marks, "<u4").view(np.uint8), 1, bitorder="little"
        )
        return bits.sum(0, dtype=np.int64)

    falls = () if outcomes.until is None else _falls(np, histogram, by_bit, outcomes, steps)
    return np.concatenate([histogram(np.asarray(outcomes.code), _CODES), *falls], dtype=np.int64)


def _falls(xp: Any, histogram: Any, by_bit: Any, outcomes: Outcome, steps: int) -> tuple[Any, Any]:
    """For survival and success: by how much the curve falls from t - 1 to t. It ends at zero."""
    deaths = histogram(outcomes.until, steps + 2)
    if outcomes.since is not None:
        return deaths, deaths - histogram(outcomes.since, steps + 2)
    return deaths, -xp.diff(xp.pad(by_bit(outcomes.marks)[: steps + 1], 1))


def _histogram(values: Array, bins: int) -> Array:
    counts = jnp.zeros(bins, jnp.int32).at[values.astype(jnp.int32)]
    return counts.add(1, mode="promise_in_bounds", wrap_negative_indices=False)


def _by_bit(marks: Any) -> Array:
    def count(bit: Array) -> Array:
        return (marks >> bit & 1).sum(0, dtype=jnp.int32)

    return lax.map(count, np.arange(WORD, dtype=np.uint32)).T.ravel()


@dataclasses.dataclass(frozen=True)
class Tally:
    """The counts of one experiment over some trials, with the lowest indices that failed."""

    trials: int
    counts: np.ndarray
    failures: tuple[int, ...] = ()

    def __add__(self, other: "Tally") -> "Tally":
        failures = tuple(sorted(self.failures + other.failures)[:MOST_FAILURES])
        return Tally(self.trials + other.trials, self.counts + other.counts, failures)

    @property
    def statuses(self) -> np.ndarray:
        """The count of each `Status`."""
        counts = self._by_flags.sum(1)
        counts[Status.INFEASIBLE_START] -= counts.sum() - self.trials  # Padding has that status.
        return counts

    @property
    def survivors(self) -> int:
        return int(self._by_flags[: Status.NO_SUBGRADIENT].sum())

    @property
    def successes(self) -> int:
        return int(self._by_flags[:, 1::2].sum())

    @property
    def below(self) -> int:
        return int(self._by_flags[:, 2:].sum())

    @property
    def curves(self) -> np.ndarray | None:
        """A row for survival and one for success."""
        falls = self.counts[_CODES:].reshape(2, -1)
        return falls[:, :0:-1].cumsum(1)[:, ::-1].copy() if falls.size else None

    @property
    def _by_flags(self) -> np.ndarray:
        return self.counts[4:_CODES].reshape(-1, 4)
