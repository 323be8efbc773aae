"""One trial as a pure ``init``, ``step`` and ``finish``. Batches map these from outside."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sgm_jax._inputs import _sparse
from sgm_jax._objective import _kinks, _trust
from sgm_jax._objective._problem import Problem
from sgm_jax._result import Result, Status
from sgm_jax._trial import _audit, _certificate, _ergodic, _packed
from sgm_jax._util import _tree
from sgm_jax._util._inlining import inlined
from sgm_jax._util._struct import Struct
from sgm_jax._util._tree import PyTree
from sgm_jax.methods._base import Method, Setting
from sgm_jax.methods._rule import Rule

RUNNING = -1


class State(NamedTuple):
    """What a trial carries from step to step. The parts that nobody will read are ``None``.

    Its points may be packed into vectors. `Trial.point` gives the user's.
    """

    x: PyTree
    memory: PyTree
    status: Array
    best: Array
    key: Array | None = None
    doubts: _trust.Doubts | None = None
    certificate: _certificate.Certificate | None = None
    x_best: PyTree = None
    x_last: PyTree = None
    steps: Array | None = None
    average: _ergodic.Average | None = None
    bound: _ergodic.ConvexBound | _ergodic.StronglyConvexBound | None = None


class Info(NamedTuple):
    """What one step saw and chose."""

    value: Array
    grad_norm: Array
    alpha: Array
    beta: Array


class Trial(Struct):
    """A problem, a method and a stopping rule.

    Attributes:
        steps: The number of updates. The oracle is called once more, at the point they lead to.
        tol: Stop once the certified gap is this small.
        certify: Keep a certificate.
        report: Keep what `finish` needs, and not just the best value and the status.
    """

    problem: Problem
    method: Method
    steps: int
    tol: Any
    certify: bool
    report: bool

    def with_args(self, own: PyTree) -> "Trial":
        """This trial with its ``own`` data in place of the problem's. See `solve_batch`."""
        if own is None:
            return self
        return self._replace(problem=self.problem._replace(args=_overlay(self.problem.args, own)))

    @inlined
    def init(self, x0: PyTree, key: Array | None, feasible: Array | bool = True) -> State:
        kinks = self.method.uses_cuts and _kinks.may_have_kinks(self.problem.value, x0)
        problem = _packed.problem(self.problem)
        x0, dtype = _packed.packed(problem, x0), _tree.scalar_dtype(x0)
        state = State(
            x=x0,
            memory=self.method._init(x0, problem.domain, kinks),
            status=_code(feasible, RUNNING, Status.INFEASIBLE_START),
            best=jnp.full((), jnp.inf, dtype),
            key=None if problem.oracle is None else key,
            doubts=_trust.first_doubts(problem, x0) if self._takes_cuts() else None,
            certificate=_certificate.init(x0) if self.certify else None,
        )
        if self.report:
            state = state._replace(x_best=x0, x_last=x0, steps=jnp.zeros((), jnp.int32))
        if self.report and isinstance(self.method, Rule):
            bound = _ergodic.init_bound(self.method, x0)
            state = state._replace(average=_ergodic.init_average(x0), bound=bound)
        return state

    @inlined
    def step(self, state: State, count: Array) -> tuple[State, Info]:
        """Call the oracle at the current point and, unless the trial ends there, move on.

        ``count`` is the number of updates so far. It is the same for every running trial of a
        batch, which then works out schedules and powers of it once.
        """
        problem = _packed.problem(self.problem)
        x, setting = state.x, self._setting(problem, state.x)
        key = None if state.key is None else jax.random.fold_in(state.key, count)
        seen = problem._evaluate(x, key, mends_norms=self.method.uses_cuts)
        running, doubts = state.status == RUNNING, state.doubts
        if self._takes_cuts():
            cut, doubts = _trust.trusted_cut(
                problem, x, seen, doubts, count, running, mends_nan=self.method.uses_cuts
            )
            seen = seen._replace(cut=cut, corner=setting.domain.linear_min(cut.slope))
        move = self.method._step(state.memory, x, seen, count, setting)

        good = running & seen.ok
        improved = running & (seen.value < state.best) & (seen.value > -jnp.inf)
        best = jnp.where(improved, seen.value, state.best)

        status = _code(count >= self.steps, Status.FINISHED, RUNNING)
        status = _code(move.valid | (count >= self.steps), status, Status.INVALID_STEP)
        certificate = state.certificate
        if certificate is not None:
            new = _certificate.update(certificate, setting.domain, seen, move.lower, best, count)
            certificate = _tree.where(running & (cut.error < jnp.inf), new, certificate)
            if self.tol is not None:
                proved = _certificate.gap(certificate, best) <= self.tol
                status = _code(proved, Status.CONVERGED, status)
        status = _code(seen.ok | move.retreats, status, Status.NO_SUBGRADIENT)
        status = _code(running, status, state.status)

        # `where`, not a mask that multiplies: a stopped trial's move may be NaN.
        moves = status == RUNNING
        state = state._replace(
            x=_tree.where(moves, move.x, x),
            memory=move.memory,
            status=status,
            best=best,
            doubts=doubts,
            certificate=certificate,
        )
        if state.steps is not None:
            state = state._replace(
                x_best=_tree.where(improved, x, state.x_best),
                x_last=_tree.where(good, x, state.x_last),
                steps=state.steps + moves,
            )
        if state.average is not None and state.bound is not None:
            assert isinstance(self.method, Rule)
            weight = self.method._weight(move, count, setting)
            average = _ergodic.add_to_average(state.average, x, weight)
            state = state._replace(
                average=_tree.where(moves, average, state.average),
                bound=_tree.where(moves, state.bound.add(move, weight, seen.norm), state.bound),
            )
        return state, Info(seen.value, seen.norm, move.alpha, move.beta)

    def gap(self, state: State) -> Array:
        """The gap so far. `verdict` has the last word on it."""
        if state.certificate is None:
            return jnp.full_like(state.best, jnp.inf)
        gap = _certificate.gap(state.certificate, state.best)
        return jnp.where(state.best < jnp.inf, gap, jnp.inf)

    @inlined
    def verdict(self, state: State) -> tuple[Array, Array]:
        """The status and the gap of a trial that has ended, once its certificate is audited."""
        status, gap, certificate = state.status, self.gap(state), state.certificate
        if certificate is None:
            return status, gap
        x = certificate.newest.point if state.steps is None else state.x_best
        claims, stopped = certificate.first < jnp.inf, status == Status.CONVERGED
        problem = _packed.problem(self.problem)
        refuted = _audit.refutes(problem, certificate, x, state.best, claims, stopped)
        status = _code(refuted & is_alive(status), Status.NOT_CONVEX, status)
        return status, jnp.where(refuted, jnp.inf, gap)

    @inlined
    def finish(self, state: State) -> Result:
        assert state.steps is not None
        problem, x, value = _packed.problem(self.problem), state.x_best, state.best
        status, gap = self.verdict(state)
        status = self.diagnose(status, state.x)
        x_avg, bound = x, jnp.full_like(value, jnp.inf)
        if state.average is not None and state.bound is not None:
            assert isinstance(self.method, Rule)
            mean, weight = _tree.cast_like(state.average.mean, x), state.average.weight
            x_avg = _tree.where(weight > 0, problem.domain.nudge(mean), mean)
            theorem = state.bound.value(
                self.method, self._setting(problem, x).radius, weight, state.steps
            )
            holds = (weight > 0) & (theorem >= 0) & (status != Status.NOT_CONVEX)
            if problem.oracle is not None:
                holds &= _ergodic.weights_ignore_noise(self.method)
            if state.doubts is not None and state.certificate is not None:
                # The theorem assumes true subgradients. Past a tie, the certificate must agree.
                certified = problem.value(x_avg) - state.certificate.lower
                theorem = jnp.where(state.doubts.any, jnp.maximum(theorem, certified), theorem)
            bound = jnp.where(holds, theorem, bound)
        if problem.oracle is not None:
            x, value = x_avg, problem.value(x_avg)
            value = jnp.where(status == Status.INFEASIBLE_START, jnp.inf, value)
        alive = is_alive(state.status)
        x, x_last, x_avg = (_packed.unpacked(problem, v) for v in (x, state.x_last, x_avg))
        return Result(x, value, x_last, x_avg, alive, status, state.steps, gap, bound)

    @inlined
    def point(self, x: PyTree) -> PyTree:
        """A point of a `State`, in the structure of the problem's ``x0``."""
        return _packed.unpacked(_packed.problem(self.problem), x)

    def _takes_cuts(self) -> bool:
        return self.certify or self.method.uses_cuts

    def _setting(self, problem: Problem, x: PyTree) -> Setting:
        radius = jnp.asarray(problem.radius, _tree.scalar_dtype(x))
        return Setting(problem.domain, radius, self.steps, problem.value)

    @inlined
    def diagnose(self, status: Array, x: PyTree) -> Array:
        """Tell the kinds of failure apart. The loop only notes that the oracle failed."""
        problem = _packed.problem(self.problem)
        inside = (status == Status.NO_SUBGRADIENT) & problem.domain.is_interior(x)
        finite = problem.fun is None or jnp.isfinite(problem.value(x))
        fault = _code(finite, Status.NONFINITE_GRADIENT, Status.NONFINITE_VALUE)
        return _code(inside, fault, status).astype(jnp.int32)


def _overlay(shared: PyTree, own: PyTree) -> PyTree:
    if isinstance(own, dict) and isinstance(shared, dict):
        return shared | {name: _overlay(shared.get(name), part) for name, part in own.items()}
    if shared is None or not any(v is None for v in jax.tree.leaves(own, lambda v: v is None)):
        return own
    return jax.tree.map(
        lambda a, b: b if a is None else a,
        own,
        shared,
        is_leaf=lambda v: v is None or _sparse.is_jax(v),
    )


def is_alive(status: Array) -> Array:
    return status < Status.NO_SUBGRADIENT


def _code(condition: Array | bool, then: Array | int, otherwise: Array | int) -> Array:
    return jnp.where(condition, jnp.asarray(then, jnp.int8), jnp.asarray(otherwise, jnp.int8))
