"""`solve` and `solve_batch`: they check their arguments and hand them to the batching layer."""

from typing import Any

from jax import Array

from sgm_jax import methods
from sgm_jax._engine import _choice, _limits, _results
from sgm_jax._engine._choice import Engine
from sgm_jax._inputs import _checks
from sgm_jax._objective._problem import Problem, as_problem, finite_radius
from sgm_jax._result import History, Result, Status
from sgm_jax._solve import _rows
from sgm_jax._solve._derivatives._rule import differentiable
from sgm_jax._trial._snapshot import snapshot
from sgm_jax._trial._trial import Trial
from sgm_jax._util import _keys, _memory, _tree
from sgm_jax._util._modes import entry_point
from sgm_jax._util._struct import with_fields
from sgm_jax._util._tree import PyTree
from sgm_jax.methods._base import Method, as_method
from sgm_jax.methods._beta import Search
from sgm_jax.methods._rule import Rule

_MOST_STEPS = 2**31 - 2**10  # Steps are counted in int32.


@entry_point
def solve(
    problem: Problem,
    method: Method | None = None,
    *,
    x0: PyTree = None,
    steps: int = 1000,
    tol: float | Array | None = None,
    key: Array | None = None,
    history: bool | int = False,
    engine: Engine = "auto",
) -> Result:
    """Minimize ``problem`` from its ``x0``. Composes with ``jit`` and ``vmap``.

    The result's ``x`` and ``value`` can be differentiated once, in either mode, in ``args``, in
    closed-over values and in the set's numbers. A derivative that is not known is NaN.

    Args:
        problem: What to minimize.
        method: From `sgm_jax.methods`. By default ``auto()``, or ``lipschitz_free()`` if the
            problem has a stochastic oracle.
        x0: Another start with the shapes of the problem's, such as the ``x`` of an earlier result.
        steps: The most updates to make.
        tol: Stop once the certified ``gap`` is at most this.
        key: The source of randomness, which a stochastic oracle needs.
        history: ``True`` to record every iterate, or ``k`` for every ``k``-th and the last.
        engine: ``"xla"`` runs the trial as a JAX program, on any device and under ``jit`` or
            ``vmap``. ``"native"`` compiles it into one loop for the CPU, and raises an error that
            names the cause if it cannot. ``"auto"`` picks the faster. They differ in rounding only.

    Returns:
        A `Result`. A failure along the way is a ``status`` there, never an exception.

    Raises:
        ValueError: If ``x0`` is clearly outside the domain. Under ``jit`` that is a status too.

    Examples:
        >>> import sgm_jax as sgm
        >>> result = solve(sgm.problems.entropy(n=3, upper=2), tol=1e-9)
        >>> print(result.x.round(4), result.message)
        [0.3679 0.3679 0.3679] The certified gap reached tol.
    """
    problem, engine = as_problem(problem), _choice.check(engine)
    if x0 is not None:
        problem = with_fields(problem, x0=_rows.start(problem, x0))
    if tol is not None:
        tol = _checks.tolerance(tol, _tree.eps(problem.x0), problem.f_star)
    trial = make_trial(problem, method, steps, tol)
    every = history_stride(history, trial, trials=1)
    key = _oracle_key(problem, key)

    def run(trial: Trial, key: Array | None) -> Result:
        return _results.solve_single(trial, key, every, engine)

    result = differentiable(run, snapshot(trial, key), key)
    if not _checks.is_traced(result.status) and int(result.status) == Status.INFEASIBLE_START:
        raise ValueError(Status.INFEASIBLE_START.message)
    return result


@entry_point
def solve_batch(
    problem: Problem,
    method: Method | None = None,
    *,
    x0: PyTree = None,
    args: PyTree = None,
    steps: int = 1000,
    tol: float | Array | None = None,
    key: Array | None = None,
    history: bool | int = False,
    engine: Engine = "auto",
) -> Result:
    """Solve from many starts, on many data sets, or both.

    Trials run in tiles, on every core of a CPU, and a tile ends once all its trials have stopped.
    The arguments not listed here are those of `solve`.

    Args:
        x0: Starts: the problem's ``x0`` with a leading trial axis.
        args: Data: the problem's ``args`` with a leading trial axis. What you leave out of a dict,
            or set to ``None``, keeps the problem's value and is shared by all trials.

    Returns:
        A `Result` with a leading trial axis. A trial that fails, or starts outside the domain,
        gets a ``status`` and changes no other.

    Examples:
        >>> import sgm_jax as sgm
        >>> starts = [[0.5, 0.5], [0.1, -0.9], [7.0, 0.0]]
        >>> print(solve_batch(sgm.problems.renegar(), x0=starts).alive)
        [ True  True False]
    """
    problem, engine = as_problem(problem), _choice.check(engine)
    if tol is not None:
        tol = _checks.tolerance(tol, _tree.eps(problem.x0), problem.f_star)
    trial = make_trial(problem, method, steps, tol)
    x0, args, trials = _rows.check(problem, x0, args)
    every = history_stride(history, trial, trials)
    key = _oracle_key(problem, key)

    def run(trial: Trial, key: Array | None, x0: PyTree, args: PyTree) -> Result:
        return _results.solve_many(trial, key, every, x0, args, engine)

    return differentiable(run, snapshot(trial, key, args), key, x0, args)


def make_trial(problem: Problem, method: Method | None, steps: int, tol: Any) -> Trial:
    """Check that the arguments fit each other, and bundle them for a full `Result`."""
    exact = problem.oracle is None
    if method is None:
        method = methods.auto() if exact else methods.lipschitz_free()
    method = as_method(method)
    steps = _checks.count("steps", steps, minimum=0)
    if steps > _MOST_STEPS:
        raise ValueError(f"steps must be at most {_MOST_STEPS}, got {steps}.")
    if not exact and (not isinstance(method, Rule) or isinstance(method.beta, Search)):
        raise ValueError(
            "This method compares exact values, which a stochastic oracle does not give. Use a "
            "paper rule with a fixed or scheduled beta, such as sgm.methods.lipschitz_free()."
        )
    if not exact and tol is not None:
        raise ValueError(
            "tol needs a certified gap, which a stochastic oracle cannot give. Leave tol out, and "
            "set steps."
        )
    if method.needs_radius:
        finite_radius(problem.radius)
    _limits.check_method(problem.x0, lambda x: method._init(x, problem.domain))
    return Trial(problem, method, steps, tol, certify=exact, report=True)


def _oracle_key(problem: Problem, key: Array | None) -> Array | None:
    if key is None and problem.oracle is not None:
        raise ValueError("A stochastic oracle needs a key: pass key=jax.random.key(0).")
    key = None if key is None else _checks.key(key)
    return None if key is None or problem.oracle is None else _keys.batch_invariant(key)


def history_stride(history: bool | int, trial: Trial, trials: int) -> int:
    """The number of steps between rows, or 0 for no history. Refuses one that cannot fit."""
    every = int(history) if isinstance(history, bool) else _checks.count("history", history, 0)
    if not every:
        return 0
    x0 = trial.problem.x0
    scalars = len(History._fields) * _tree.scalar_dtype(x0).itemsize
    needed = trials * (trial.steps // every + 2) * (_limits.point_bytes(x0) + scalars)
    fix = "Thin it: history=k keeps every k-th step. Or run fewer trials or steps."
    _memory.require(2 * needed, "history", fix)  # Assembling it takes a second copy.
    return min(every, max(trial.steps, 1))
