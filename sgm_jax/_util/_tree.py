"""Vector arithmetic on pytrees. Complex leaves count as pairs of reals."""

import functools
import math
import operator
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from sgm_jax._util._control import where_needed
from sgm_jax._util._inlining import reused

PyTree: TypeAlias = Any

# For type checkers, which cannot see the methods of JAX's tree structures.
flatten: Callable[..., tuple[list[Any], Any]] = jax.tree.flatten


def widen(x: Array) -> Array:
    """``x`` in at least float32: half precision is for storage, not for arithmetic."""
    return x.astype(jnp.float32) if x.dtype.itemsize < 4 else x


def scalar_dtype(tree: PyTree) -> np.dtype:
    """The real dtype, at least float32, of step sizes, norms and values on ``tree``."""
    bits = max((jnp.finfo(leaf.dtype).bits for leaf in jax.tree.leaves(tree)), default=32)
    return np.dtype(np.float64 if bits > 32 else np.float32)


def eps(tree: PyTree) -> float:
    """The machine epsilon of the coarsest leaf."""
    return max(float(jnp.finfo(leaf.dtype).eps) for leaf in jax.tree.leaves(tree))


def size(tree: PyTree) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(tree))


def cast_like(tree: PyTree, like: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.asarray(a, b.dtype), tree, like)


def where(condition: ArrayLike, a: PyTree, b: PyTree) -> PyTree:
    flag = jax.typeof(condition)
    one_flag = flag.dtype == bool and not flag.shape

    def choose(u: Any, v: Any) -> Array:
        alike = one_flag and jax.typeof(u) == jax.typeof(v)  # Then `lax` traces far sooner.
        return lax.select(condition, u, v) if alike else jnp.where(condition, u, v)

    return jax.tree.map(choose, a, b)


def every(tree: PyTree) -> Array:
    """Whether all entries of a boolean pytree are true."""
    flags = [jnp.all(leaf) for leaf in jax.tree.leaves(tree)]
    return functools.reduce(operator.and_, flags) if flags else jnp.array(True)


def sub(a: PyTree, b: PyTree) -> PyTree:
    return jax.tree.map(operator.sub, a, b)


def add_scaled(x: PyTree, scale: ArrayLike, direction: PyTree) -> PyTree:
    """``x + scale * direction``, in the dtypes of ``x``."""
    return jax.tree.map(lambda u, d: u + jnp.asarray(scale, u.dtype) * d, x, direction)


def _total(terms: Iterable[Array], dtype: np.dtype) -> Array:
    sums = [jnp.sum(term).astype(dtype) for term in terms]
    return functools.reduce(operator.add, sums) if sums else jnp.zeros((), dtype)


def total(tree: PyTree) -> Array:
    """The sum of all entries of a real pytree."""
    return _total(map(widen, jax.tree.leaves(tree)), scalar_dtype(tree))


@reused
def dot(a: PyTree, b: PyTree) -> Array:
    """The real inner product."""
    return total(jax.tree.map(lambda u, v: jnp.real(jnp.conj(widen(u)) * widen(v)), a, b))


def scaled_square(x: Array, scale: Array) -> Array:
    """``(x * scale)**2``, rounded in that order. A compiler may square a constant scale first."""
    info = jnp.finfo(x.dtype)
    return jnp.square(lax.reduce_precision(x * scale, info.nexp, info.nmant))


@reused
def norm(tree: PyTree) -> Array:
    """The Euclidean norm, without overflow or underflow: finite exactly if all entries are."""
    dtype = scalar_dtype(tree)
    info = jnp.finfo(dtype)
    parts = [
        part.astype(dtype)
        for leaf in jax.tree.leaves(tree)
        for part in ((leaf.real, leaf.imag) if jnp.iscomplexobj(leaf) else (leaf,))
    ]
    square = _total((p * p for p in parts), dtype)
    large, small = square > info.max, square < float(info.tiny) ** 0.75

    def rescaled() -> Array:
        # Powers of two rescale exactly, and need no division.
        up = jnp.asarray(math.ldexp(1.0, info.maxexp * 3 // 4), dtype)
        scale, back = jnp.where(large, 1 / up, up), jnp.where(large, up, 1 / up)
        root = jnp.sqrt(_total((scaled_square(p, scale) for p in parts), dtype))
        return jnp.where(root < jnp.inf, jnp.minimum(root * back, info.max), root)

    return where_needed(large | small, rescaled, jnp.sqrt(square))


def ravel(tree: PyTree) -> tuple[Array, Callable[[Array], PyTree]]:
    """One vector of at least float32, and the way back to the shapes and dtypes of ``tree``."""
    leaves, structure = jax.tree.flatten(tree)
    dtype = scalar_dtype(tree)
    if any(map(jnp.iscomplexobj, leaves)):
        raise TypeError("This set holds real points, but got a complex array. Use Spectraplex.")
    ends = np.cumsum([leaf.size for leaf in leaves])

    def unravel(vector: Array) -> PyTree:
        pieces = (
            vector[end - leaf.size : end].reshape(leaf.shape).astype(leaf.dtype)
            for leaf, end in zip(leaves, ends, strict=True)
        )
        return jax.tree.unflatten(structure, pieces)

    return jnp.concatenate([leaf.astype(dtype).ravel() for leaf in leaves]), unravel
