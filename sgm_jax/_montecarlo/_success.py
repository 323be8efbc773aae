"""Success rates over random starts."""

import contextlib
from collections.abc import Callable
from typing import Any

from jax import Array
from jax.sharding import Mesh

from sgm_jax._engine import _choice, _forecast
from sgm_jax._engine._choice import Engine
from sgm_jax._estimate import Estimate
from sgm_jax._montecarlo import _experiment, _instances, _progress, _stream
from sgm_jax._objective._problem import Problem
from sgm_jax._util import _modes
from sgm_jax._util._tree import PyTree
from sgm_jax.methods import Method


@_modes.entry_point
def success_rate(
    problem: Problem | Callable[[Array], Problem],
    method: Method | None = None,
    *,
    key: Array,
    trials: int,
    steps: int,
    tol: float,
    first_trial: int = 0,
    sampler: Callable[[Array], PyTree] | None = None,
    curves: bool = False,
    progress: bool = False,
    mesh: Mesh | None = None,
    callback: Callable[[Estimate], object] | None = None,
    engine: Engine = "auto",
) -> Estimate:
    """Estimate how often ``method`` survives, and succeeds, from a random start.

    Trials stream through tile by tile, on every core or device, so memory does not grow with
    ``trials``. Trial ``i`` depends only on ``key`` and ``i``. After
    ``jax.distributed.initialize``, call this in every process: they share the trials, and each
    gets the whole estimate.

    Args:
        problem: What to minimize. Its ``x0`` gives only the shape and dtype. It may also be a
            function from a key to a `Problem`, which JAX must be able to trace. Each trial then
            has a problem of its own, with its own data, set and ``f_star``.
        method: As in `solve`.
        key: The source of the starts, of a stochastic oracle's noise, and of the problems.
        trials: How many trials to run.
        steps: The number of updates in each.
        tol: A trial succeeds if it survives with ``value - f_star <= tol``, or with a certified
            ``gap <= tol`` where the problem has no ``f_star``.
        first_trial: The index of the first trial, to continue or share out an estimate.
        sampler: ``sampler(key)`` draws one start. By default the domain's ``sample`` does.
        curves: Whether to count survival and success after every update, for `Estimate.curves`.
        progress: Whether to show a bar, on standard error or in a notebook.
        mesh: The devices to shard trials over. By default, all of them.
        callback: Called with the estimate so far, as it grows.
        engine: As in `solve`. Estimates from different engines add up.

    Raises:
        KeyboardInterrupt: On Ctrl-C. Its attribute ``estimate`` holds the trials that were counted,
            or ``None`` if there were none yet.

    Warns:
        UserWarning: If trials go below ``f_star`` by more than ``tol``, which shows it to be wrong.

    Examples:
        >>> import jax, sgm_jax as sgm
        >>> problem, key = sgm.problems.ellipse(k1=2, k2=10, r=100), jax.random.key(0)
        >>> for beta in (1.0, 0.5):
        ...     method = sgm.methods.normalized(beta)
        ...     estimate = success_rate(problem, method, key=key, trials=10**5, steps=100, tol=1e-9)
        ...     print(f"{estimate.survival.rate:.1f}", list(estimate.statuses))
        0.1 ['NO_SUBGRADIENT', 'FINISHED']
        1.0 ['FINISHED']
    """
    engine = _choice.check(engine)
    key, span = _experiment.check_run(key, first_trial, trials, mesh, progress, callback)
    options: Any = {"key": key, "steps": steps, "tol": tol, "sampler": sampler, "curves": curves}
    total, warned = None, False

    def so_far() -> Any:
        return total and cell.estimate(total.tallies[0], span.start)

    with _stream.kept_on_ctrl_c("estimate", so_far):
        cell = _experiment.prepare(*_instances.resolve(problem, key), method, **options)
        with (
            _progress.bar("Trials", len(span), wanted=progress) as move_to,
            contextlib.closing(_stream.totals([cell], key, span, mesh, engine)) as totals,
        ):
            for total, _ in _forecast.announced(totals, len(span), lambda pair: pair[1]):
                move_to(total.trials)
                if callback is not None:
                    with _modes.as_user(callback):
                        callback(so_far())
                warned = warned or _stream.warn_of_f_star(cell, total)
        return so_far()
