"""Ready-made problems: the paper's three examples, and an applied gallery."""

from sgm_jax.problems._gallery import (
    channel_capacity,
    d_optimal_design,
    density_matrix,
    log_optimal_portfolio,
    mixture_weights,
    poisson_deconvolution,
    state_tomography,
)
from sgm_jax.problems._paper import ellipse, entropy, renegar

__all__ = [
    "channel_capacity",
    "d_optimal_design",
    "density_matrix",
    "ellipse",
    "entropy",
    "log_optimal_portfolio",
    "mixture_weights",
    "poisson_deconvolution",
    "renegar",
    "state_tomography",
]
