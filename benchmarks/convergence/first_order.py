"""The first-order methods that a user would pick instead, each as one compiled loop.

Where a method has a setting to choose, it runs with several and keeps the best in hindsight.
"""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import sgm_jax as sgm
from convergence.cases import Case
from convergence.runs import Budget, Run, first_order_run, lowest_so_far, timed

with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
    import jaxopt

CLIPS = (1e-3, 1e-6, 1e-9, 1e-12)


def _oracle(problem: sgm.Problem, x: Array) -> tuple[Array, Array]:
    value, grad = jax.value_and_grad(problem.value)(x)
    return value, grad.conj()


def _clipped(project: Callable[[Array], Array], middle: Array, clip: Array, y: Array) -> Array:
    """Project on the set shrunk towards its middle. On a simplex, that is ``x >= clip / n``."""
    return clip * middle + (1 - clip) * project((y - clip * middle) / (1 - clip))


def _best_of(
    settings: dict[str, Callable[[], Any]], read: Callable[[Any], tuple], budget: Budget
) -> Run:
    """Time the setting that ends lowest. ``read`` turns its output into values and calls."""
    tried = {label: timed(loop) for label, loop in settings.items()}
    traces = {label: read(out) for label, (out, _) in tried.items()}

    def merit(label: str) -> tuple[float, float]:
        best = lowest_so_far(traces[label][0])
        # Of those that end level, the one that was lowest on the way.
        return round(best[-1], 12), best.mean()

    label = min(traces, key=merit)
    _, seconds = timed(settings[label], budget.repeats)
    return first_order_run(*traces[label], seconds, max(s for _, s in tried.values()), label)


def _one_call_a_step(values: Array) -> tuple[Array, np.ndarray]:
    return values, np.arange(1, len(values) + 1)


@functools.partial(jax.jit, static_argnums=1)
def _psg(problem: sgm.Problem, calls: int, clip: Array) -> Array:
    def step(x: Array, s: Array) -> tuple[Array, Array]:
        value, g = _oracle(problem, x)
        y = x - problem.radius / (jnp.linalg.norm(g) * jnp.sqrt(s)) * g
        return _clipped(problem.domain.project, problem.x0, clip, y), value

    return lax.scan(step, problem.x0, jnp.arange(1.0, calls + 1))[1]


def clipped_psg(case: Case, budget: Budget) -> Run:
    """Projected subgradient steps of length R / sqrt(s), kept off the boundary by a clip."""
    settings = {
        f"clip {c:g}": functools.partial(_psg, case.problem, budget.calls, c) for c in CLIPS
    }
    return _best_of(settings, _one_call_a_step, budget)


@functools.partial(jax.jit, static_argnums=(1, 2))
def _em(problem: sgm.Problem, calls: int, update: Callable[[Array, Array], Array]) -> Array:
    def step(x: Array, _: None) -> tuple[Array, Array]:
        value, g = _oracle(problem, x)
        return update(x, g), value

    return lax.scan(step, problem.x0, length=calls)[1]


def em(case: Case, budget: Budget) -> Run | None:
    """The problem's own multiplicative update, if it has one."""
    if case.em is None:
        return None
    loop = functools.partial(_em, case.problem, budget.calls, case.em)
    return _best_of({"": loop}, _one_call_a_step, budget)


def _spectral(fn: Callable[[Array], Array], x: Array) -> Array:
    """``fn`` of a vector, or of a Hermitian matrix's eigenvalues."""
    if x.ndim == 1:
        return fn(x)
    values, vectors = jnp.linalg.eigh(x)
    return (vectors * fn(values)[None]) @ vectors.conj().T


@functools.partial(jax.jit, static_argnums=1)
def _mirror(problem: sgm.Problem, calls: int, growth: Array) -> Array:
    def attempt(carry: tuple, _: None) -> tuple[tuple, Array]:
        here, rate = carry
        logits, x, value, g = here
        logits = logits - rate * g
        # Centring keeps the logits from growing until they lose their digits.
        identity = jnp.eye(len(x)) if x.ndim == 2 else 1
        logits = logits - jnp.vdot(x, logits).real * identity
        new = _spectral(jax.nn.softmax, logits)
        there = (logits, new, *_oracle(problem, new))
        accept = there[2] <= value + 1e-4 * jnp.vdot(g, new - x).real
        here = jax.tree.map(lambda a, b: jnp.where(accept, a, b), there, here)
        return (here, rate * jnp.where(accept, growth, 0.5)), here[2]

    x = problem.x0  # Every case starts at the uniform point, whose logits are zero.
    start = (jnp.zeros_like(x), x, *_oracle(problem, x))
    return jnp.append(start[2], lax.scan(attempt, (start, 1.0), length=calls - 1)[1])


def mirror_descent(case: Case, budget: Budget) -> Run | None:
    """Entropic mirror descent with Armijo's search. The step grows after each success."""
    if not isinstance(case.problem.domain, sgm.sets.Simplex | sgm.sets.Spectraplex):
        return None
    loop = functools.partial(_mirror, case.problem, budget.calls)
    settings = {f"growth {g:g}": functools.partial(loop, g) for g in (1.1, 1.3, 2.0)}
    return _best_of(settings, _one_call_a_step, budget)


@functools.partial(jax.jit, static_argnums=(1, 2))
def _jaxopt(problem: sgm.Problem, calls: int, fista: bool, clip: Array) -> tuple[Array, Array]:
    domain, x0, spent = problem.domain, problem.x0, jax.new_ref(jnp.zeros((), int))

    # jaxopt takes real arrays only, so it sees a complex entry as two.
    def value_and_grad(pairs: Array) -> tuple[Array, Array]:
        spent[...] += 1
        value, g = _oracle(problem, pairs.view(x0.dtype))
        return jnp.where(jnp.isnan(value), jnp.inf, value), g.view(float)  # It would accept NaN.

    def project(y: Array) -> Array:
        if isinstance(domain, sgm.sets.Box):
            return jaxopt.projection.projection_box(y, (domain.lower, domain.upper))
        return _spectral(jaxopt.projection.projection_simplex, y)

    solver = jaxopt.ProjectedGradient(
        value_and_grad,
        lambda pairs, _: _clipped(project, x0, clip, pairs.view(x0.dtype)).view(float),
        value_and_grad=True,
        acceleration=fista,
        maxls=50,
    )

    def step(carry: tuple, _: None) -> tuple[tuple, tuple[Array, Array]]:
        carry = lax.cond(spent[...] < calls, lambda: tuple(solver.update(*carry)), lambda: carry)
        return carry, (carry[0].view(x0.dtype), spent[...])

    # An iteration takes at least two calls: a gradient, and a value for its search.
    return lax.scan(step, (x0.view(float), solver.init_state(x0.view(float))), length=calls // 2)[1]


@jax.jit
def _values(problem: sgm.Problem, points: Array) -> Array:
    """Untimed, and at the nearest feasible points: jaxopt projects a far point to one outside."""
    return lax.map(lambda x: problem.value(problem.domain.project(x)), points, batch_size=50)


def projected_gradient(case: Case, budget: Budget) -> Run:
    """jaxopt's ProjectedGradient with its line search, with and without acceleration."""

    def read(out: tuple[Array, Array]) -> tuple[np.ndarray, np.ndarray]:
        calls, first = np.unique(out[1], return_index=True)
        return np.asarray(_values(case.problem, out[0]))[first], calls

    loop = functools.partial(_jaxopt, case.problem, budget.calls)
    settings = {
        f"{'FISTA' if fista else 'plain'}, clip {clip:g}": functools.partial(loop, fista, clip)
        for fista in (True, False)
        for clip in CLIPS
    }
    return _best_of(settings, read, budget)
