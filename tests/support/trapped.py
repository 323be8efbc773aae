"""An experiment whose trials end in every way, and the same in plain NumPy.

The method projects, on a parabola over [0, 1] that has no subgradient at 0. One narrow band has no
value, another no gradient, and a fifth of the starts are outside.
"""

import collections
from typing import NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import quick

import sgm_jax as sgm
from sgm_jax import Status
from sgm_jax._engine import _xla

KEY, STEPS, TOL = jax.random.key(5), 40, 1e-5
NO_VALUE, NO_GRADIENT = 0.25, 0.35


def compiled_quickly():
    """For a test of logic on a form of job that no other test has. See `quick`."""
    return mock.patch.object(_xla, "cpu_options", mock.Mock(return_value=quick.options()))


def _in(band, x):
    return abs(x - band) < 0.002


def problem(center=0.3):
    return sgm.Problem(
        lambda x, c: jnp.where(_in(NO_VALUE, x), jnp.nan, (x - c) ** 2),
        sgm.sets.Box(0, 1),
        0.5,
        args=center,
        f_star=0,
        radius=0.45,
        subgradient=lambda x, c: jnp.where(_in(NO_GRADIENT, x), jnp.nan, 2 * (x - c)),
        has_subgradient=lambda x: x > 0,
    )


def method(beta=1.0, invalid_from=np.inf):
    return sgm.methods.normalized(lambda count: jnp.where(count < invalid_from, beta, 2.0))


def sampler(key):
    return 1.25 * jax.random.uniform(key)


RUN = {"key": KEY, "steps": STEPS, "sampler": sampler}


def estimate(trials, first=0, center=0.3, beta=1.0, invalid_from=np.inf, **options):
    options = RUN | {"tol": TOL, "curves": True, "trials": trials, "first_trial": first} | options
    return sgm.success_rate(problem(center), method(beta, invalid_from), **options)


@jax.jit
@jax.vmap
def _start(high, low):
    return sampler(jax.random.fold_in(jax.random.fold_in(KEY, 2 * high), low))


class Reference(NamedTuple):
    """A row for each trial. ``alive`` and ``within`` have a column for each number of updates."""

    start: np.ndarray
    status: np.ndarray
    alive: np.ndarray
    within: np.ndarray

    @property
    def statuses(self):
        return collections.Counter(Status(code).name for code in self.status)


def reference(indices, center=0.3, beta=1.0, invalid_from=np.inf):
    words = np.resize(indices, 20_000).astype(np.int64)  # One shape, so one compilation.
    x = start = np.asarray(_start(*np.uint32(divmod(words, 2**32))))[: len(indices)]
    status = np.where(x > 1, Status.INFEASIBLE_START, Status.FINISHED)
    best, alive, within = np.inf, [], []
    for t in range(STEPS + 1):
        ends = [status > 0, x <= 0, _in(NO_VALUE, x), _in(NO_GRADIENT, x)]
        codes = [status, Status.NO_SUBGRADIENT, Status.NONFINITE_VALUE, Status.NONFINITE_GRADIENT]
        status, best = np.select(ends, codes), np.minimum(best, (x - center) ** 2)
        alive.append(status == 0)
        within.append((status == 0) & (best <= TOL))
        if STEPS > t >= invalid_from:
            status = np.where(status == 0, Status.INVALID_STEP, status)
        x = x + beta * (np.clip(x - 0.45 * np.sign(x - center) / (t + 1) ** 0.5, 0, 1) - x)
    return Reference(start, status, np.array(alive).T, np.array(within).T)
