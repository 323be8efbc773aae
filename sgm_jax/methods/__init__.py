"""Choices of step sizes. Each is a pytree of numbers, so changing a number never recompiles."""

from sgm_jax.methods._auto import auto
from sgm_jax.methods._base import Method
from sgm_jax.methods._beta import search
from sgm_jax.methods._bundle import bundle
from sgm_jax.methods._paper import (
    constant,
    custom,
    diminishing,
    lipschitz_free,
    normalized,
    strongly_convex,
)
from sgm_jax.methods._weights import weights

__all__ = [
    "Method",
    "auto",
    "bundle",
    "constant",
    "custom",
    "diminishing",
    "lipschitz_free",
    "normalized",
    "search",
    "strongly_convex",
    "weights",
]
