"""Feasible sets: immutable pytrees whose parameters may be traced."""

from sgm_jax.sets._base import ConvexSet
from sgm_jax.sets._box import Box
from sgm_jax.sets._simplex import Simplex

__all__ = ["Box", "ConvexSet", "Simplex"]
