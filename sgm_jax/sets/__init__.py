"""Feasible sets: immutable pytrees whose parameters may be traced."""

from sgm_jax.sets._ball import Ball, L1Ball
from sgm_jax.sets._base import ConvexSet
from sgm_jax.sets._box import Box
from sgm_jax.sets._box_section import BoxSection
from sgm_jax.sets._by_name import by_name
from sgm_jax.sets._ellipsoid import Ellipsoid
from sgm_jax.sets._polytope import Polytope
from sgm_jax.sets._product import Product
from sgm_jax.sets._psd_cone import PSDCone
from sgm_jax.sets._simplex import Simplex
from sgm_jax.sets._spectraplex import Spectraplex

__all__ = [
    "Ball",
    "Box",
    "BoxSection",
    "ConvexSet",
    "Ellipsoid",
    "L1Ball",
    "PSDCone",
    "Polytope",
    "Product",
    "Simplex",
    "Spectraplex",
    "by_name",
]
