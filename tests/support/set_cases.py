"""The sets that the contract suite runs over, each beside its model from `geometry`."""

import dataclasses
import functools
from collections.abc import Callable

import geometry
import jax
import jax.numpy as jnp
import numpy as np
import quick
from scipy.stats import ortho_group

from sgm_jax import sets

ROWS = 256  # One batch size, so that each method of a set compiles once for each dtype.
INF = np.inf


class Corner(sets.ConvexSet):
    """``x >= 0, sum(x) <= budget``, as a user would write it: with the fewest methods."""

    def __init__(self, budget):
        self.budget = budget

    def project(self, y):
        clipped = jnp.maximum(y, 0)
        face = sets.Simplex(self.budget).project(y)
        return jnp.where(clipped.sum() <= self.budget, clipped, face)

    def is_interior(self, x):
        return jnp.all(x > 0) & (x.sum() < self.budget * (1 - 16 * jnp.finfo(x.dtype).eps))

    def linear_min(self, g):
        return jax.nn.one_hot(g.argmin(), g.size) * (g.min() < 0) * self.budget

    def interior_point(self, like):
        return jnp.ones_like(like) * self.budget / (like.size + 1)


@dataclasses.dataclass(frozen=True, eq=False)
class Case:
    build: Callable  # From a scale to the set, magnified so many times.
    like: object
    model: object
    rounding: float = 1  # How much the set's shape or place magnifies rounding.
    condition: float = 0  # Of a matrix, whose float64 entries fix the set only so well.
    scales: bool = True
    law: str | None = "uniform"
    loose: float = 1  # The most by which `diameter` may exceed the true one.


def _vector(n):
    return np.zeros(n)


def _tilted(axes, center):
    axes, center = np.array(axes), np.array(center)
    rotation = ortho_group.rvs(len(axes), random_state=0)
    matrix = 3 * (rotation / axes**2) @ rotation.T
    return Case(
        lambda s: sets.Ellipsoid(matrix / s, 3 * s, s * center),
        _vector(len(axes)),
        geometry.Quadric(axes, center, rotation),
        rounding=axes.max() / axes.min(),
        condition=np.linalg.cond(matrix),
    )


def _section(lower, upper, weights, total, loose):
    lower, upper, weights = (np.array(v, float) for v in (lower, upper, weights))
    return Case(
        lambda s: sets.BoxSection(s * lower, s * upper, weights, s * total),
        _vector(len(lower)),
        geometry.box(lower, upper, [weights], [total]),
        law="full support",
        loose=loose,
    )


def _polytope(a_eq, b_eq, a_ub, b_ub, lower, upper, loose):
    a_eq, b_eq, a_ub, b_ub, lower, upper = (
        np.array(v, float) for v in (a_eq, b_eq, a_ub, b_ub, lower, upper)
    )
    rank, sizes = np.linalg.matrix_rank(a_eq), abs(a_ub).max(1)
    box = geometry.box(lower, upper, a_eq[:rank], b_eq[:rank])
    faces = [*box.a, *a_ub / sizes[:, None]], [*box.b, *b_ub / sizes]
    model = geometry.Polytope(*faces, box.e, box.f)
    model.fixed = box.fixed
    return Case(
        lambda s: sets.Polytope(a_eq, s * b_eq, a_ub, s * b_ub, s * lower, s * upper),
        np.zeros((2, 3)),
        model,
        law="full support",
        loose=loose,
    )


_TREE = {"a": np.zeros((2, 1)), "b": (np.zeros(()), _vector(2))}
_THIN = np.array([2, 0.3, 0.01, 2e-4])

CASES = {
    "box": Case(
        lambda s: sets.Box({"a": 0, "b": -s}, {"a": s * np.array([[1], [0.25]]), "b": 2 * s}),
        _TREE,
        geometry.box([0, 0, -1, -1, -1], [1, 0.25, 2, 2, 2]),
    ),
    "ball": Case(
        lambda s: sets.Ball(1.5 * s, {"a": s, "b": 0}),
        _TREE,
        geometry.Quadric([1.5] * 5, [1, 1, 0, 0, 0]),
    ),
    "far ball": Case(
        lambda s: sets.Ball(s, s * np.array([1000, -30])),
        _vector(2),
        geometry.Quadric([1, 1], [1000, -30]),
        rounding=1000,
    ),
    "l1 ball": Case(lambda s: sets.L1Ball(2 * s), _vector(3), geometry.cross_polytope(3, 2)),
    "ellipse": Case(
        lambda s: sets.Ellipsoid(np.array([2, 20]) / s, 10 * s),
        _vector(2),
        geometry.Quadric([5**0.5, 0.5**0.5]),
    ),
    "diagonal 1e8": Case(
        lambda s: sets.Ellipsoid(_THIN**-2 / s, s), _vector(4), geometry.Quadric(_THIN)
    ),
    "full": _tilted([2, 1, 0.7, 0.5, 0.5], [1, 0, -1, 0.5, 0]),
    "full 1e8": _tilted(_THIN, [0.0, 0.1, 0, 0]),
    "simplex": Case(lambda s: sets.Simplex(2 * s), _TREE, geometry.simplex(5, 2)),
    "simplex axis": Case(
        lambda s: sets.Simplex(s * np.array([1, 0.5]), axis=0),
        np.zeros((3, 2)),
        geometry.box([0] * 6, [INF] * 6, np.tile(np.eye(2), 3), [1, 0.5]),
    ),
    "ball axis": Case(
        lambda s: sets.Ball(s * np.array([1, 0.5]), s * np.array([0, 1]), axis=-1),
        np.zeros((2, 2)),
        geometry.Stack(geometry.Quadric([1, 1], [0, 1]), geometry.Quadric([0.5, 0.5], [0, 1])),
    ),
    "l1 ball axis": Case(
        lambda s: sets.L1Ball(s, axis=1),
        np.zeros((2, 2)),
        geometry.Stack(*[geometry.cross_polytope(2, 1)] * 2),
    ),
    # These two have the types of "box" and "budget", and so compile nothing.
    "fixed box": Case(
        lambda s: sets.Box({"a": 0, "b": -s}, {"a": s * np.array([[1], [0]]), "b": 2 * s}),
        _TREE,
        geometry.box([0, 0, -1, -1, -1], [1, 0, 2, 2, 2]),
    ),
    "fixed section": _section([0, -1, 0, 0, 0.25], [INF, 1, 2, 0, 0.25], [2, -1, 1, 1, 3], 1, 1.5),
    "capped simplex": _section([0] * 5, [0.375] * 5, [1] * 5, 1, loose=1.5),
    "budget": _section([0, -1, 0, -2, 0], [INF, 1, 2, 1, 1], [2, -1, 0, 0.25, 3], 0.5, loose=1.5),
    # A transport plan with a redundant marginal, a cap on one entry, and a row given twice.
    "transport": _polytope(
        [[1, 1, 1, 0, 0, 0], [0, 0, 0, 1, 1, 1], *np.tile(np.eye(3), 2)],
        [0.5, 0.5, 0.25, 0.25, 0.5],
        [[1, 0, 0, 0, 1, 0], [2**20, 0, 0, 0, 2**20, 0]],
        [0.375, 0.375 * 2**20],
        [0] * 6,
        [INF, INF, 0.375, INF, INF, INF],
        loose=1.5,
    ),
    # The same types: rows of zeros, an entry with no bounds, and one that is fixed.
    "polytope": _polytope(
        [[1, 2, -1, 0.5, 1, 1], *np.zeros((4, 6))],
        [1, 0, 0, 0, 0],
        [[0.25, 1, 1, 0, -1, 0], [-1, 0.5, 0, 1, 0.75, 1]],
        [1, 1.5],
        [-INF, 0, 0, -1, 0, 0.5],
        [INF, 1, 1, 1, 2, 0.5],
        loose=1.6,
    ),
    "spectraplex": Case(sets.Spectraplex, np.zeros((3, 3)), geometry.Density(3)),
    "complex spectraplex": Case(
        sets.Spectraplex, np.zeros((3, 3), complex), geometry.Density(3, complex)
    ),
    "psd cone": Case(lambda s: sets.PSDCone(), np.zeros((3, 3)), geometry.Cone(3), scales=False),
    "product": Case(
        lambda s: sets.Product({"a": sets.Simplex(s), "b": (sets.Box(0, s), sets.Ball(s))}),
        _TREE,
        geometry.Stack(geometry.simplex(2), geometry.box([0], [1]), geometry.Quadric([1, 1])),
    ),
    "user's": Case(
        lambda s: Corner(2 * s),
        _vector(3),
        geometry.Polytope([*-np.eye(3), np.ones(3)], [0, 0, 0, 2]),
        law=None,
        loose=1.23,
    ),
}


@functools.partial(jax.jit, static_argnums=0)
def _each(method, domain, points):
    return jax.vmap(getattr(domain, method))(points)


@jax.jit
def _membership(domain, points):
    return jax.vmap(lambda x: (domain.contains(x), domain.is_interior(x)))(points)


@quick.jit
def _sample(domain, seed, like):
    return jax.vmap(lambda key: domain.sample(key, like))(
        jax.random.split(jax.random.key(seed), ROWS)
    )


@quick.jit
def _measure(domain, like):
    return domain.diameter(like), domain.interior_point(like)


class Subject:
    """A case in one dtype and at one scale, seen through float64 rows in the model's units.

    Scales are powers of two, so the change of units is exact.
    """

    def __init__(self, case, dtype, scale):
        self.case, self.model, self.dtype, self.scale = case, case.model, dtype, scale
        self.domain = case.build(scale)
        self.eps = float(np.finfo(dtype).eps)
        self.tol = 32 * self.eps * case.rounding + np.finfo(float).eps * case.condition
        self.like = jax.tree.map(lambda leaf: leaf[0], self.points(np.zeros((1, self.model.size))))

    def points(self, rows):
        leaves, structure = jax.tree.flatten(self.case.like)
        rows, out = (rows * self.scale).astype(self.dtype), []
        for leaf in leaves:
            is_complex = np.iscomplexobj(leaf)
            part, rows = np.hsplit(rows, [leaf.size * (1 + is_complex)])
            dtype = np.result_type(self.dtype, np.complex64) if is_complex else self.dtype
            out.append(part.copy().view(dtype).reshape(-1, *leaf.shape))
        return structure.unflatten(out)

    def rows(self, points):
        """The way back, which also checks structure, shapes and dtypes."""

        def flat(leaf, like):
            assert (leaf.shape[1:], leaf.dtype) == (like.shape, like.dtype)
            return np.array(leaf).reshape(len(leaf), -1).view(self.dtype).astype(float)

        return np.hstack(jax.tree.leaves(jax.tree.map(flat, points, self.like))) / self.scale

    def stored(self, rows):
        return self.rows(self.points(rows))

    def call(self, method, rows):
        return self.rows(_each(method, self.domain, self.points(rows)))

    def contains(self, rows):
        return np.asarray(_membership(self.domain, self.points(rows))[0])

    def is_interior(self, rows):
        return np.asarray(_membership(self.domain, self.points(rows))[1])

    def sample(self, seed):
        return self.rows(_sample(self.domain, seed, self.like))

    def measure(self):
        """The diameter, and the interior point in every row."""
        diameter, point = _measure(self.domain, self.like)
        assert (diameter.shape, diameter.dtype) == ((), self.dtype)
        row = self.rows(jax.tree.map(lambda leaf: np.asarray(leaf)[None], point))
        return float(diameter) / self.scale, np.repeat(row, ROWS, 0)
