"""`bundle`, which takes proximal bundle steps from start to end."""

from sgm_jax._inputs import _checks
from sgm_jax._util import _control, _tree
from sgm_jax._util._tree import PyTree
from sgm_jax.methods._adaptive import Adaptive, Choice, View
from sgm_jax.methods._base import Method
from sgm_jax.methods._bundle import _proximal
from sgm_jax.sets import ConvexSet


class Bundle(Adaptive):
    def __init__(self, cuts: int | None) -> None:
        self.cuts = None if cuts is None else _checks.count("cuts", cuts, minimum=2)

    def _start(self, x: PyTree, domain: ConvexSet, kinks: bool) -> _proximal.State:
        return _proximal.init(x, self.cuts or _proximal.default_size(x))

    def _choose(self, memory: _proximal.State, view: View) -> Choice:
        here, best, count, first, setting, _ = view
        state = _proximal.step(memory, here, best.value, count, first, setting)
        z = _control.where_needed(
            view.lost, lambda: setting.domain.project(view.or_rescue(here.x)), state.candidate
        )
        state = state._replace(lower=_tree.where(view.lost, memory.lower, state.lower))
        return Choice(state.center, z, state.control.t, state, state.lower)


def bundle(cuts: int | None = None) -> Method:
    """A proximal bundle method that glides, for objectives with kinks. It needs an exact oracle.

    The largest of the stored cuts is a model of the objective. Each step calls the oracle once,
    and glides 0.9 of the way from a center ``c`` to the candidate

        z = argmin over the set of  max_i cut_i(z) + |z - c|^2 / (2 t).

    The center moves if the value fell by a tenth of what the model predicted. The parameter ``t``
    follows Kiwiel's proximity control, and the norm is scaled by the set and by the slopes seen.
    The weights that solve the subproblem give a mean of cuts, whose least value over the set
    certifies ``Result.gap``. `auto` takes these steps wherever it meets kinks.

    Reference: Kiwiel, "Proximity control in bundle methods for convex nondifferentiable
    minimization", Mathematical Programming 46 (1990).

    Args:
        cuts: How many cuts to keep, at least 2. The method is fast if this exceeds the number of
            pieces that meet at the minimum. The default is 5 more than the number of unknowns, and
            at most 64. For n unknowns, memory grows as ``cuts * n``, and the work of a step as
            ``cuts**2 * (cuts + n)``.

    Examples:
        >>> import jax.numpy as jnp
        >>> import sgm_jax as sgm
        >>> data = jnp.array([1.0, 2.0, 4.0, 8.0, 9.0])
        >>> median = sgm.Problem(lambda x: jnp.sum(abs(x - data)), sgm.sets.Box(0, 10), 9.5)
        >>> result = sgm.solve(median, bundle(), tol=1e-9)
        >>> print(f"{result.x:.6f}", result.steps < 30)
        4.000000 True
    """
    return Bundle(cuts)
