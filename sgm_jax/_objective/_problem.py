"""A convex problem and its first-order oracle."""

import functools
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sgm_jax import oracles
from sgm_jax._evaluate import evaluate
from sgm_jax._inputs import _checks, _data, _labels
from sgm_jax._objective import _autodiff, _extrema, _user_sets
from sgm_jax._objective._analysis import Analysis, analyse
from sgm_jax._objective._cut import Cut
from sgm_jax._tracing._traced import Traced, is_own_function
from sgm_jax._util import _brief, _tree
from sgm_jax._util._inlining import reused
from sgm_jax._util._modes import as_user, entry_point
from sgm_jax._util._struct import Struct, fields
from sgm_jax._util._tree import PyTree
from sgm_jax.sets._base import ConvexSet, as_set
from sgm_jax.sets._geometry import without_fixed

_FUNCTIONS = ("fun", "subgradient", "has_subgradient")
_FIELDS = (*_FUNCTIONS, "domain", "x0", "args", "f_star", "radius", "oracle")
_bounded: weakref.WeakKeyDictionary["Problem", bool] = weakref.WeakKeyDictionary()


class Evaluation(NamedTuple):
    """What one call of the oracle says about a point."""

    value: Array  # NaN under a stochastic oracle, which sees no value.
    grad: PyTree
    norm: Array
    ok: Array  # Whether a subgradient exists here.
    cut: Cut | None = None  # One that can be trusted, for a method that `uses_cuts`.
    corner: PyTree = None  # Where that cut is least over the set.


class Problem(Struct):
    """Minimize a convex function over a convex set. A problem is a pytree.

    Args:
        fun: The objective ``fun(x)``, or ``fun(x, args)`` if ``args`` is given. It returns a real
            scalar. It may be ``None`` if ``oracle`` is your own function. Each call of a solver
            uses the values that your functions close over at that moment.
        domain: A set from `sgm_jax.sets`.
        x0: The start, any pytree of arrays. It fixes the shape and dtype of every iterate.
        args: A pytree of data, which `solve_batch` can vary from trial to trial.
        f_star: The optimal value, if known. It judges success, and no method reads it.
        radius: The paper's R: every feasible point is within R of a minimizer. By default the
            diameter of ``domain``. On an unbounded one, the paper's rules need it and `auto`
            does not.
        subgradient: A function with the arguments of ``fun`` that replaces autodiff.
        has_subgradient: A function with the arguments of ``fun``, or of ``x`` alone, that says
            where a subgradient exists. Without it, one does where value and gradient are finite.
        oracle: Makes the problem stochastic: see `sgm_jax.oracles`.

    Examples:
        >>> import sgm_jax as sgm
        >>> problem = Problem(lambda x: jnp.sum(x * jnp.log(x)), sgm.sets.Simplex(), [0.9, 0.1])
        >>> print(sgm.solve(problem).x.round(6))
        [0.5 0.5]
    """

    _radius_can_change = False
    _has_fixed = False  # A snapshot sets it, so that other domains pay nothing for fixed entries.

    @entry_point
    def __init__(
        self,
        fun: Callable[..., Any] | None,
        domain: ConvexSet,
        x0: PyTree,
        *,
        args: PyTree = None,
        f_star: float | Array | None = None,
        radius: float | Array | None = None,
        subgradient: Callable[..., PyTree] | None = None,
        has_subgradient: Callable[..., Any] | None = None,
        oracle: Any = None,
    ) -> None:
        if callable(oracle):
            oracle = oracles._Keyed(_checks.function("oracle", oracle))
        elif not isinstance(oracle, oracles._Oracle | None):
            raise TypeError(
                f"oracle must come from sgm.oracles, or be a function of (x, key); got {oracle!r}."
            )
        optional = isinstance(oracle, oracles._Keyed)
        self.fun = _checks.function("fun", fun, optional=optional)
        self.domain = as_set(domain)
        self.x0 = _checks.point("x0", x0)
        self.args = _data.shared(args, fun, _tree.scalar_dtype(self.x0))
        self.subgradient = _checks.function("subgradient", subgradient, optional=True)
        self.has_subgradient = _checks.function("has_subgradient", has_subgradient, optional=True)
        self.oracle = oracle
        if f_star is not None:
            f_star = _checks.number("f_star", f_star, np.isfinite, "a finite number")
        self.f_star = f_star
        if _tree.size(self.x0) == 0:
            raise ValueError(f"x0 must hold at least one number, got {x0!r}.")
        self.radius = radius_or_diameter(radius, self.domain, self.x0)
        if radius is None and not _user_sets.is_built_in(self.domain):
            self._radius_can_change = True
        _labels.check_order({"x0": self.x0, "domain": self.domain, "args": self.args})
        if _labels.on(self.x0):
            jax.eval_shape(lambda: self.domain.contains(self.x0))  # The set compares their labels.

    @entry_point
    def replace(self, **changes: Any) -> Self:
        """A copy with other values for some arguments of `Problem`, checked as a new one is.

        A ``radius`` that is the diameter of the domain is measured again. Any other is kept, and so
        is ``f_star``: if the change makes them untrue, pass new ones or ``None``.

        Examples:
            >>> import sgm_jax as sgm
            >>> problem = Problem(lambda x: (x - 3) ** 2, sgm.sets.Box(0, 1), 0.5)
            >>> wider = problem.replace(domain=sgm.sets.Box(0, 2))
            >>> print(sgm.solve(wider).x.round(6), wider.radius)
            2.0 2.0
        """
        if unknown := sorted(changes.keys() - set(_FIELDS)):
            raise TypeError(f"A problem has no {unknown[0]}. Replace any of {', '.join(_FIELDS)}.")
        given: dict[str, Any] = {name: getattr(self, name) for name in _FIELDS}
        given |= {"radius": None} | changes
        new = object.__new__(type(self))
        Problem.__init__(new, **given)
        if "radius" not in changes and not self._radius_can_change:
            width = diameter(self.domain, self.x0)
            xp: Any = jnp if _checks.is_traced((self.radius, width, new.radius)) else np
            measured = xp.isclose(self.radius, width, rtol=4 * _tree.eps(width), atol=0)
            if xp is jnp:
                vars(new)["radius"] = jnp.where(measured, new.radius, self.radius)
            elif not measured:
                vars(new)["radius"] = self.radius
            if xp is jnp or not measured:
                vars(new).pop("_radius_can_change", None)
        others = fields(self).keys() - {*_FIELDS, "_radius_can_change"}  # Those of a subclass.
        vars(new).update({name: getattr(self, name) for name in others})
        return new

    def __repr__(self) -> str:
        def given(*names: str) -> dict[str, str]:
            values = {name: v for name in names if (v := getattr(self, name)) is not None}
            return {name: getattr(v, "__name__", "") or _brief.of(v) for name, v in values.items()}

        rows = [given(*_FUNCTIONS, "oracle"), given("domain"), given("x0"), given("args")]
        return _brief.record(type(self).__name__, [*rows, given("f_star", "radius")])

    @entry_point
    def value(self, x: PyTree) -> Array:
        """The exact objective at ``x``."""
        x = _checks.point("x", x)
        _labels.check_order({"x": x, "x0": self.x0})
        return self._value(x, self.args)

    def _value(self, x: PyTree, args: PyTree) -> Array:
        return _value(self.fun, x, args)

    def _analyse(self, x: PyTree, thorough: bool = False) -> Analysis:
        return _of_objective(_analyse, self.fun, x, self.args, thorough=thorough)

    def _value_and_subgradient(
        self, x: PyTree, args: PyTree, mends_norms: bool = False
    ) -> tuple[Array, PyTree]:
        value, grad = self._value_and_slope(x, args, mends_norms)
        return value, self._on_free(grad)

    def _value_and_slope(self, x: PyTree, args: PyTree, mends_norms: bool) -> tuple[Array, PyTree]:
        if self.subgradient is not None:
            given = functools.partial(call, "subgradient", self.subgradient, args=args)
            grad = _extrema.call(lambda x: shaped_as("subgradient", given(x), x), x)
            return self._value(x, args), grad
        return _of_objective(_value_and_grad, self.fun, x, args, mends_norms=mends_norms)

    def _on_free(self, grad: PyTree) -> PyTree:
        """No step follows the slope along a fixed entry, which may well be infinite."""
        return without_fixed(self.domain, grad) if self._has_fixed else grad

    def _evaluate(self, x: PyTree, key: Array | None, mends_norms: bool = False) -> Evaluation:
        """Call the oracle once. ``key`` is for a stochastic one."""
        if self.oracle is None:
            value, grad = self._value_and_subgradient(x, self.args, mends_norms)
            ok = jnp.isfinite(value)
        else:
            assert key is not None
            value = jnp.full((), jnp.nan, _tree.scalar_dtype(x))
            grad, ok = self._on_free(self._draw(x, key)), jnp.array(True)
        if self.has_subgradient is not None:
            ok &= self._allows(x)
        norm = _tree.norm(grad)
        return Evaluation(value, grad, norm, ok & (norm < jnp.inf))

    def _draw(self, x: PyTree, key: Array) -> PyTree:
        estimate = self.oracle.draw(
            lambda x, args: self._value_and_slope(x, args, False)[1], x, self.args, key
        )
        return shaped_as("oracle", estimate, x)

    def _allows(self, x: PyTree) -> Array:
        """What ``has_subgradient`` says."""
        with_args = self.args is not None and _checks.accepts(self.has_subgradient, 2)
        args = self.args if with_args else None
        return _tree.every(call("has_subgradient", self.has_subgradient, x, args))


def _value(fun: Any, x: PyTree, args: PyTree) -> Array:
    if fun is None:
        return jnp.full((), jnp.nan, _tree.scalar_dtype(x))
    value = call("fun", fun, x, args)
    if not jax.tree_util.all_leaves([value]) or jnp.ndim(value) != 0:
        raise ValueError(
            f"fun must return one scalar, but returned shape {jax.tree.map(jnp.shape, value)}. "
            "Sum or average its terms."
        )
    if jnp.iscomplexobj(value):
        raise ValueError("fun must return a real scalar, not a complex one. Take its `.real`.")
    return jnp.asarray(value, _tree.scalar_dtype(x))


def _value_and_grad(x: PyTree, args: PyTree, fun: Any, mends_norms: bool) -> tuple[Array, PyTree]:
    value, grad = _autodiff.value_and_grad(lambda x: _value(fun, x, args), x, mends_norms)
    # For complex points, JAX returns the conjugate of the direction of ascent.
    return value, jax.tree.map(jnp.conj, grad)


def _analyse(x: PyTree, args: PyTree, fun: Any, thorough: bool) -> Analysis:
    return analyse(lambda x: _value(fun, x, args), x, thorough)


def _of_objective(fn: Callable[..., Any], fun: Any, x: PyTree, args: PyTree, **static: Any) -> Any:
    """``fn(x, args, fun)``, which is traced only once if ``fun`` cannot change."""
    if isinstance(fun, Traced):
        return reused(fn)(x, args, fun, **static)
    return (reused(fn) if is_own_function(fun) else fn)(x, args, fun=fun, **static)


def as_problem(problem: Any) -> Problem:
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be an sgm.Problem(fun, domain, x0), got {problem!r}.")
    return problem


def _diameter(domain: ConvexSet, like: PyTree) -> Array:
    # No solution depends on it, and that of an unbounded set would have a NaN derivative.
    domain, like = jax.lax.stop_gradient((domain, like))
    width = domain.diameter(like)
    return jnp.where(width == 0, 1, width)  # Any radius serves for a single point, but 0 does not.


def diameter(domain: ConvexSet, like: PyTree) -> Array:
    return evaluate(_diameter, _user_sets.stamp(domain, like), like)


def is_bounded(problem: Problem) -> bool:
    """Whether its domain is. Each study asks, so the answer is kept unless the set can change."""
    if problem not in _bounded or not _user_sets.is_built_in(problem.domain):
        _bounded[problem] = bool(np.isfinite(diameter(problem.domain, problem.x0)))
    return _bounded[problem]


def present_radius(problem: Problem, domain: ConvexSet) -> Any:
    """The problem's radius, measured again if it is that of a user's set, which may have grown."""
    if problem._radius_can_change:
        return radius_or_diameter(None, domain, problem.x0)
    return problem.radius


def radius_or_diameter(radius: Any, domain: ConvexSet, like: PyTree) -> Any:
    """The paper's R: ``radius`` if given, or else the diameter, which may be infinite."""
    width = diameter(domain, like)  # This also checks the set's shapes against the point's.
    domain.validate_for(like)
    if radius is not None:
        return _checks.positive("radius", radius)
    return width if _checks.is_traced(width) else float(width)


def finite_radius(radius: Any) -> Any:
    """``radius``, for a rule whose steps are in proportion to it."""
    if not _checks.is_traced(radius) and not np.isfinite(radius):
        raise ValueError(
            "The domain is unbounded, so it gives this rule no radius. Pass radius=, a bound on "
            "the distance from the iterates to a minimizer, or bound the domain. In solve, "
            "sgm.methods.auto() needs neither."
        )
    return radius


def resolve_radius(radius: Any, domain: ConvexSet, like: PyTree) -> Any:
    """As `radius_or_diameter`, where ``domain`` must be bounded if no ``radius`` is given."""
    return finite_radius(radius_or_diameter(radius, domain, like))


def call(name: str, fn: Callable[..., Any], x: PyTree, args: PyTree) -> Any:
    inputs = (x,) if args is None else (x, args)
    if not _checks.accepts(fn, len(inputs)):
        raise TypeError(
            f"{name} is called as {name}(x) without args=, and as {name}(x, args) with it. "
            f"This problem has {'no ' if args is None else ''}args, but {name} does not fit that."
        )
    try:
        with as_user(fn):
            return fn(*inputs)
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise TypeError(
            f"JAX cannot trace {name}. Write it with jax.numpy in place of numpy or math, and "
            "with jnp.where or jnp.maximum in place of `if` or max()."
        ) from error


def shaped_as(name: str, grad: PyTree, x: PyTree) -> PyTree:
    if isinstance(x, Array) and isinstance(grad, list | tuple):
        grad = jnp.asarray(grad)
    got, wanted = jax.tree.map(jnp.shape, grad), jax.tree.map(jnp.shape, x)
    if jax.tree.flatten(got) != jax.tree.flatten(wanted):
        raise ValueError(f"{name} must return the shape of x, {wanted}, but returned {got}.")
    return _tree.cast_like(grad, x)
