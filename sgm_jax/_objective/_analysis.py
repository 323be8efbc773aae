"""Runs an objective forwards once more, to learn how far its value and slope can be trusted.

Beside each value goes its rounding error (`_rounding`), and each choice between pieces is tested
for a tie (`_ties`). The compiler shares the values themselves with the oracle's own call.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from sgm_jax._objective import _rounding, _ties
from sgm_jax._objective._rounding import Rounded, is_float
from sgm_jax._tracing import _jaxprs
from sgm_jax._util._inlining import with_jit
from sgm_jax._util._tree import PyTree

_VECTORS = {"eigh": slice(0, 1), "svd": slice(1, 3)}  # Among the outputs.

_Pairs = list[tuple[Array, Array | None]]  # Values with their errors, as a loop carries them.


class Analysis(NamedTuple):
    error: Array  # A bound on the rounding error of the value.
    ties: Array | None  # A hash of the ties: 0 if there is none, and None if there can be none.


def analyse(fun: Callable[[PyTree], Array], x: PyTree, thorough: bool = False) -> Analysis:
    """Analyse ``fun`` at ``x``. For ``thorough``, see `_rounding.error`."""
    traced, run = jax.make_jaxpr(fun)(x), _Run(thorough)
    point = [Rounded(leaf, varies=True) for leaf in jax.tree.leaves(lax.stop_gradient(x))]
    (value,), ties = run.jaxpr(traced, point, watch=True)
    return Analysis(lax.stop_gradient(value.bound()), ties if run.choices else None)


class _Run:
    def __init__(self, thorough: bool) -> None:
        self.thorough, self.choices = thorough, 0

    def jaxpr(self, jaxpr: Any, args: list[Rounded], watch: bool) -> tuple[list[Rounded], Array]:
        """The outputs and the hash of the ties. Those count only if we ``watch``."""
        closed, found = _jaxprs.closed(jaxpr), []
        felt = _felt(closed.jaxpr) if watch else set()

        def apply(eqn: Any, inputs: list[Rounded]) -> list[Rounded]:
            if not eqn.outvars:  # A debug print has been made already.
                return []
            outputs, ties = self.equation(eqn, inputs, [var in felt for var in eqn.outvars])
            found.extend([] if ties is None else [ties])
            return outputs

        outputs = _jaxprs.interpret(closed, args, apply, _constant)
        return outputs, sum(found, jnp.zeros((), jnp.uint32))

    def equation(
        self, eqn: Any, inputs: list[Rounded], felt: list[bool]
    ) -> tuple[list[Rounded], Array | None]:
        name, values, watch = eqn.primitive.name, [a.value for a in inputs], any(felt)
        if not any(a.varies for a in inputs):
            return list(map(Rounded, _jaxprs.apply(eqn, values))), None
        if (callee := _jaxprs.callee(eqn)) is not None:
            return self.jaxpr(callee, inputs, watch)
        if name in _jaxprs.CONTROL_FLOW:
            with with_jit():
                pairs, ties = getattr(self, f"through_{name}")(eqn, inputs, watch)
            return _unpack(pairs), ties
        outputs = _jaxprs.apply(eqn, values)
        if name in _VECTORS and any(felt[_VECTORS[name]]):
            tied: Array | None = _ties.find_in_spectrum(eqn, outputs)
        else:
            tied = _ties.find(eqn, inputs, outputs) if watch else None
        self.choices += tied is not None
        rounded = [
            Rounded(out, True, _rounding.error(eqn, inputs, out, i, self.thorough))
            if is_float(out)
            else Rounded(out)
            for i, out in enumerate(outputs)
        ]
        return rounded, None if tied is None else _ties.signature(
            tied, 1_000_003 * self.choices % 2**32
        )

    def through_cond(self, eqn: Any, inputs: list[Rounded], watch: bool) -> tuple[_Pairs, Array]:
        def branch(jaxpr: Any) -> Callable[[], tuple[_Pairs, Array]]:
            def run() -> tuple[_Pairs, Array]:
                outputs, ties = self.jaxpr(jaxpr, inputs[1:], watch)
                return _pack(outputs), ties

            return run

        return lax.switch(inputs[0].value, list(map(branch, eqn.params["branches"])))

    def through_scan(self, eqn: Any, inputs: list[Rounded], watch: bool) -> tuple[_Pairs, Array]:
        body, carried = _jaxprs.closed(eqn.params["jaxpr"]), _jaxprs.scan_carry(eqn)
        fixed, start, rows = inputs[: carried.start], inputs[carried], inputs[carried.stop :]
        kept = len(start)

        def step(carry: tuple[_Pairs, Array], row: _Pairs) -> tuple[tuple[_Pairs, Array], _Pairs]:
            own = [Rounded(v, a.varies, e) for (v, e), a in zip(row, rows, strict=True)]
            outputs, ties = self.jaxpr(body, [*fixed, *_unpack(carry[0]), *own], watch)
            return (_pack(outputs[:kept]), 3 * carry[1] + ties), _pack(outputs[kept:])

        (last, ties), stacked = lax.scan(
            step,
            (_pack(start), jnp.zeros((), jnp.uint32)),
            [(a.value, a.error) for a in rows],
            length=eqn.params["length"],
            reverse=eqn.params["reverse"],
        )
        return last + stacked, ties

    def through_while(self, eqn: Any, inputs: list[Rounded], watch: bool) -> tuple[_Pairs, Array]:
        i, j = itertools.accumulate(eqn.params[f"{part}_nconsts"] for part in ("cond", "body"))

        def tested(carry: list[Rounded], ties: Array) -> tuple[Array, _Pairs, Array]:
            (again,), more = self.jaxpr(eqn.params["cond_jaxpr"], inputs[:i] + carry, watch)
            return again.value, _pack(carry), ties + more

        def step(loop: tuple[Array, _Pairs, Array]) -> tuple[Array, _Pairs, Array]:
            carry, ties = self.jaxpr(
                eqn.params["body_jaxpr"], inputs[i:j] + _unpack(loop[1]), watch
            )
            return tested(carry, 3 * loop[2] + ties)

        start = tested(inputs[j:], jnp.zeros((), jnp.uint32))
        return lax.while_loop(lambda loop: loop[0], step, start)[1:]


def _constant(value: Any, var: Any, reader: Any) -> Rounded:
    # Data are frozen too, for a caller who differentiates the whole solve.
    return Rounded(lax.stop_gradient(value) if isinstance(value, jax.core.Tracer) else value)


def _pack(values: list[Rounded]) -> _Pairs:
    return [(a.value, a.bound() if is_float(a.value) else None) for a in values]


def _unpack(pairs: _Pairs) -> list[Rounded]:
    return [Rounded(value, error is not None, error) for value, error in pairs]


def _felt(jaxpr: Any) -> set[Any]:
    """The variables on which the slope depends. The shift within ``logsumexp`` is not one."""
    felt = {var for var in jaxpr.outvars if not isinstance(var, core.Literal)}
    for eqn in reversed(jaxpr.eqns):
        if eqn.primitive.name != "stop_gradient" and felt.intersection(eqn.outvars):
            felt.update(var for var in eqn.invars if not isinstance(var, core.Literal))
    return felt
