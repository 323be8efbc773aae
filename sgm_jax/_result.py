"""What a solve returns."""

import dataclasses
import enum
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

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
