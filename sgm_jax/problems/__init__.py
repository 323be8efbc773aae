"""Ready-made problems: the paper's three examples, and an applied gallery."""

from sgm_jax.problems._channel import channel_capacity
from sgm_jax.problems._design import d_optimal_design
from sgm_jax.problems._likelihood import (
    log_optimal_portfolio,
    mixture_weights,
    poisson_deconvolution,
)
from sgm_jax.problems._paper import ellipse, entropy, renegar
from sgm_jax.problems._tomography import state_tomography

__all__ = [
    "channel_capacity",
    "d_optimal_design",
    "ellipse",
    "entropy",
    "log_optimal_portfolio",
    "mixture_weights",
    "poisson_deconvolution",
    "renegar",
    "state_tomography",
]
