"""From a jaxpr to a `Program`: the walk over its equations, and its branches and loops."""

import collections
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from sgm_jax._native import _arithmetic, _indexing, _ordering, _windows
from sgm_jax._native._arithmetic import Rule, at_least, dtype_of
from sgm_jax._native._builder import Builder
from sgm_jax._native._graph import Program, Unsupported, Var, mark_varying, prune
from sgm_jax._native._ir import BOOL, I32, U64
from sgm_jax._native._rewrites import REWRITES
from sgm_jax._tracing import _jaxprs
from sgm_jax._tracing._graph import Graph

_FREE_BRANCH = 12  # Equations. A branch with so few, and all cheap, costs less than its test.
_CHEAP = frozenset(
    """abs add and broadcast_in_dim convert_element_type eq ge gt le lt max min mul ne neg not or
    reshape select_n squeeze sub""".split()  # noqa: SIM905
)


def lower(jaxpr: Any, mapped: Sequence[bool], by_entries: bool) -> Program:
    """``jaxpr`` is for one row of its ``mapped`` inputs."""
    g = Builder(by_entries)
    program, inputs = g.program, []
    for aval, own in zip(jaxpr.in_avals, mapped, strict=True):
        var = Var(aval.shape, dtype_of(aval), depth=int(own))
        (program.mapped if own else program.shared).append(var)
        var.varies = own
        inputs.append(var if var.size else g.constant(0, var.dtype, var.shape))
    program.each.outputs = call(g, jaxpr, inputs)
    prune(program)
    mark_varying(program.each)
    return program


def on_host(value: Any) -> np.ndarray:
    """An array as the kernel reads it."""
    if isinstance(value, jax.Array) and not isinstance(value.dtype, np.dtype):
        words = np.asarray(jax.random.key_data(value)).astype(U64)
        return np.asarray(words[..., 0] << 32 | words[..., 1])
    return np.asarray(value)


def call(g: Builder, jaxpr: Any, inputs: Sequence[Var]) -> list[Var]:
    return _run(g, Graph.of(jaxpr), jaxpr.out_avals, inputs)


def _run(g: Builder, graph: Graph, avals: Sequence[Any], inputs: Sequence[Var]) -> list[Var]:
    values = dict(zip(graph.inputs, inputs, strict=True))
    readers = collections.Counter([number for node in graph.nodes for number in node.inputs])
    readers.update(graph.outputs)
    products = set()

    def constant(number: int, aval: Any) -> Var:
        value = graph.literals[number] if number in graph.literals else graph.known[number]
        values[number] = var = g.array(on_host(value).astype(dtype_of(aval), copy=False))
        return var

    for eqn, reads, writes in graph.nodes:
        name = eqn.primitive.name
        if (rule := _RULES.get(name)) is None:
            raise Unsupported(f"it uses {_NEEDS.get(name, '')}JAX's primitive {name}")
        operands = [
            values.get(number) or constant(number, var.aval)
            for number, var in zip(reads, eqn.invars, strict=True)
        ]
        fused = [number in products for number in reads]
        if name in ("add", "add_any", "sub") and any(fused):
            results: Any = _fused(g, name == "sub", operands, fused[1])
        elif name == "reduce_sum" and fused[0] and not eqn.outvars[0].aval.shape:
            factors = (g.broadcast(var, operands[0].shape) for var in operands[0].op.inputs)
            results = g.reduce("add", eqn.params["axes"], *factors)
        else:
            results = rule(g, eqn, *operands)
        if type(results) is not Var:
            values.update(zip(writes, results, strict=True))
            continue
        values[writes[0]] = results
        if readers[writes[0]] == 1 and _is_product(name, results):
            products.add(writes[0])
    return [
        values.get(n) or constant(n, aval) for n, aval in zip(graph.outputs, avals, strict=True)
    ]


def _is_product(name: str, var: Var) -> bool:
    made = var.op is not None and var.op.name == "mul" and var.dtype.kind == "f"
    return made and name in ("mul", "square", "integer_pow")


def _fused(g: Builder, subtracts: bool, operands: list[Var], second: bool) -> Var:
    """A sum with a product that nothing else reads, rounded once.

    This is settled on the jaxpr, so that a trial rounds alike in every program that it is part of.
    """
    (a, b), term = operands[second].op.inputs, operands[not second]
    if subtracts and second:
        a, b = sorted((a, b), key=lambda var: var.size)
        a = g.apply("neg", a)
    elif subtracts:
        term = g.apply("neg", term)
    return g.apply("fma", a, b, term)


def _is_free(branch: Graph) -> bool:
    names = [node.eqn.primitive.name for node in branch.nodes]
    return len(names) <= _FREE_BRANCH and _CHEAP.issuperset(names)


def _cond(g: Builder, eqn: Any, index: Var, *operands: Var) -> list[Var]:
    branches, avals = eqn.params["branches"], [var.aval for var in eqn.outvars]
    if platforms := eqn.params.get("branches_platforms"):
        fitting = (i for i, own in enumerate(platforms) if own is None or "cpu" in own)
        if (number := next(fitting, None)) is None:
            raise Unsupported("it has code for other devices only")
        return call(g, branches[number], operands)

    def takes(number: int) -> Var:
        tests = [at_least(g, index, number)] if number else []
        if number + 1 < len(branches):
            tests.append(g.apply("not", at_least(g, index, number + 1)))
        return g.all_of(tests)

    graphs = sorted(enumerate(map(Graph.of, branches)), key=lambda pair: not _is_free(pair[1]))
    results = [g.empty(aval.shape, dtype_of(aval)) for aval in avals]
    for turn, (number, graph) in enumerate(graphs):
        run, taken = functools.partial(_run, g, graph, avals), takes(number)
        if taken.const or (turn == 0 and _is_free(graph)):
            results = run(operands)
        elif _is_free(graph):
            results = [
                g.apply("select", taken, *pair) for pair in zip(run(operands), results, strict=True)
            ]
        else:
            results = _replaced(g, taken, results, run, operands)
    return results


def _replaced(
    g: Builder, taken: Var, old: list[Var], run: Callable[..., list[Var]], operands: Sequence[Var]
) -> list[Var]:
    """``run(operands)`` if a branch is ``taken``, and else ``old``."""

    def body(carries: list[Var]) -> list[Var]:
        g.assume(taken)
        # An operand is read from the result that holds it, so that it need not be kept twice.
        held = {var: carry for var, carry in zip(old, carries, strict=True) if var.const is None}
        return [g.constant(False, BOOL), *run([held.get(var, var) for var in operands])]

    return g.loop(taken, old, body, trips=1)


def _while(g: Builder, eqn: Any, *operands: Var) -> list[Var]:
    test, body = eqn.params["cond_jaxpr"], eqn.params["body_jaxpr"]
    i = eqn.params["cond_nconsts"]
    j = i + eqn.params["body_nconsts"]

    def tested(carries: Sequence[Var]) -> list[Var]:
        # Under the user's own vmap each row has its own test, and the loop runs while any holds.
        (rows,) = call(g, test, [*operands[:i], *carries])
        return [g.reduce("or", range(len(rows.shape)), rows), rows, *carries]

    def turn(carries: list[Var]) -> list[Var]:
        rows, *old = carries
        g.assume(tested(old)[0])
        new = call(g, body, [*operands[i:j], *old])
        if rows.shape:
            pairs = zip(new, old, strict=True)
            new = [g.apply("select", g.broadcast(rows, a.shape), a, b) for a, b in pairs]
        return tested(new)

    go, *firsts = tested(operands[j:])
    return g.loop(go, firsts, turn, trips=None)[1:]


def _scan(g: Builder, eqn: Any, *operands: Var) -> list[Var]:
    body, length = eqn.params["jaxpr"], eqn.params["length"]
    carried = _jaxprs.scan_carry(eqn)
    fixed, firsts, stacked = operands[: carried.start], operands[carried], operands[carried.stop :]
    count = len(firsts)

    def turn(number: Var, carries: list[Var]) -> list[Var]:
        number = g.apply("sub", length - 1, number) if eqn.params["reverse"] else number
        rows = [g.row(var, number) for var in stacked]
        new = call(g, body, [*fixed, *carries[:count], *rows])
        pairs = zip(carries[count:], new[count:], strict=True)
        return [*new[:count], *(g.with_row(stack, number, row) for stack, row in pairs)]

    empty = [g.empty(var.aval.shape, dtype_of(var.aval)) for var in eqn.outvars[count:]]
    return g.counted(length, [*firsts, *empty], turn)


def _linear_solve(g: Builder, eqn: Any, *operands: Var) -> list[Var]:
    """Its first operands are the constants of four functions, of which one solves."""
    lengths = eqn.params["const_lengths"]
    first = lengths.matvec + lengths.vecmat
    own = operands[first : first + lengths.solve]
    return call(g, eqn.params["jaxprs"].solve, [*own, *operands[sum(lengths) :]])


def _by_its_implementation(g: Builder, eqn: Any, *operands: Var) -> list[Var]:
    """For a primitive that JAX itself, or `_rewrites`, writes in terms of others."""
    function = REWRITES.get(eqn.primitive.name, eqn.primitive.impl)
    types = [jax.ShapeDtypeStruct(var.aval.shape, var.aval.dtype) for var in eqn.invars]
    traced = jax.make_jaxpr(functools.partial(function, **eqn.params))(*types)
    if any(own.primitive is eqn.primitive for own in traced.eqns):
        raise Unsupported(f"it uses JAX's primitive {eqn.primitive.name}")
    return call(g, traced, operands)


def _unchanged(g: Builder, eqn: Any, *operands: Var) -> list[Var]:
    return list(operands)


_LAPACK = """cholesky eig eigh geqp3 geqrf hessenberg householder_product lu qr schur svd
    triangular_solve tridiagonal tridiagonal_solve"""
_CALLBACKS = "debug_callback debug_print io_callback pure_callback"
_NEEDS = {
    **dict.fromkeys(_LAPACK.split(), "LAPACK, for "),
    **dict.fromkeys(_CALLBACKS.split(), "a call of Python, in "),
    **dict.fromkeys(("complex", "conj", "fft", "imag", "real"), "complex numbers, in "),
}
_UNCHANGED = """copy device_put name optimization_barrier random_clone sharding_constraint stage
    stop_gradient"""
_RULES: dict[str, Rule] = {
    **_arithmetic.RULES,
    **_indexing.RULES,
    **_ordering.RULES,
    **dict.fromkeys(_UNCHANGED.split(), _unchanged),
    **_windows.RULES,
    **dict.fromkeys(REWRITES, _by_its_implementation),
    "cond": _cond,
    "custom_linear_solve": _linear_solve,
    "custom_vmap_call": lambda g, eqn, *operands: call(g, eqn.params["call"], operands),
    "platform_index": lambda g, *_: g.constant(0, I32),
    "random_gamma": _by_its_implementation,
    "scan": _scan,
    "while": _while,
}
