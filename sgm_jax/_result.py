"""What a solve returns."""

import dataclasses
import enum
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sgm_jax._inputs import _arrays, _checks
from sgm_jax._util import _brief
from sgm_jax._util._modes import entry_point
from sgm_jax._util._tree import PyTree


class Status(enum.IntEnum):
    """How a trial ended. The first three are alive; the others are failures."""

    FINISHED = 0
    CONVERGED = 1
    NOT_CONVEX = 2
    NO_SUBGRADIENT = 3
    NONFINITE_GRADIENT = 4
    NONFINITE_VALUE = 5
    INFEASIBLE_START = 6
    INVALID_STEP = 7

    @property
    def message(self) -> str:
        """What happened, and what to do about it."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.FINISHED: "Made all the steps that were asked for.",
    Status.CONVERGED: "The certified gap reached tol.",
    Status.NOT_CONVEX: (
        "The subgradients contradict a value by far more than rounding, so no gap is claimed. "
        "Either the objective is not convex, or `subgradient` or a custom derivative is wrong."
    ),
    Status.NO_SUBGRADIENT: (
        "Reached a boundary point that has no subgradient. Use beta < 1 to stay inside."
    ),
    Status.NONFINITE_GRADIENT: (
        "Found no finite gradient at an interior point. Autodiff gives NaN at some kinks, such as "
        "norm(x) at 0: use auto(), which goes past them, or pass subgradient= to Problem. If it "
        "does so everywhere, look for a jnp.where whose other branch is NaN or infinite."
    ),
    Status.NONFINITE_VALUE: (
        "The objective is NaN or infinite at an interior point. Check the data, and that the "
        "objective is defined on the whole domain. If it overflows, use auto(), which steps back, "
        "or start where it is finite."
    ),
    Status.INFEASIBLE_START: (
        "x0 is outside the domain, or is not finite. Start inside it, or pass domain.project(x0)."
    ),
    Status.INVALID_STEP: (
        "A schedule, an alpha rule or a traced parameter is out of range. Keep beta in (0, 1], a "
        "in [0, 1], and alpha, mu, lipschitz and radius positive and finite."
    ),
}

_NO_CERTIFICATE = (
    " The gap is infinite, since no lower bound was proved: an unbounded set has none as a rule, "
    "and a stochastic oracle gives none. For a certificate, use a bounded set and an exact oracle."
)


class History(NamedTuple):
    """A trial's course: one row for each recorded iterate, after any trial axis.

    A trial that has stopped repeats its last row. The row of a failure holds the point at which
    it happened, with the last good ``value``, ``grad_norm``, ``alpha`` and ``beta``.

    Attributes:
        step: The number of updates before this row, had the trial gone on: 0 for the start.
        x: The iterate.
        value: The objective there. It is exact under a stochastic oracle too, at the cost of one
            full evaluation for each row.
        best: The lowest value so far. NaN under a stochastic oracle.
        gap: The certified gap so far.
        grad_norm: The norm of the subgradient at the iterate.
        alpha: The subgradient step size from the iterate.
        beta: The gliding step size from the iterate.
        alive: Whether the trial had not failed yet.
    """

    step: Array
    x: PyTree
    value: Array
    best: Array
    gap: Array
    grad_norm: Array
    alpha: Array
    beta: Array
    alive: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Result:
    """The outcome of `solve`, or of `solve_batch` with a leading trial axis on every field.

    A failed trial is data: it keeps its last good values, and ``status`` says what happened.

    A batch has a length, and can be iterated over. ``batch[i]`` is the result of one trial, and a
    slice, a list of indices or a mask such as ``batch[batch.converged]`` gives a smaller batch.

    Attributes:
        x: The best point among ``x_1 ... x_(t+1)``. Under a stochastic oracle, ``x_avg``.
        value: The exact objective at ``x``. Infinite if no finite value was seen, and NaN if the
            problem has no ``fun``.
        x_last: The last iterate that had a subgradient.
        x_avg: The ergodic average of ``x_1 ... x_t``. For `auto`, which keeps none, ``x``.
        alive: Whether the trial never failed.
        status: A `Status` code; `message` spells it out.
        steps: The number of updates made, including one that led to a failure.
        gap: An upper bound on ``value - f*``, proved for a convex objective with an allowance for
            rounding. Infinite where none can be given.
        bound: The paper's bound on ``f(x_avg) - f*``. Under a stochastic oracle it holds only for
            the means of both sides over trials. Infinite where no theorem applies: for `auto`,
            for an objective found not convex, and for weights that depend on a noisy subgradient.
        history: A `History`, if one was asked for.
    """

    x: PyTree
    value: Array
    x_last: PyTree
    x_avg: PyTree
    alive: Array
    status: Array
    steps: Array
    gap: Array
    bound: Array
    history: History | None = None

    @property
    @entry_point
    def converged(self) -> Array:
        """Whether the certified gap reached ``tol``. It is false if no ``tol`` was given."""
        return _arrays.without_compiling(lambda code: code == int(Status.CONVERGED), self.status)

    @property
    def message(self) -> str:
        """The status in words. For a batch, a line for each status that occurs, with its count."""
        status, gap = jax.device_get((self.status, self.gap))
        unproved = (status == Status.FINISHED) & (gap == np.inf)
        kinds, counts = np.unique(2 * status + unproved, return_counts=True)
        lines = [Status(kind // 2).message + _NO_CERTIFICATE * (kind % 2) for kind in kinds]
        if np.ndim(status) == 0:
            return lines[0]
        return "\n".join(
            f"{n} of {counts.sum()} trials: {line}" for line, n in zip(lines, counts, strict=True)
        )

    def __bool__(self) -> bool:
        return True  # Or Python would ask for the length, which one trial does not have.

    def __len__(self) -> int:
        if np.ndim(self.status) == 0:
            raise TypeError(
                "This is the result of one trial, which has no length and no items. Read its "
                "fields, as in result.x, or use solve_batch for a batch."
            )
        return len(self.status)

    def __iter__(self) -> Iterator["Result"]:
        return map(self.__getitem__, range(len(self)))

    @entry_point
    def __getitem__(self, index: Any) -> "Result":
        trials = np.broadcast_to(0, (len(self), *np.shape(self.status)[1:]))
        parts = index if isinstance(index, tuple) else (index,)
        if any(part is ... or isinstance(part, str) for part in parts):
            raise TypeError(
                f"Index a batch by trial, with integers, a slice or a mask; got {index!r}. Its "
                "fields are attributes, as in batch.x."
            )
        if _checks.is_traced(parts):
            return jax.tree.map(lambda v: jnp.asarray(v)[parts], self)
        parts = tuple(np.asarray(p) if isinstance(p, Array) else p for p in parts)
        trials[parts]  # NumPy refuses an index out of range, which JAX would clip.
        if any(np.ndim(part) for part in parts):
            grids: Any = np.indices(trials.shape)
            parts = tuple(places[parts] for places in grids)
        return jax.tree.map(lambda v: _arrays.without_compiling(lambda a: a[parts], v), self)

    def __repr__(self) -> str:
        def brief(*names: str) -> dict[str, str]:
            return {name: _brief.of(getattr(self, name)) for name in names}

        rows = [{"status": _status_names(self.status)}, brief("x"), brief("value")]
        rows += [brief("gap"), brief("steps")]
        if isinstance(self.history, History):
            rows.append({"history": f"History(value={_brief.of(self.history.value)}, ...)"})
        return _brief.record("Result", rows)


def _status_names(status: Any) -> str:
    """The name of a status, or for a batch the count of each."""
    codes = jax.device_get(status) if _brief.is_known(status) else None
    if codes is None or codes.dtype.kind != "i" or not np.isin(codes, list(Status)).all():
        return _brief.of(status)
    if codes.ndim == 0:
        return Status(int(codes)).name
    pairs = zip(*np.unique(codes, return_counts=True), strict=True)
    return "{" + ", ".join(f"{Status(code).name}: {count}" for code, count in pairs) + "}"
