"""The gliding update as optax transformations."""

from sgm_jax._optax._average import averaged_params
from sgm_jax._optax._constrain import constrain
from sgm_jax._optax._glide import glide
from sgm_jax._optax._optimizer import optimizer

__all__ = ["averaged_params", "constrain", "glide", "optimizer"]
