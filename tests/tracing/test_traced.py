"""Two traces have one structure only if compiled code for one is right for the other."""

import functools
import sys
import types
import typing

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

from sgm_jax._tracing._traced import can_change, trace

X = np.array([0.3, 0.7])


def jvp_rule(c):
    fun = jax.custom_jvp(lambda x: jnp.sum(x))
    fun.defjvp(lambda primals, tangents: (fun(*primals), c * jnp.sum(*tangents)))
    return fun


def short_jvp_rule(c):
    fun = jax.custom_jvp(lambda x: jnp.sum(x))
    fun.defjvps(lambda tangent, out, x: c * jnp.sum(tangent))
    return fun


def vjp_rule(c):
    fun = jax.custom_vjp(lambda x: jnp.sum(x))
    fun.defvjp(lambda x: (fun(x), None), lambda _, cotangent: (cotangent * np.full(2, c),))
    return fun


def callback(c):
    def fun(x):
        return jnp.sum(x * jax.pure_callback(on_host, X, lax.stop_gradient(x)))

    def on_host(x):
        return c * np.asarray(x)

    return fun


FAMILIES = {
    "scalar": lambda c: lambda x: c * jnp.sum(x * x),
    "constant": lambda c: lambda x: c,
    "array": lambda c: lambda x: np.full(2, c) @ x,
    "jitted array": lambda c: jax.jit(lambda x: np.full(2, c) @ x),
    "jitted scalar": lambda c: jax.jit(lambda x: c * jnp.sum(x)),
    "power": lambda c: lambda x: jnp.sum(x**c),
    "integer power": lambda c: lambda x: jnp.sum(x ** int(c)),
    "index": lambda c: lambda x: x[int(c) - 2],
    "order of operands": lambda c: lambda x: jnp.sum(x - x * x if c == 2 else x * x - x),
    "checkpoint": lambda c: jax.checkpoint(lambda x: c * jnp.sum(x)),
    "cond": lambda c: lambda x: lax.cond(x[0] > 0, lambda: c * x[1], lambda: x[0]),
    "scan": lambda c: lambda x: lax.fori_loop(0, 3, lambda _, v: c * v, x[0]),
    "unrolled": lambda c: lambda x: sum(x[0] * (c if i == 69 else 1.0) for i in range(70)),
    "key": lambda c: (lambda key: lambda x: x @ jax.random.normal(key, (2,)))(KEYS[c]),
    "jvp rule": jvp_rule,
    "short jvp rule": short_jvp_rule,
    "vjp rule": vjp_rule,
    "rule in a jit": lambda c: jax.jit(vjp_rule(c)),
    "callback": callback,
}
KEYS = {2.0: jax.random.key(2), 3.0: jax.random.key(3)}


@jax.jit
def value_and_slope(fun):
    return jax.value_and_grad(lambda x: fun(x) * 1.0)(X)


@pytest.mark.parametrize("name", FAMILIES)
def test_compiled_code_follows_the_closed_over_value(name):
    funs = [FAMILIES[name](c) for c in (2.0, 3.0)]
    found = [np.hstack(value_and_slope(trace(fun, (X,)))) for fun in funs]
    wanted = jax.jit(lambda: [jax.value_and_grad(fun)(X) for fun in funs])()
    assert_allclose(found, list(map(np.hstack, wanted)), rtol=1e-14)
    assert not np.allclose(*found)


@pytest.mark.parametrize("name", FAMILIES)
def test_one_function_has_one_form(name):
    fun = FAMILIES[name](2.0)
    again = fun if name == "callback" else FAMILIES[name](2.0)
    assert jax.tree.structure(trace(fun, (X,))) == jax.tree.structure(trace(again, (X,)))


@pytest.mark.parametrize("name", ["scalar", "constant", "array", "jitted array", "power", "key"])
def test_other_numbers_keep_the_form(name):
    values = KEYS if name == "key" else (2.1, 3.7)
    first, second = (jax.tree.structure(trace(FAMILIES[name](c), (X,))) for c in values)
    assert first == second


def test_a_later_change_in_place_does_not_reach_a_trace():
    weights = np.ones(2)
    traced = trace(lambda x: weights @ x, (X,))
    weights[:] = 5
    assert_allclose(value_and_slope(traced)[1], 1)


@pytest.mark.parametrize(("chosen", "used"), [(None, "HIGHEST"), ("bfloat16", "DEFAULT")])
def test_products_are_exact_unless_the_user_chose_otherwise(chosen, used):
    with jax.default_matmul_precision(chosen):
        traced = trace(lambda x: x @ x, (X,))
    (product,) = jax.make_jaxpr(traced)(X).eqns
    assert product.params["precision"][0].name == used


GAMMA = 2.0
SETTINGS = types.ModuleType("settings")
TABLE = {}


def helper(x):
    return GAMMA * jnp.sum(x)


def with_attribute(x):
    return with_attribute.gamma * jnp.sum(x)


def with_import(x):
    import settings

    return settings.gamma * jnp.sum(x)


class Scaled(typing.NamedTuple):
    x: object

    def value(self):
        return helper(self.x)


ROUTES = {
    "global": helper,
    "helper": lambda x: helper(x),
    "inner function": lambda x: sum(GAMMA * v for v in x),
    "default": lambda x, f=helper: f(x),
    "module": lambda x: SETTINGS.gamma * jnp.sum(x),
    "either module": lambda x: (SETTINGS if len(x) else np).gamma * jnp.sum(x),
    "dict": lambda x: TABLE["gamma"] * jnp.sum(x),
    "in a tuple": (lambda pair: lambda x: pair[0]["gamma"] * jnp.sum(x))((TABLE, 1)),
    "attribute": with_attribute,
    "import": with_import,
    "globals": lambda x: globals()["GAMMA"] * jnp.sum(x),
    "transformed": (lambda f: lambda x: f(x).sum())(jax.vmap(functools.partial(helper))),
    "class": lambda x: Scaled(x).value(),
    "method of an argument": lambda x: x.value(),
}


@pytest.mark.parametrize("name", ROUTES)
def test_no_route_to_a_value_gets_an_old_trace(name, monkeypatch):
    x = Scaled(X) if name == "method of an argument" else X
    monkeypatch.setitem(sys.modules, "settings", SETTINGS)
    for gamma in (2.0, 3.0):
        monkeypatch.setitem(globals(), "GAMMA", gamma)
        SETTINGS.gamma = TABLE["gamma"] = with_attribute.gamma = gamma
        assert_allclose(trace(ROUTES[name], (x,))(x), gamma)


def test_a_jitted_function_is_traced_only_when_jax_would_trace_it():
    traces = []

    @jax.jit
    def fun(x):
        traces.append(None)
        return gamma * (x @ np.ones(len(x)))

    gamma = 2.0
    first = trace(fun, (X,))
    gamma = 3.0
    again = trace(fun, (X,))
    assert again.versions[0] is first.versions[0]
    assert (len(traces), again(X)) == (1, 2)
    assert trace(fun, (np.ones(3),))(np.ones(3)) == 9
    with jax.default_matmul_precision("bfloat16"):
        assert trace(fun, (X,)).versions != first.versions
    with jax.disable_jit():
        assert trace(fun, (X,))(X) == 3
    fun.clear_cache()
    assert trace(fun, (X,))(X) == 3


def test_a_jitted_function_may_close_over_a_tracer():
    def outer(c):
        fun = jax.jit(lambda x: c * jnp.sum(x))
        return trace(fun, (X,))(X) + trace(fun, (X,))(X)

    assert_allclose(jax.jit(jax.value_and_grad(outer))(4.0), (8, 2))


@pytest.mark.parametrize("kind", ["jvp", "vjp"])
def test_one_custom_rule_follows_a_rebound_value(kind):
    if kind == "jvp":
        fun = jax.custom_jvp(lambda x: jnp.sum(x))
        fun.defjvps(lambda tangent, out, x: slope * jnp.sum(tangent))
    else:
        fun = jax.custom_vjp(lambda x: jnp.sum(x))
        fun.defvjp(lambda x: (fun(x), x), lambda x, cotangent: (0 * x + slope * cotangent,))
    for slope in (5.0, 7.0):
        assert_allclose(value_and_slope(trace(fun, (X,)))[1], slope)

    # A trace either keeps the rule as it was, or says that it cannot.
    slope = 11.0
    traced = trace(fun, (X,))
    slope = 13.0
    assert can_change(traced) == (kind == "vjp")
    assert_allclose(value_and_slope(traced)[1], 13 if can_change(traced) else 11)
