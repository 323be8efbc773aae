"""How far rounding may have moved the result of each primitive, to first order.

This is Wilkinson's running error analysis. The error of a result is that of its operands, times
the size of its slope in each, plus half a unit in its own last place. So the error of a difference
follows the size of its terms, however small the difference itself is.
"""

import functools
import math
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sgm_jax._tracing import _jaxprs


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


_ENTRYWISE = _names(
    """div sqrt rsqrt cbrt square pow integer_pow exp exp2 expm1 log log2 log1p logistic sin cos tan
    sinh cosh tanh asin acos atan atan2 asinh acosh atanh erf erfc erf_inv lgamma digamma rem"""
)
_SAME_ERROR = _names("neg abs real imag conj complex copy stop_gradient name reduce_precision")
_REARRANGES = _names(
    """reshape squeeze broadcast_in_dim transpose rev slice dynamic_slice dynamic_update_slice
    gather scatter concatenate stack unstack split pad tile select_n"""
)
_SUMS = _names("reduce_sum cumsum reduce_window_sum scatter-add")
_PRODUCTS = _names("dot_general conv_general_dilated")
_SELECTS = _names("sort top_k cummax cummin reduce_window_max reduce_window_min clamp")
_STEPS = _names("sign floor ceil round")
_SPECTRA = _names("eigh svd")
# The most error of a function on the native engine, in units in the last place. See the manual.
ULPS = {
    name: ulps
    for ulps, names in {
        1: "sqrt log",
        2: "rsqrt exp exp2 tan asin acos atan2 cosh erf",
        3: "expm1 logistic log1p sin cos atan sinh tanh asinh acosh atanh",
        4: "cbrt pow",
        5: "erfc erf_inv",
        8: "lgamma digamma",
    }.items()
    for name in names.split()
}
_SMALL_PRODUCT = 1024  # Entries in an operand. A larger one is not gone through twice in a step.


class Rounded(NamedTuple):
    """A value of the traced program."""

    value: Any
    varies: bool = False  # Whether it is a float that depends on the point.
    error: Array | None = None  # None if it is exact, or does not vary.

    def bound(self) -> Array:
        return jnp.zeros_like(jnp.real(self.value)) if self.error is None else self.error


def is_float(value: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(value), jnp.inexact)


def error(eqn: Any, inputs: list[Rounded], out: Array, index: int, thorough: bool) -> Array | None:
    """The error of ``out``, the output of ``eqn`` with that index. ``None`` if it is exact.

    Unless ``thorough``, a large matrix product or a factorization is judged by its result alone.
    """
    name, errors = eqn.primitive.name, [a.error for a in inputs if a.error is not None]
    if name in _STEPS or (not errors and _is_exact(name)):
        return None
    size = jnp.abs(out)
    bound = _bound(eqn, inputs, size, index, thorough)
    return jnp.broadcast_to(bound.astype(size.dtype), size.shape)


def _is_exact(name: str) -> bool:
    extremum = name.removeprefix("reduce_") in ("max", "min")
    return extremum or name in _SAME_ERROR | _REARRANGES | _SELECTS


def _bound(eqn: Any, inputs: list[Rounded], size: Array, index: int, thorough: bool) -> Array:
    name, info = eqn.primitive.name, jnp.finfo(size.dtype)
    unit, first = float(info.eps) / 2, inputs[0]
    inherited = [a.error.astype(size.dtype) for a in inputs if a.error is not None]
    if name in _SAME_ERROR:
        return _total(inherited)
    if name == "convert_element_type":
        return _total([*inherited, unit * size])
    if name in ("add", "sub", "add_any"):
        # A constant term may be the result of rounding too, as in `y * log(y)`.
        constants = [unit * jnp.abs(a.value) for a in inputs if not a.varies]
        return _total([*inherited, *constants, unit * size])
    if name == "mul":
        pairs = (inputs, inputs[::-1])
        parts = [a.error * jnp.abs(b.value) for a, b in pairs if a.error is not None]
        return _total([*(part.astype(size.dtype) for part in parts), unit * size])
    if name in ("max", "min"):
        a, b = (first, inputs[1]) if name == "max" else (inputs[1], first)
        lead, both = a.value - b.value, _total(inherited)
        return jnp.where(
            lead > both, first.bound(), jnp.where(-lead > both, inputs[1].bound(), both)
        )
    if name in ("reduce_max", "reduce_min"):
        wins = contenders(first, eqn.params["axes"], largest=name == "reduce_max")
        return jnp.max(jnp.where(wins, first.bound(), 0), eqn.params["axes"], initial=0)
    if name in _SELECTS:
        return _total([jnp.max(e, initial=0) for e in inherited])
    if name in _REARRANGES:
        return _on(
            eqn, inputs, [a.bound() if is_float(a.value) else a.value for a in inputs], index
        )
    if name in _SUMS:
        terms = [a.bound() + unit * abs(a.value) if is_float(a.value) else a.value for a in inputs]
        return _on(eqn, inputs, terms, index)
    if name in _ENTRYWISE:
        parts = [
            jnp.where(a.error == 0, 0, _response(eqn, inputs, {i: a.error}, index))
            for i, a in enumerate(inputs)
            if a.error is not None
        ]
        return _total([*parts, _own(name, inputs, size)])
    if name in _PRODUCTS and (thorough or max(np.size(a.value) for a in inputs) <= _SMALL_PRODUCT):
        return _product(eqn, inputs, unit)
    # Other routines are taken to be backward stable: exact for operands that are a little off.
    own = 4 * unit * (jnp.max(size, initial=0) if name in _SPECTRA else size)
    if thorough:
        moves = {i: _jitter(a, unit) for i, a in enumerate(inputs) if a.varies}
    else:
        moves = {i: a.error for i, a in enumerate(inputs) if a.error is not None}
    if not moves or not (thorough or name in _PRODUCTS):
        return own
    try:
        return own + _response(eqn, inputs, moves, index)
    except (NotImplementedError, TypeError, ValueError):  # It has no derivative.
        return own


def _total(parts: list[Array]) -> Array:
    return functools.reduce(operator.add, parts)


def _on(eqn: Any, inputs: list[Rounded], operands: list[Array], index: int) -> Array:
    """The primitive of ``eqn`` on other operands, which are real where its own may be complex."""
    typed = [
        jnp.asarray(v, jnp.result_type(a.value)) for v, a in zip(operands, inputs, strict=True)
    ]
    return jnp.real(_jaxprs.apply(eqn, typed)[index])


def _product(eqn: Any, inputs: list[Rounded], unit: float) -> Array:
    a, b = inputs if inputs[0].error is not None else inputs[::-1]
    order = 1 if a is inputs[0] else -1
    pairs = [[a.bound() + unit * abs(a.value), abs(b.value)]]
    if b.error is not None:
        pairs.append([abs(a.value), b.error])
    return _total([_on(eqn, inputs, pair[::order], 0) for pair in pairs])


def _response(eqn: Any, inputs: list[Rounded], moves: dict[int, Array], index: int) -> Array:
    """The size of the change in an output, if some operands move by so much."""

    def output(moved: dict[int, Array]) -> Array:
        return _jaxprs.apply(eqn, [moved.get(i, a.value) for i, a in enumerate(inputs)])[index]

    at = {i: inputs[i].value for i in moves}
    return jnp.abs(jax.jvp(output, (at,), ({i: moves[i].astype(at[i].dtype) for i in at},))[1])


def _jitter(a: Rounded, unit: float) -> Array:
    """An error with mixed signs. One with the operand's own signs would only rescale it."""
    shape = jnp.shape(a.value)
    signs = np.random.default_rng(0).choice([-1, 1], min(math.prod(shape), 997))
    size = a.bound() + 4 * unit * abs(a.value)
    return size * jnp.resize(jnp.asarray(signs, size.dtype), shape)


def _own(name: str, inputs: list[Rounded], size: Array) -> Array:
    """The error of an entrywise function whose operands are exact."""
    info, last = jnp.finfo(size.dtype), inputs[-1]
    ulps = max(ULPS.get(name, 1), 4 if name in ("log", "log1p") and info.bits == 64 else 1)
    own = ulps * float(info.eps) * size
    # XLA's forms of these lose more, most of them by rounding a function of the operand first.
    if name in ("lgamma", "digamma"):
        own = 2 * (own + ulps * float(info.eps))
    elif name in ("exp2", "sinh", "cosh", "erfc"):
        reach = jnp.minimum(abs(last.value), info.maxexp)
        own *= 2 + reach ** (2 if name == "erfc" else 1) / 2
    elif name == "erf_inv":
        own = 2 * own + ulps * float(info.eps) * jnp.expm1(size**2)
    elif name == "exp" and info.bits == 32:  # Near overflow, its argument is not fully reduced.
        own *= jnp.where(size > float(info.max) / 2, 4, 1)
    elif name == "tanh":
        own *= 2
    elif name in ("log1p", "atanh") and info.bits == 64:  # At the end of its series' range.
        own *= jnp.where(abs(abs(last.value) - 0.37) < 0.05, 64, 1)
    if name in ("exp", "exp2", "logistic", "erfc"):
        return own + float(info.tiny)  # What underflows is flushed to zero.
    if name in ("div", "log") and last.varies:
        # Autodiff divides by this operand, or by its square. If that underflows, the slope is lost.
        limit = (1 / float(info.tiny)) ** (0.5 if name == "div" else 1)
        return jnp.where(abs(last.value) < limit, own, info.maxexp * size)
    return own


def contenders(pieces: Rounded, axes: tuple[int, ...], largest: bool) -> Array:
    """The pieces that, but for rounding, may be the extremum along ``axes``."""
    best = (lax.reduce_max if largest else lax.reduce_min)(pieces.value, axes)
    return abs(pieces.value - lax.expand_dims(best, axes)) <= 4 * pieces.bound()
