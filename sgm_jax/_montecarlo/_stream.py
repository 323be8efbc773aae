"""What `success_rate` and `sweep` share: counts that grow, and that outlive Ctrl-C."""

import contextlib
from collections.abc import Callable, Generator, Iterator, Sequence
from typing import Any

import jax
from jax import Array
from jax.sharding import Mesh

from sgm_jax._engine import _hosts
from sgm_jax._engine._choice import Engine
from sgm_jax._montecarlo import _identity, _rounds
from sgm_jax._montecarlo._curves import Watched
from sgm_jax._montecarlo._experiment import Cell
from sgm_jax._montecarlo._rounds import Part
from sgm_jax._util import _keys, _modes


def totals(
    cells: Sequence[Cell], key: Array, span: range, mesh: Mesh | None, engine: Engine
) -> Generator[tuple[Part, int], None, None]:
    """The counts so far of ``cells`` on the same trials, and how many trials are new in them."""
    curves = isinstance(cells[0].experiment.trial, Watched)
    if agree({"curves": curves, "the number of methods": len(cells)}, mesh):
        for cell in cells:
            _identity.agree(cell.settings, cell.identity)
    total = None
    key = _keys.batch_invariant(key)
    studies = [cell.experiment.study(key) for cell in cells]
    with contextlib.closing(_rounds.count(studies, span, mesh, engine)) as parts:
        for part in parts:
            total = part if total is None else total.plus(part)
            yield total, part.trials


def agree(settings: dict[str, Any], mesh: Mesh | None) -> bool:
    """Whether all processes of a job make this call. If so, they must have the same settings."""
    if jax.process_count() == 1 or not (mesh is None or mesh.size == jax.device_count()):
        return False
    with _hosts.together():
        _hosts.agree(settings)
    return True


def warn_of_f_star(cell: Cell, total: Part, where: str = "") -> bool:
    """Warn if the trials show the ``f_star`` of their problem to be wrong, and say if they do."""
    tally = max(total.tallies, key=lambda tally: tally.below)
    if not tally.below:
        return False
    wrong = f"went below f_star={cell.experiment.trial.problem.f_star} by more than tol"
    if cell.experiment.instances is not None:
        wrong = "went below their f_star by more than tol, or had no finite one"
    _modes.warn(
        f"{where}{tally.below:,} of the first {tally.trials:,} trials {wrong}. So f_star is not "
        "the least value, and the success rate is too high. Correct f_star, or leave it out to "
        "judge by the certified gap."
    )
    return True


@contextlib.contextmanager
def kept_on_ctrl_c(name: str, so_far: Callable[[], Any]) -> Iterator[None]:
    """A block whose ``KeyboardInterrupt`` carries what was counted, as its attribute ``name``.

    It is raised all the same. To return would let a loop over studies go on, with a part taken for
    the whole.
    """
    try:
        yield
    except KeyboardInterrupt as interrupt:
        setattr(interrupt, name, found := so_far())
        if found is not None:
            interrupt.add_note(
                f"Counted so far:\n{found}\nThat is kept as this exception's `{name}`. At a prompt "
                f"or in a notebook, take it from sys.last_value.{name}."
            )
        raise
