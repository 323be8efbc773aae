"""What every feasible set provides."""

import abc
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from sgm_jax import _checks, _tree
from sgm_jax._struct import Struct
from sgm_jax._tree import PyTree


class ConvexSet(Struct, abc.ABC):
    """A closed convex set with an interior. Subclass it to add your own.

    A subclass writes the six abstract methods, each for one point, in JAX. It is an immutable
    pytree without further work: attributes that are floats or arrays may be traced, while
    integers, strings and functions are static.
    """

    @abc.abstractmethod
    def project(self, y: PyTree) -> PyTree:
        """The nearest point of the set. From outside, it is contained but not interior."""

    @abc.abstractmethod
    def contains(self, x: PyTree) -> Array:
        """Whether ``x`` is in the set."""

    @abc.abstractmethod
    def is_interior(self, x: PyTree) -> Array:
        """Whether ``x`` is in the relative interior."""

    @abc.abstractmethod
    def sample(self, key: Array, like: PyTree) -> PyTree:
        """A random interior point with the structure, shapes and dtypes of ``like``."""

    @abc.abstractmethod
    def diameter(self, like: PyTree) -> Array:
        """The largest distance between two points shaped as ``like``, or a bound on it."""

    @abc.abstractmethod
    def linear_min(self, g: PyTree) -> PyTree:
        """A point ``z`` of the set that minimizes ``g . z``. Infinite where there is none."""

    def interior_point(self, like: PyTree) -> PyTree:
        """A fixed point well inside the set. By default, the mean of a few samples."""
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
            return 4 * carry[0], _tree.add_scaled(x, carry[0], inward)

        first = jnp.asarray(4 * _tree.eps(x), _tree.scalar_dtype(x))
        return lax.while_loop(stuck, pull, (first, x))[1]


def as_set(domain: Any, name: str = "domain") -> ConvexSet:
    """``domain`` itself, or an error that says what a set is."""
    if isinstance(domain, ConvexSet):
        return domain
    if isinstance(domain, type) and issubclass(domain, ConvexSet):
        raise TypeError(f"{name} must be a set, not its class: call {domain.__name__}(...).")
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
