"""Where a primitive has to choose between pieces that are equal, or equal but for rounding.

Autodiff makes each such choice on its own. Together the choices may describe no point at all, and
then the slope is no subgradient: that of ``relu(x) - relu(-x)`` at 0 is 0.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from sgm_jax._objective._rounding import Rounded, contenders, is_float

_PAIRS = {"max", "min", "eq", "ne", "lt", "le", "gt", "ge", "lt_to", "le_to", "eq_to"}
_EXTREMA = {"reduce_max", "reduce_min", "argmax", "argmin"}
_OTHER_ORDERS = {"cummax", "cummin", "reduce_window_max", "reduce_window_min", "approx_top_k"}
_OTHER_ORDERS |= {"scatter-max", "scatter-min"}
CHOICES = _PAIRS | _EXTREMA | _OTHER_ORDERS | {"clamp", "abs", "sign", "sort", "top_k"}
CHOICES |= {"floor", "ceil", "round", "rem"}


def find(eqn: Any, inputs: list[Rounded], outputs: list[Array]) -> Array | None:
    """The number of ties in each of the choices that ``eqn`` makes. ``None`` if it makes none."""
    name, a = eqn.primitive.name, inputs[0]
    if name in _PAIRS:
        return None if a.value is inputs[1].value else _near(a, inputs[1])  # `x != x` finds NaN.
    if name == "clamp":
        return _near(inputs[1], a) | _near(inputs[1], inputs[2])
    if name in ("abs", "sign"):
        return abs(a.value) <= 2 * a.bound()
    if name in _EXTREMA:
        axes = eqn.params["axes"]
        return jnp.sum(contenders(a, axes, name.endswith("max")), axes, jnp.int32) - 1
    if name in ("floor", "ceil", "round") or (
        name == "convert_element_type"
        and not is_float(outputs[0])
        and not jnp.iscomplexobj(a.value)
    ):
        value = a.value + 0.5 if name == "round" else a.value
        return abs(value - jnp.round(value)) <= 2 * a.bound()
    if name == "rem":
        return jnp.minimum(abs(outputs[0]), abs(inputs[1].value) - abs(outputs[0])) <= 2 * a.bound()
    if name == "sort" and a.varies:
        return _neighbours(outputs[0], 4 * _largest(a), eqn.params["dimension"])
    if name == "top_k":
        axis, reach = eqn.params.get("axis", -1), 4 * _largest(a)
        rivals = jnp.sum(a.value >= outputs[0].min(axis, keepdims=True) - reach, axis, jnp.int32)
        return rivals - eqn.params["k"] + _neighbours(outputs[0], reach, axis).sum(axis, jnp.int32)
    if name in _OTHER_ORDERS:
        pieces = [b for b in inputs if is_float(b.value)]
        ordered = jnp.sort(jnp.concatenate([jnp.ravel(b.value) for b in pieces]))
        return _neighbours(ordered, 4 * sum(map(_largest, pieces)), 0)
    return None


def find_in_spectrum(eqn: Any, outputs: list[Array]) -> Array:
    """As `find`, for eigenvectors or singular vectors.

    Their derivative divides by the gaps in the spectrum, so a small one costs it its digits.
    """
    spectrum = outputs[1 if eqn.primitive.name == "eigh" else 0]
    reach = float(jnp.finfo(spectrum.dtype).eps) ** 0.5 / 16
    # A gap between two small eigenvalues is small beside the largest, yet does little harm.
    return _neighbours(spectrum, reach * abs(spectrum[..., 1:]), -1)


def signature(ties: Array, salt: int) -> Array:
    """A hash of which choices are tied. It is 0 if none is, and those of several arrays add."""
    places = lax.iota(jnp.uint32, ties.size).reshape(ties.shape) + jnp.uint32(salt)
    weights = (places * places * jnp.uint32(0x9E3779B1)) >> 8 | jnp.uint32(1)
    return jnp.sum(ties.astype(jnp.uint32) * weights, dtype=jnp.uint32)


def _near(a: Rounded, b: Rounded) -> Array:
    if a.error is None and b.error is None:
        return a.value == b.value
    return abs(a.value - b.value) <= 2 * (a.bound() + b.bound())


def _largest(a: Rounded) -> Array:
    return jnp.max(a.bound(), initial=0)


def _neighbours(ordered: Array, reach: Array | int, axis: int) -> Array:
    return abs(jnp.diff(ordered, axis=axis)) <= reach
