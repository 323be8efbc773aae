"""What the paper proves about the first step of the projected method."""

import numpy as np


def ellipse_overshoot(x: np.ndarray, k1: float, k2: float, r: float) -> np.ndarray:
    """At least zero exactly where PSG's first step from ``x`` leaves the open ellipse.

    It is the inequality in the proof of the one-step failure theorem for convex objectives, with
    ``k2 >= k1``, in the polar coordinates ``(c, theta)`` of the ellipse.
    """
    rho, c = k2 / k1, k1 * x[..., 0] ** 2 + k2 * x[..., 1] ** 2
    sine2 = np.sin(np.arctan2(rho**0.5 * x[..., 1], x[..., 0])) ** 2
    stretch = 1 + (rho - 1) * sine2
    return c + r * rho * (rho - 1) * sine2 / stretch - 2 * np.sqrt(r * c * stretch)
