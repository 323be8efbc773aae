"""Every method on every problem, with common random numbers."""

import contextlib
from collections.abc import Callable, Generator, Hashable, Iterator, Mapping
from typing import Any

from jax import Array
from jax.sharding import Mesh

from sgm_jax._engine import _choice, _forecast
from sgm_jax._engine._choice import Engine
from sgm_jax._montecarlo import _experiment, _instances, _progress, _stream
from sgm_jax._montecarlo._experiment import Cell
from sgm_jax._montecarlo._rounds import Part
from sgm_jax._objective._problem import Problem
from sgm_jax._sweep import Sweep
from sgm_jax._util import _modes
from sgm_jax._util._tree import PyTree
from sgm_jax.methods import Method

Sampler = Callable[[Array], PyTree]
Row = dict[Hashable, Cell]


@_modes.entry_point
def sweep(
    problems: Mapping[Any, Problem | Callable[[Array], Problem]],
    methods: Mapping[Any, Method | None],
    *,
    key: Array,
    trials: int,
    steps: int,
    tol: float,
    first_trial: int = 0,
    sampler: Sampler | Mapping[Any, Sampler] | None = None,
    curves: bool = False,
    progress: bool = False,
    mesh: Mesh | None = None,
    callback: Callable[[Sweep], object] | None = None,
    engine: Engine = "auto",
) -> Sweep:
    """Estimate the success rate of every method on every problem.

    Each cell is the `Estimate` that `success_rate` gives for the same arguments. So all methods
    meet the same starts, data and noise, and `Sweep.compare` can pair them trial by trial. Cells
    that differ only in their numbers share compiled code, and memory does not grow with ``trials``.
    The arguments not listed here are those of `success_rate`.

    Args:
        problems: A dict from a label to a `Problem`, or to a function from a key to one. A label
            may be text, a number, a tuple or anything else that can key a dict.
        methods: A dict from a label to a method.
        sampler: One for all problems, or a dict from the labels of some problems to theirs.
        callback: Called with the sweep so far, as it grows one problem after the other.
        engine: As in `solve`. With ``"auto"``, it is chosen for each cell.

    Raises:
        KeyboardInterrupt: On Ctrl-C. Its attribute ``sweep`` holds the trials that were counted,
            or ``None`` if there were none yet.

    Examples:
        >>> import jax, sgm_jax as sgm
        >>> problems = {k2: sgm.problems.ellipse(k2=k2) for k2 in (5, 10)}
        >>> methods = {"PSG": sgm.methods.normalized(1.0), "SGM": sgm.methods.normalized(0.5)}
        >>> run = dict(key=jax.random.key(0), trials=1000, steps=100, tol=0.01)
        >>> found = sweep(problems, methods, **run)
        >>> print(found[10, "SGM"].survival)
        100.00% [99.63%, 100.00%] of 1,000
        >>> only_psg, only_sgm, p_value = found.compare(10, "PSG", "SGM")
        >>> only_sgm > only_psg and p_value < 1e-6
        True
    """
    engine = _choice.check(engine)
    key, span = _experiment.check_run(key, first_trial, trials, mesh, progress, callback)
    options: Any = {"key": key, "steps": steps, "tol": tol, "curves": curves}
    found: dict[Hashable, Part] = {}

    def grow() -> Generator[int, None, None]:
        for label, row in rows.items():
            warned, where = False, f"In problems[{label!r}], "
            cells = list(row.values())
            with contextlib.closing(_stream.totals(cells, key, span, mesh, engine)) as totals:
                for total, new in totals:
                    found[label] = total
                    yield new * len(cells)
                    warned = warned or _stream.warn_of_f_star(cells[0], total, where)

    def so_far() -> Sweep:
        estimates = {
            (label, method): cell.estimate(tally, span.start)
            for label, total in found.items()
            for (method, cell), tally in zip(rows[label].items(), total.tallies, strict=True)
        }
        both = {label: total.both.tolist() for label, total in found.items()}
        return Sweep(tuple(found), tuple(methods), estimates, both)

    with _stream.kept_on_ctrl_c("sweep", lambda: so_far() if found else None):
        rows = _prepare(problems, methods, sampler, **options)
        _stream.agree({"the number of problems": len(rows)}, mesh)
        done, everything = 0, len(span) * len(problems) * len(methods)
        with (
            _progress.bar("Trials", everything, wanted=progress) as move_to,
            contextlib.closing(grow()) as parts,
        ):
            for new in _forecast.announced(parts, everything, int):
                move_to(done := done + new)
                if callback is not None:
                    with _modes.as_user(callback):
                        callback(so_far())
        return so_far()


def _prepare(problems: Any, methods: Any, sampler: Any, **options: Any) -> dict[Any, Row]:
    """All cells, so that a mistake in the last one shows before the first has run."""
    _check_labels("problems", problems)
    _check_labels("methods", methods)
    samplers = sampler if isinstance(sampler, Mapping) else dict.fromkeys(problems, sampler)
    for label in samplers.keys() - problems.keys():
        raise ValueError(f"sampler has the label {label!r}, but problems has {list(problems)}.")
    rows: dict[Any, Row] = {label: {} for label in problems}
    for label, problem in problems.items():
        with naming(f"problems[{label!r}]"):
            resolved = _instances.resolve(problem, options["key"])
        for name, method in methods.items():
            with naming(f"problems[{label!r}] with methods[{name!r}]"):
                cell = _experiment.prepare(
                    *resolved, method, sampler=samplers.get(label), **options
                )
            rows[label][name] = cell
    return rows


def _check_labels(name: str, labelled: Any) -> None:
    if not isinstance(labelled, Mapping):
        raise TypeError(
            f'{name} must be a dict from a label to each, as in {{"first": {name[:-1]}}}; got '
            f"{type(labelled).__name__}."
        )
    if not labelled:
        raise ValueError(f"{name} is empty. Give it at least one label and {name[:-1]}.")
    for label in labelled:
        if label != label:
            raise ValueError(f"{name} has the label {label!r}, which equals nothing. Use another.")


@contextlib.contextmanager
def naming(cell: str) -> Iterator[None]:
    """A block whose errors say which ``cell`` they are about."""
    try:
        yield
    except Exception as error:
        if type(error) in (TypeError, ValueError) and len(error.args) == 1:
            error.args = (f"In {cell}: {error}",)
        else:
            error.add_note(f"That was in {cell}.")
        raise
