"""Stochastic oracles: unbiased estimates of a subgradient (section 5 of the paper).

Pass one as ``Problem(..., oracle=...)``. A function ``oracle(x, key)``, or
``oracle(x, args, key)`` where the problem has ``args``, is accepted there too.
"""

import abc
from collections.abc import Callable

import jax
from jax import Array

from sgm_jax import _checks, _tree
from sgm_jax._struct import Struct
from sgm_jax._tree import PyTree

__all__ = ["additive_noise", "minibatch"]

_Exact = Callable[[PyTree, PyTree], PyTree]


class _Oracle(Struct, abc.ABC):
    @abc.abstractmethod
    def draw(self, exact: _Exact, x: PyTree, args: PyTree, key: Array) -> PyTree:
        """One estimate at ``x``, given the exact subgradient function ``exact(x, args)``."""


class _AdditiveNoise(_Oracle):
    scale: float | Array

    def draw(self, exact: _Exact, x: PyTree, args: PyTree, key: Array) -> PyTree:
        keys = iter(jax.random.split(key, len(jax.tree.leaves(x))))
        noise = jax.tree.map(lambda v: jax.random.normal(next(keys), v.shape, v.dtype), x)
        return _tree.add_scaled(exact(x, args), self.scale, noise)


class _Minibatch(_Oracle):
    size: int

    def draw(self, exact: _Exact, x: PyTree, args: PyTree, key: Array) -> PyTree:
        lengths = {leaf.shape[0] for leaf in jax.tree.leaves(args) if leaf.ndim}
        if len(lengths) != 1:
            raise ValueError(
                "minibatch draws rows of args, so the arrays in args must share their first axis; "
                f"got lengths {sorted(lengths)}. Close over any other array in fun."
            )
        rows = jax.random.randint(key, (self.size,), 0, lengths.pop())
        return exact(x, jax.tree.map(lambda leaf: leaf[rows] if leaf.ndim else leaf, args))


class _Keyed(_Oracle):
    fn: Callable[..., PyTree]

    def draw(self, exact: _Exact, x: PyTree, args: PyTree, key: Array) -> PyTree:
        return self.fn(x, key) if args is None else self.fn(x, args, key)


def additive_noise(scale: float | Array) -> _Oracle:
    """The exact subgradient plus independent normal noise of deviation ``scale`` in each entry."""
    wanted = "a finite number that is not negative"
    return _AdditiveNoise(_checks.number("scale", scale, lambda v: 0 <= v < float("inf"), wanted))


def minibatch(size: int) -> _Oracle:
    """The subgradient on ``size`` rows of ``args``, drawn uniformly with replacement.

    ``fun(x, args)`` must be the *mean* of its terms over the first axis of the arrays in ``args``,
    so that it is unbiased on any subset of rows. Scalars in ``args`` are passed on as they are.
    """
    return _Minibatch(_checks.count("size", size))
