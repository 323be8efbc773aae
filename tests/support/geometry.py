"""Plain NumPy and CVXPY models of the sets, which share no code with the library.

A model works on rows of real coordinates. It gives `depth` (positive strictly inside, in
units of the set), `drift` (distance from its affine hull), `lowest` (the least of ``g . z``),
`uniform` (points, by rejection where that is feasible), `diameter` and CVXPY `constraints`.
"""

import itertools

import cvxpy as cp
import numpy as np
import scipy.linalg
from scipy.spatial.distance import pdist


class Polytope:
    """``a @ x <= b`` and ``e @ x == f``, small enough to list its vertices."""

    def __init__(self, a, b, e=(), f=()):
        self.a, self.b, self.f = (np.array(v, float) for v in (a, b, f))
        self.size, self.fixed = self.a.shape[1], {}
        self.e = np.array(e, float).reshape(-1, self.size)
        corners = []
        for rows in map(list, itertools.combinations(range(len(b)), self.size - len(f))):
            system = np.vstack([self.a[rows], self.e])
            if abs(np.linalg.det(system)) > 1e-9:
                corners.append(np.linalg.solve(system, np.append(self.b[rows], self.f)))
        corners = np.array(corners)
        self.vertices = corners[self.depth(corners) > -1e-12]
        self.diameter = pdist(self.vertices).max()

    def depth(self, x):
        return (self.b - x @ self.a.T).min(1)

    def drift(self, x):
        return abs(x @ self.e.T - self.f).max(1, initial=0)

    def lowest(self, g):
        return (g @ self.vertices.T).min(1)

    def uniform(self, rng, count):
        basis = scipy.linalg.null_space(self.e) if len(self.e) else np.eye(self.size)
        reach = (self.vertices - self.vertices[0]) @ basis

        def propose(m):
            u = rng.uniform(reach.min(0), reach.max(0), (m, basis.shape[1]))
            points = self.vertices[0] + u @ basis.T
            points[:, list(self.fixed)] = list(self.fixed.values())
            return points

        return _reject(self, propose, count)

    def constraints(self, z):
        return [self.a @ z <= self.b] + ([self.e @ z == self.f] if len(self.e) else [])


def box(lower, upper, weights=(), total=()):
    """A box, perhaps cut by planes. Its bounds may be infinite, or equal."""
    n, fixed = len(lower), np.equal(lower, upper)
    a, b = np.vstack([-np.eye(n), np.eye(n)]), np.append(np.negative(lower), upper)
    faces = (b < np.inf) & ~np.tile(fixed, 2)
    values = np.array(lower)[fixed]
    model = Polytope(a[faces], b[faces], [*weights, *np.eye(n)[fixed]], [*total, *values])
    model.fixed = dict(zip(np.flatnonzero(fixed), values, strict=True))
    return model


def simplex(n, total=1.0):
    return box([0] * n, [np.inf] * n, [[1] * n], [total])


def cross_polytope(n, radius):
    return Polytope(list(itertools.product([-1, 1], repeat=n)), [radius] * 2**n)


class Quadric:
    """The image of the unit ball under ``u -> center + rotation @ (axes * u)``."""

    def __init__(self, axes, center=0.0, rotation=None):
        self.size, self.center, axes = len(axes), np.array(center, float), np.array(axes, float)
        rotation = np.eye(self.size) if rotation is None else rotation
        self.out, self.back = rotation * axes, (rotation / axes).T
        self.diameter = 2 * axes.max()

    def depth(self, x):
        return 1 - np.linalg.norm((x - self.center) @ self.back.T, axis=1)

    def drift(self, x):
        return np.zeros(len(x))

    def lowest(self, g):
        return (g * self.center).sum(1) - np.linalg.norm(g @ self.out, axis=1)

    def uniform(self, rng, count):
        def propose(m):
            return self.center + rng.uniform(-1, 1, (m, self.size)) @ self.out.T

        return _reject(self, propose, count)

    def constraints(self, z):
        u = cp.Variable(self.size)
        return [z == self.center + self.out @ u, cp.norm(u) <= 1]


class Density:
    """Matrices of trace 1 that are not negative. Real and imaginary parts alternate."""

    diameter = 2**0.5

    def __init__(self, n, dtype=float):
        self.n, self.dtype = n, dtype
        self.size = n * n * (2 if dtype is complex else 1)

    def _matrices(self, x):
        return np.ascontiguousarray(x).view(self.dtype).reshape(-1, self.n, self.n)

    def depth(self, x):
        matrices = self._matrices(x)
        return np.linalg.eigvalsh(matrices + matrices.conj().mT)[:, 0] / 2

    lowest = depth

    def drift(self, x):
        m = self._matrices(x)
        return np.maximum(abs(np.trace(m, axis1=1, axis2=2) - 1), abs(m - m.conj().mT).max((1, 2)))

    def uniform(self, rng, count):
        i, j = np.triu_indices(self.n, 1)

        def propose(m):
            diagonal = rng.dirichlet(np.ones(self.n), 4 * m)
            above = rng.uniform(-0.5, 0.5, (4 * m, len(i) * self.size // self.n**2))
            above = above.view(self.dtype)
            # Small minors turn most proposals down, at less cost than eigenvalues.
            keep = np.all(abs(above) ** 2 < diagonal[:, i] * diagonal[:, j], axis=1)
            matrices = (diagonal[keep, None] * np.eye(self.n)).astype(self.dtype)
            matrices[:, i, j], matrices[:, j, i] = above[keep], above[keep].conj()
            return matrices.reshape(len(matrices), -1).view(float)

        return _reject(self, propose, count)

    def constraints(self, z):
        if self.dtype is float:
            matrix = cp.Variable((self.n, self.n), PSD=True)
            return [z == cp.vec(matrix, order="C"), cp.trace(matrix) == 1]
        matrix = cp.Variable((self.n, self.n), hermitian=True)
        entries = cp.vec(matrix, order="C")
        parts = [z[::2] == cp.real(entries), z[1::2] == cp.imag(entries)]
        return [*parts, matrix >> 0, cp.real(cp.trace(matrix)) == 1]


class Cone(Density):
    """Real matrices that are not negative. It has no scale, so depth and drift are relative."""

    diameter = np.inf

    def depth(self, x):
        return super().depth(x) / (abs(x).max(1) + 1e-300)

    def drift(self, x):
        m = self._matrices(x)
        return abs(m - m.mT).max((1, 2)) / (abs(x).max(1) + 1e-300)

    def uniform(self, rng, count):
        return super().uniform(rng, count) * rng.uniform(0, 3, (count, 1))

    def constraints(self, z):
        return [z == cp.vec(cp.Variable((self.n, self.n), PSD=True), order="C")]


class Stack:
    """A product of models, each on the next few coordinates."""

    def __init__(self, *models):
        ends = np.cumsum([model.size for model in models])
        self.parts = [(m, slice(end - m.size, end)) for m, end in zip(models, ends, strict=True)]
        self.size, self.diameter = ends[-1], np.linalg.norm([m.diameter for m in models])

    def depth(self, x):
        return np.min([model.depth(x[:, part]) for model, part in self.parts], axis=0)

    def drift(self, x):
        return np.max([model.drift(x[:, part]) for model, part in self.parts], axis=0)

    def lowest(self, g):
        return sum(model.lowest(g[:, part]) for model, part in self.parts)

    def uniform(self, rng, count):
        return np.hstack([model.uniform(rng, count) for model, _ in self.parts])

    def constraints(self, z):
        return [c for model, part in self.parts for c in model.constraints(z[part])]


def _reject(model, propose, count):
    kept = np.empty((0, model.size))
    while len(kept) < count:
        points = propose(8 * count)
        kept = np.vstack([kept, points[model.depth(points) > 0]])
    return kept[:count]


def cvxpy_answers(model, rows):
    """By Clarabel, for each row: its projection, and the least of ``row . z``."""
    z, row = cp.Variable(model.size), cp.Parameter(model.size)
    nearest = cp.Problem(cp.Minimize(cp.sum_squares(z - row)), model.constraints(z))
    lowest = cp.Problem(cp.Minimize(row @ z), model.constraints(z))
    projections, minima = [], []
    for row.value in rows:
        nearest.solve(cp.CLARABEL)
        projections.append(z.value)
        minima.append(lowest.solve(cp.CLARABEL))
    return np.array(projections), np.array(minima)
