"""Each kind of set, at any size, with its constraints in CVXPY at size 1."""

from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from sgm_jax import sets

N = 4
_TILT, _SPREAD = np.eye(N) + 0.25, np.array([1, 1, 1.5, 2])


class Region(NamedTuple):
    make: Callable[[float], sets.ConvexSet]
    constraints: Callable[[Any], list[Any]]
    middle: np.ndarray
    corner: np.ndarray
    nonnegative: bool = False
    resizes: bool = True
    shape: Callable[[Any], Any] = lambda u: u  # From vectors, along the last axis, to points.


def _density(u: Any) -> list[Any]:
    return [u[1] == u[2], u[0] + u[3] == 1, cp.norm(cp.hstack([u[0] - u[3], 2 * u[1]])) <= 1]


REGIONS = {
    "box": Region(
        lambda s: sets.Box(-s, s * _SPREAD),
        lambda u: [u >= -1, u <= _SPREAD],
        np.zeros(N),
        -np.ones(N),
    ),
    "simplex": Region(
        sets.Simplex, lambda u: [u >= 0, cp.sum(u) == 1], np.full(N, 0.25), np.eye(N)[0], True
    ),
    "ball": Region(
        lambda s: sets.Ball(2 * s), lambda u: [cp.norm(u) <= 2], np.zeros(N), np.ones(N)
    ),
    "orthant": Region(
        lambda s: sets.Box(0.0, 2 * s), lambda u: [u >= 0, u <= 2], np.ones(N), np.zeros(N), True
    ),
    "l1": Region(
        lambda s: sets.L1Ball(2 * s), lambda u: [cp.norm1(u) <= 2], np.zeros(N), np.full(N, 0.5)
    ),
    "section": Region(
        lambda s: sets.BoxSection(0.0, s, _SPREAD, 2.75 * s),
        lambda u: [u >= 0, u <= 1, _SPREAD @ u == 2.75],
        np.full(N, 0.5),
        np.array([1, 1, 0.5, 0]),
        True,
    ),
    "ellipsoid": Region(
        lambda s: sets.Ellipsoid(_TILT, 8 * s * s),
        lambda u: [cp.norm(np.linalg.cholesky(_TILT).T @ u) <= 8**0.5],
        np.zeros(N),
        np.ones(N),
    ),
    "spectraplex": Region(
        lambda _: sets.Spectraplex(),
        _density,
        np.array([0.5, 0, 0, 0.5]),
        np.full(N, 0.5),
        resizes=False,
        shape=lambda u: u.reshape(*u.shape[:-1], 2, 2),
    ),
    "product": Region(
        lambda s: sets.Product((sets.Simplex(s), sets.Box(0.0, s))),
        lambda u: [u >= 0, u[0] + u[1] == 1, u[2:] <= 1],
        np.full(N, 0.5),
        np.array([1.0, 0, 0, 1]),
        True,
        shape=lambda u: (u[..., :2], u[..., 2:]),
    ),
}
