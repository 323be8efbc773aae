"""Ready-made problems: the paper's three examples, and an applied gallery."""

from sgm_jax.problems._paper import ellipse, entropy, renegar

__all__ = ["ellipse", "entropy", "renegar"]
