"""What every feasible set provides."""

import abc
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from sgm_jax._inputs import _checks
from sgm_jax._util import _control, _tree
from sgm_jax._util._inlining import map_in_turn
from sgm_jax._util._sharding import sharded_as
from sgm_jax._util._struct import Struct, with_fields
from sgm_jax._util._tree import PyTree
from sgm_jax.sets import _inward
from sgm_jax.sets._entry import entry_points, is_ours
from sgm_jax.sets._geometry import Geometry, forget_stale_geometry
from sgm_jax.sets._guard import guard


@entry_points
class ConvexSet(Struct, Geometry):
    """A closed convex set with an interior. Subclass it to add your own.

    Write `project`, `is_interior`, `linear_min`, and either `interior_point` or `sample`, each
    for one point, in JAX. The subclass, plain or a dataclass, is an immutable pytree without
    further work: attributes that are floats or arrays may be traced, while integers, tuples of
    them, strings and functions are static.

    Examples:
        >>> class Cube(ConvexSet):
        ...     def project(self, y):
        ...         return jnp.clip(y, -1, 1)
        ...
        ...     def is_interior(self, x):
        ...         return jnp.all(abs(x) < 1)
        ...
        ...     def linear_min(self, g):
        ...         return -jnp.sign(g)
        ...
        ...     def interior_point(self, like):
        ...         return jnp.zeros_like(like)
        >>> print(Cube().contains([1, 0]), Cube().diameter(jnp.zeros(4)))
        True 4.0
    """

    _writes_init = False  # A user's own @dataclass could not write it again.

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if not is_ours(cls):
            guard(cls)
            forget_stale_geometry(cls)
        entry_points(cls)

    @abc.abstractmethod
    def is_interior(self, x: PyTree) -> Array:
        """Whether ``x`` is in the relative interior."""

    @abc.abstractmethod
    def linear_min(self, g: PyTree) -> PyTree:
        """A point ``z`` of the set that minimizes ``g . z``. Infinite where there is none."""

    def contains(self, x: PyTree) -> Array:
        """Whether ``x`` is in the set. By default, whether `project` moves it only by rounding."""
        x = _checks.point("x", x)
        size = jnp.maximum(_tree.norm(x), _tree.norm(self.interior_point(x)))
        moved = _tree.norm(_tree.sub(self.project(x), x))
        return (size < jnp.inf) & (moved <= 8 * _tree.eps(x) * size)

    def sample(self, key: Array, like: PyTree) -> PyTree:
        """A random interior point with the structure, shapes and dtypes of ``like``."""
        raise NotImplementedError(
            f"{type(self).__name__} cannot draw random points. Give it a method "
            "sample(self, key, like), or pass sampler= to success_rate."
        )

    def diameter(self, like: PyTree) -> Array:
        """The largest distance between two points shaped as ``like``, or a bound on it.

        The default is the diagonal of the smallest box around the set, at the cost of two calls
        of `linear_min` for each coordinate.
        """
        like = _checks.point("like", like)
        vector, unravel = coordinates(like)

        def width(i: Array) -> Array:
            axis = jnp.zeros_like(vector).at[i].set(1)
            high, low = (coordinates(self.linear_min(unravel(g)))[0][i] for g in (-axis, axis))
            return high - low

        return _tree.norm(map_in_turn(width, jnp.arange(vector.size)))

    def interior_point(self, like: PyTree) -> PyTree:
        """A fixed point well inside the set. By default, the mean of a few samples."""
        if type(self).sample is ConvexSet.sample:
            raise NotImplementedError(
                f"{type(self).__name__} must say where its inside is. Give it a method "
                "interior_point(self, like), or sample(self, key, like)."
            )
        like = _checks.point("like", like)
        keys = jax.random.split(jax.random.key(0), 8)
        samples = jax.vmap(lambda key: self.sample(key, like))(keys)
        return _tree.cast_like(jax.tree.map(lambda s: s.mean(0), samples), like)

    def nudge(self, x: PyTree) -> PyTree:
        """Undo rounding: ``x`` itself if safely interior, and else an interior point next to it.

        ``x`` must be in the set up to rounding. The default pulls it towards `interior_point`,
        ever harder until it is inside.
        """
        x = _checks.point("x", x)
        inward = _tree.sub(self.interior_point(x), x)

        def stuck(carry: tuple[Array, PyTree]) -> Array:
            return (carry[0] <= 1) & ~self.is_interior(carry[1])

        def pull(carry: tuple[Array, PyTree]) -> tuple[Array, PyTree]:
            return 2 * carry[0], _tree.add_scaled(x, carry[0], inward)

        first = jnp.asarray(4 * _tree.eps(x), _tree.scalar_dtype(x))
        return _control.repeat_while(stuck, pull, (first, x))[1]

    def pull_inside(self, x: PyTree) -> PyTree:
        """A point near ``x``, far enough inside to start a run from.

        A point well inside is unchanged, and so is a free leaf. Any other, even one outside, ends
        about a hundredth of the way from the boundary to `interior_point`.

        Examples:
            >>> from sgm_jax.sets import Box
            >>> print(Box(0, None).pull_inside([-3, 0, 0.5]))
            [0.01 0.01 0.5 ]
        """
        # A user's methods may read values that have changed since they were last compiled.
        pull = _pull_inside if is_ours(type(self)) else jax.jit(lambda *args: _pulled(*args))
        return pull(self, _checks.point("x", x))

    def validate_for(self, like: PyTree) -> None:
        """Raise if the set has no interior for points shaped as ``like``. It runs outside jit."""
        return None

    def _for_vector(self, like: PyTree) -> "ConvexSet | None":
        """This built-in set for the entries of ``like`` as one vector, unless the shapes matter."""
        return None

    def _for_each_leaf(self, like: PyTree) -> "list[ConvexSet] | None":
        """A set for each leaf of ``like``, if this built-in set is their product."""
        return None


def with_vectors(domain: Any, like: PyTree, dtype: Any, *names: str) -> ConvexSet:
    """``domain`` with those parameters spread over the entries of ``like``, as one vector each."""

    def vector(name: str) -> Any:
        value = getattr(domain, name)
        if jax.tree_util.all_leaves([value]) and not jnp.ndim(value):
            return value
        pairs = _checks.paired(name, value, like)
        parts = [jnp.broadcast_to(jnp.asarray(v, dtype), leaf.shape).ravel() for v, leaf in pairs]
        return lax.concatenate(parts, 0)

    return with_fields(domain, **{name: vector(name) for name in names})


def _pulled(domain: ConvexSet, x: PyTree) -> PyTree:
    return sharded_as(x, _inward.pull_inside, domain, x)


_pull_inside = jax.jit(_pulled)


def coordinates(x: PyTree) -> tuple[Array, Callable[[Array], PyTree]]:
    """As `_tree.ravel`, with two coordinates for each complex entry."""
    pairs = jax.tree.map(lambda v: jnp.stack([v.real, v.imag]) if jnp.iscomplexobj(v) else v, x)
    vector, unravel = _tree.ravel(pairs)

    def join(like: Array, pair: Array) -> Array:
        return lax.complex(*pair) if jnp.iscomplexobj(like) else pair

    return vector, lambda vector: jax.tree.map(join, x, unravel(vector))


def is_factor(node: object) -> bool:
    """Whether ``node`` is a leaf in a tree of sets, where ``None`` stands for a free part."""
    return node is None or isinstance(node, ConvexSet)


def as_set(domain: Any, name: str = "domain") -> ConvexSet:
    """``domain`` itself, or an error that says what a set is."""
    if isinstance(domain, ConvexSet):
        return domain
    if isinstance(domain, type) and issubclass(domain, ConvexSet):
        raise TypeError(f"{name} must be a set, not its class: call {domain.__name__}(...).")
    if any(isinstance(v, ConvexSet) for v in jax.tree.leaves(domain, is_leaf=is_factor)):
        raise TypeError(
            f"{name} must be a set, but is a {type(domain).__name__} of sets. Wrap it in "
            "sgm.sets.Product(...), or name some leaves with sgm.sets.by_name(params, {...})."
        )
    raise TypeError(
        f"{name} must be a set, such as sgm.sets.Box(0, 1), or an instance of your own "
        f"subclass of sgm.sets.ConvexSet; got {domain!r}."
    )


def clearance(dtype: Any, width: Array | float) -> Array:
    """The least distance to keep from a bound at zero, in a set about ``width`` across.

    Its square is still a normal number, so the ``1 / x**2`` that autodiff makes of a
    quotient stays finite. Sets too small for that get what their size allows.
    """
    info = jnp.finfo(dtype)
    tiny = float(info.tiny)
    return jnp.clip(width * float(info.eps) ** 2, 4 * tiny, 256 * tiny**0.5)
