"""The default method."""

from sgm_jax.methods._auto._phases import auto

__all__ = ["auto"]
