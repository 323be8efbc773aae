"""The last word on a certificate: is the objective plainly not convex?

A conflict between cuts counts only if it is far beyond a thorough estimate of the rounding. And a
bound is put to the test before it is claimed, since a run that starts or ends at a stationary point
has seen nothing that could contradict it. A few descents start near the best point, at several
distances. None may find a value below the bound.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from sgm_jax._objective import _cut, _trust
from sgm_jax._objective._problem import Problem
from sgm_jax._trial._certificate import Certificate
from sgm_jax._util import _tree
from sgm_jax._util._tree import PyTree

_WITNESS = -2  # Before the probes, a visit there and one to the best point measure the rounding.
_DESCENTS, _LENGTH = 4, 16  # For a start that was never improved on.
_FEW = 3  # Probes for any other run.
_MARGIN = 8  # Estimated errors by which a conflict must exceed rounding.


class _Audit(NamedTuple):
    turn: Array
    point: PyTree  # The last one visited,
    slope: PyTree
    alpha: Array  # and the step size from there.
    refuted: Array


def refutes(
    problem: Problem,
    certificate: Certificate,
    x: PyTree,
    best: Array,
    claims: Array,
    stopped: Array,
) -> Array:
    """Whether the objective contradicts ``certificate``.

    ``x`` is the point whose value is ``best``, ``claims`` says that there is anything to audit, and
    ``stopped`` that the gap ended the run.
    """
    domain, noise = problem.domain, _cut.noise(x)
    lower = certificate.lower - 2 * certificate.conflict
    radius = _trust.working_radius(problem.radius, x)
    across = 4 * _tree.size(x) ** 0.5  # So many pushes from the middle make about a third of it.

    def visit(old: _Audit) -> _Audit:
        descent, fresh = lax.div(old.turn, jnp.int32(_LENGTH)), old.turn % _LENGTH == 0
        # Descents come in pairs that set out in opposite directions.
        push = _trust.scatter(domain, x, radius, descent >> 1, inward=False)
        reach = jnp.asarray(-0.06, best.dtype) ** descent.astype(best.dtype)
        base, way = _tree.where(fresh, (x, push), (old.point, old.slope))
        y = _tree.add_scaled(base, jnp.where(fresh, across * reach, -old.alpha), way)
        given = _tree.where(old.turn == _WITNESS, certificate.witness, x)
        point = _tree.where(old.turn >= 0, _trust.approach(domain, base, y), given)

        cut, _ = _trust.raw_cut(problem, point, thorough=True)
        below = cut.value + _MARGIN * cut.error < lower - noise * abs(lower)
        explains = (old.turn == _WITNESS) | (cut.error < jnp.inf)
        explains &= certificate.conflict <= _MARGIN * cut.error
        refuted = jnp.where(old.turn >= 0, old.refuted | below, old.refuted & ~explains)

        # Barzilai and Borwein's long step, which is quick to find where the objective curves down.
        s = _tree.sub(point, old.point)
        alpha = _tree.dot(s, s) / _tree.dot(s, _tree.sub(cut.slope, old.slope))
        longest = abs(reach) * radius / jnp.sqrt(_tree.dot(cut.slope, cut.slope))
        alpha = jnp.where(fresh, longest / 64, jnp.where(alpha > 0, alpha, 8 * old.alpha))
        return _Audit(old.turn + 1, point, cut.slope, jnp.nan_to_num(alpha, posinf=0), refuted)

    stationary = best >= certificate.first - noise * abs(best)
    # A function that the user gave for the slope is called once a step, where that is enough.
    probes = jnp.where(stopped | (problem.subgradient is None), _FEW, 0)
    probes = jnp.where(stationary, _DESCENTS * _LENGTH, probes)
    doubted = claims & (certificate.conflict > 0)
    first = jnp.where(doubted, _WITNESS, 0).astype(jnp.int32)
    start = _Audit(first, x, x, jnp.zeros_like(best), doubted)
    return lax.while_loop(lambda audit: claims & (audit.turn < probes), visit, start).refuted
