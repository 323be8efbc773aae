"""Feasible sets: immutable pytrees whose parameters may be traced."""

from sgm_jax.sets._ball import Ball, L1Ball
from sgm_jax.sets._base import ConvexSet
from sgm_jax.sets._box import Box
from sgm_jax.sets._ellipsoid import Ellipsoid
from sgm_jax.sets._product import Product
from sgm_jax.sets._simplex import Simplex

__all__ = ["Ball", "Box", "ConvexSet", "Ellipsoid", "L1Ball", "Product", "Simplex"]
