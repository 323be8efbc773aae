"""Stochastic oracles: unbiased estimates of a subgradient (section 5 of the paper).

Pass one as ``Problem(..., oracle=...)``. A function ``oracle(x, key)``, or
``oracle(x, args, key)`` where the problem has ``args``, is accepted there too.
"""

import abc
from collections.abc import Callable

import jax
from jax import Array

from sgm_jax._inputs import _checks, _data, _sparse
from sgm_jax._tracing._traced import trace
from sgm_jax._util import _packing, _tree
from sgm_jax._util._struct import Struct, with_fields
from sgm_jax._util._tree import PyTree

__all__ = ["additive_noise", "minibatch"]

_Exact = Callable[[PyTree, PyTree], PyTree]


class _Oracle(Struct, abc.ABC):
    @abc.abstractmethod
    def draw(self, exact: _Exact, x: PyTree, args: PyTree, key: Array) -> PyTree:
        """One estimate at ``x``, given the exact subgradient function ``exact(x, args)``."""

    def exact_calls(self, args: PyTree) -> list[PyTree]:
        """The ``args``, or their types, with which `draw` calls ``exact``."""
        return [args]

    def snapshot(self, x: PyTree, args: PyTree, key: Array | None) -> "_Oracle":
        """This oracle with any function of the user's traced, for draws like this one."""
        return self


class _AdditiveNoise(_Oracle):
    scale: float | Array

    def draw(self, exact: _Exact, x: PyTree, args: PyTree, key: Array) -> PyTree:
        def noisy(key: Array, slope: Array) -> Array:
            noise = jax.random.normal(key, slope.shape, slope.dtype)
            return _tree.add_scaled(slope, self.scale, noise)

        slopes, structure = _tree.flatten(exact(x, args))
        keys = jax.random.split(key, len(slopes))
        return structure.unflatten(_packing.map_with_keys(noisy, keys, slopes))


class _Minibatch(_Oracle):
    size: int

    def draw(self, exact: _Exact, x: PyTree, args: PyTree, key: Array) -> PyTree:
        rows = jax.random.randint(key, (self.size,), 0, self._length(args))
        return exact(x, _data.take_rows(args, rows))

    def exact_calls(self, args: PyTree) -> list[PyTree]:
        self._length(args)
        return [jax.eval_shape(_data.take_rows, args, jax.ShapeDtypeStruct((self.size,), int))]

    def _length(self, args: PyTree) -> int:
        lengths = {v.shape[0] for v in jax.tree.leaves(args, is_leaf=_sparse.is_jax) if v.ndim}
        if lengths <= {0}:
            raise ValueError(
                "minibatch draws rows of args, and this problem has none. Pass the data as "
                "Problem(fun, ..., args=data), where fun(x, data) is a mean over its rows."
            )
        if len(lengths) > 1:
            raise ValueError(
                "minibatch draws rows of args, so the arrays in args must share their first axis; "
                f"got lengths {sorted(lengths)}. Close over any other array in fun."
            )
        return lengths.pop()


class _Keyed(_Oracle):
    def __init__(self, fn: Callable[..., PyTree]) -> None:
        if fn is additive_noise or fn is minibatch:
            raise TypeError(f"oracle is a factory: call it, as in sgm.oracles.{fn.__name__}(...).")
        self.fn = fn

    def draw(self, exact: _Exact, x: PyTree, args: PyTree, key: Array) -> PyTree:
        return self.fn(*self._inputs(x, args, key))

    def exact_calls(self, args: PyTree) -> list[PyTree]:
        return []

    def snapshot(self, x: PyTree, args: PyTree, key: Array | None) -> _Oracle:
        return with_fields(self, fn=trace(self.fn, self._inputs(x, args, key)))

    def _inputs(self, x: PyTree, args: PyTree, key: Array | None) -> tuple[PyTree, ...]:
        inputs = (x, key) if args is None else (x, args, key)
        if not _checks.accepts(self.fn, len(inputs)):
            raise TypeError(
                "oracle is called as oracle(x, key) without args=, and as oracle(x, args, key) "
                f"with it. This problem has {'no ' if args is None else ''}args, but oracle does "
                "not fit that."
            )
        return inputs


def additive_noise(scale: float | Array) -> _Oracle:
    """The exact subgradient plus independent normal noise of deviation ``scale`` in each entry.

    Examples:
        >>> import sgm_jax as sgm
        >>> box = sgm.sets.Box(0, 1)
        >>> problem = sgm.Problem(lambda x: x @ x, box, [0.5, 0.5], oracle=additive_noise(0.1))
    """
    wanted = "a finite number that is not negative"
    return _AdditiveNoise(_checks.number("scale", scale, lambda v: 0 <= v < float("inf"), wanted))


def minibatch(size: int) -> _Oracle:
    """The subgradient on ``size`` rows of ``args``, drawn uniformly with replacement.

    ``fun(x, args)`` must be the *mean* of its terms over the first axis of the arrays in ``args``,
    so that it is unbiased on any subset of rows. Scalars in ``args`` are passed on as they are.
    The rows drawn from a sparse matrix are a dense array.

    Examples:
        >>> import sgm_jax as sgm
        >>> def spread(x, data):
        ...     return abs(x - data).mean()
        >>> data = jax.numpy.linspace(0, 1, 101)
        >>> problem = sgm.Problem(spread, sgm.sets.Box(0, 1), 0.9, args=data, oracle=minibatch(8))
        >>> print(f"{sgm.solve(problem, key=jax.random.key(0)).x:.1f}")
        0.5
    """
    return _Minibatch(_checks.count("size", size))
