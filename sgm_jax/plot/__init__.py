"""Pictures of results. Drawing needs matplotlib, which is loaded only then.

Each function draws on ``ax``, or on a new figure, and returns the axes. Pass them to the next call
to compare methods.
"""

from sgm_jax.plot._curves import convergence, rates
from sgm_jax.plot._maps import survival_map, trajectories
from sgm_jax.plot._studies import curves, heatmap, sweep

__all__ = ["convergence", "curves", "heatmap", "rates", "survival_map", "sweep", "trajectories"]
