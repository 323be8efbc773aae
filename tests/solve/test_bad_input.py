"""A mistake gets an error that names the argument and the fix."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import sgm_jax as sgm
from sgm_jax import methods, oracles, sets

BOX, KEY, RULE = sets.Box(0, 1), jax.random.key(0), methods.normalized()


def square(x):
    return jnp.sum(x**2)


def dot(x, args):
    return x @ args["c"]


def problem(fun=square, domain=BOX, x0=(0.5, 0.5), **options):
    return sgm.Problem(fun, domain, x0, **options)


def solve(*arguments, **options):
    return sgm.solve(problem(*arguments, **options), RULE, key=KEY)


def with_data():
    return problem(dot, args={"c": np.ones(2)})


def noisy():
    return problem(oracle=oracles.additive_noise(1))


# What the message must match, and the mistake.
OUT_OF_RANGE = [
    (r"beta must be in \(0, 1\]", lambda: methods.normalized(0)),
    (r"beta must be in \(0, 1\]", lambda: methods.constant(1, beta=1.01)),
    (r"beta must be in \(0, 1\]", lambda: methods.lipschitz_free(beta=math.nan)),
    (r"beta schedule's first", lambda: methods.normalized(optax.linear_schedule(0, 1, 9))),
    (r"candidates must be in \(0, 1\]", lambda: methods.search([0.5, 2])),
    (r"candidates is empty", lambda: methods.search([])),
    (r"a must be in \[0, 1\]", lambda: methods.lipschitz_free(a=-0.1)),
    (r"a must be in \[0, 1\]", lambda: methods.lipschitz_free(a=2)),
    (r"mu must be a positive", lambda: methods.strongly_convex(0)),
    (r"lipschitz must be a positive", lambda: methods.diminishing(math.inf)),
    (r"k must be .* at least -1", lambda: methods.weights(-2)),
    (r"radius must be a positive", lambda: problem(radius=0)),
    (r"radius must be a positive", lambda: sets.Ball(-1)),
    (r"f_star must be a finite", lambda: problem(f_star=math.nan)),
    (r"scale must be .* not negative", lambda: oracles.additive_noise(-1)),
    (r"size must be at least 1", lambda: oracles.minibatch(0)),
    (r"steps must be at least 0", lambda: sgm.solve(problem(), steps=-1)),
    (r"steps must be at most", lambda: sgm.solve(problem(), steps=2**31)),
    (r"tol must be .* not negative", lambda: sgm.solve(problem(), tol=-1)),
    (r"lower must be below upper", lambda: sets.Box(1, 0)),
    (r"unbounded.* Pass radius=", lambda: solve(domain=sets.Box(0, math.inf))),
    (r"x0 is outside.*domain.project", lambda: solve(x0=[0.5, 1.1])),
    (r"x0 is outside the domain, or is not finite", lambda: solve(x0=[0.5, math.nan])),
    (r"history would take.*history=k", lambda: sgm.solve(BIG, steps=10**9, history=True)),
]
BIG = problem(x0=np.full(10_000, 0.5))
MISSHAPEN = [
    (r"lower has shape \(3,\).*\(2,\)", lambda: problem(domain=sets.Box([0, 0, 0], 1))),
    (r"x0 is a ragged list", lambda: problem(x0=[[0.5], [0.5, 0.5]])),
    (r"x0 must hold at least one", lambda: problem(x0=[])),
    (r"fun must return one scalar.*Sum", lambda: solve(lambda x: x**2)),
    (r"fun must return one scalar", lambda: solve(lambda x: (x.sum(), x))),
    (r"fun must return a real scalar", lambda: solve(lambda x: 1j * x.sum())),
    (r"subgradient must return the shape of x", lambda: solve(subgradient=lambda x: x[:1])),
    (r"oracle must return the shape of x", lambda: solve(oracle=lambda x, key: x.sum())),
    (r"alpha must return a scalar", lambda: sgm.solve(problem(), methods.custom(two_alphas))),
    (r"needs x0=, args= or both", lambda: sgm.solve_batch(problem())),
    (r"x0 has shape \(2,\).*trial axis", lambda: sgm.solve_batch(problem(), x0=[0.5, 0.5])),
    (r"x0 has shape \(4, 3\)", lambda: sgm.solve_batch(problem(), x0=np.ones((4, 3)))),
    (r"length at least 1", lambda: sgm.solve_batch(problem(), x0=np.ones((0, 2)))),
    (r"args\['c'\].*trial axis", lambda: sgm.solve_batch(with_data(), args={"c": np.ones(2)})),
    (r"no args\['d'\].*args\['c'\]", lambda: sgm.solve_batch(with_data(), args={"d": np.eye(2)})),
    (
        r"\[3\] in x0 and \[2\] in args",
        lambda: sgm.solve_batch(with_data(), x0=np.ones((3, 2)), args={"c": np.eye(2)}),
    ),
]
STOCHASTIC = [
    (r"needs a key: pass key=", lambda: sgm.solve(noisy())),
    (r"tol needs a certified gap", lambda: sgm.solve(noisy(), key=KEY, tol=1e-3)),
    (r"exact values.*lipschitz_free", lambda: sgm.solve(noisy(), methods.auto(), key=KEY)),
    (r"exact values", lambda: sgm.solve(noisy(), methods.normalized(methods.search([0.5])))),
    (r"f_star= to Problem", lambda: sgm.success_rate(noisy(), key=KEY, trials=1, steps=1, tol=1)),
    (r"minibatch.*args=data", lambda: solve(oracle=oracles.minibatch(2))),
    (
        r"share their first axis.*\[2, 3\]",
        lambda: solve(dot, args={"c": np.ones(2), "d": np.ones(3)}, oracle=oracles.minibatch(2)),
    ),
]
WRONG_KIND = [
    (r"fun must be a function", lambda: problem(None)),
    (r"domain must be a set, such as", lambda: problem(domain=(0, 1))),
    (r"call Simplex\(", lambda: problem(domain=sets.Simplex)),
    (r"x0 must hold numbers", lambda: problem(x0="half")),
    (r"oracle must come from sgm.oracles", lambda: problem(oracle=0.1)),
    (r"oracle is a factory: call it", lambda: solve(oracle=oracles.additive_noise)),
    (r"oracle\(x, key\) without args=", lambda: solve(oracle=lambda x: x)),
    (r"fun\(x, args\) with it.*has no args", lambda: solve(dot)),
    (r"cannot trace fun.*jax.numpy", lambda: solve(lambda x: np.log(x).sum())),
    (r"cannot trace fun.*jnp.where", lambda: solve(lambda x: max(x[0], x[1]))),
    (r"problem must be an sgm.Problem", lambda: sgm.solve(square)),
    (r"method is a factory: call it", lambda: sgm.solve(problem(), methods.normalized)),
    (r"method must come from sgm.methods", lambda: sgm.solve(problem(), "normalized")),
    (r"pass methods.search", lambda: methods.normalized([0.1, 0.5])),
    (r"weights must be sgm.methods.weights", lambda: methods.normalized(weights=2)),
    (r"alpha\(s, grad_norm, radius\)", lambda: methods.custom(lambda s: 1 / s)),
    (r"steps must be a whole number", lambda: sgm.solve(problem(), steps=2.5)),
    (r"steps cannot be traced", lambda: jax.jit(lambda n: sgm.solve(problem(), steps=n))(5)),
    (r"key must be one JAX PRNG key", lambda: sgm.solve(noisy(), key=0)),
]


def two_alphas(s, grad_norm, radius):
    return jnp.ones(2)


@pytest.mark.parametrize(("message", "mistake"), OUT_OF_RANGE + MISSHAPEN + STOCHASTIC)
def test_a_bad_value_is_explained(message, mistake):
    with pytest.raises(ValueError, match=message):
        mistake()


@pytest.mark.parametrize(("message", "mistake"), WRONG_KIND)
def test_a_bad_type_is_explained(message, mistake):
    with pytest.raises(TypeError, match=message):
        mistake()


@pytest.mark.parametrize("x0", [[0, 1], (0.0, 1), np.array([0, 1]), jnp.array([0, 1])])
def test_lists_integers_and_numpy_arrays_are_ordinary_input(x0):
    result = sgm.solve(problem(x0=x0, radius=np.int64(2)), RULE, steps=1e3)
    assert result.x.dtype == np.float64
    assert result.steps == 1000
    assert result.value < 1e-12


@pytest.mark.parametrize(
    ("dtype", "f_star", "tol", "message"),
    [
        (np.float32, None, 1e-9, "use float64.*jax_enable_x64"),
        (np.float64, -1e9, 1e-9, r"Raise tol\.$"),
    ],
)
def test_a_tol_below_the_dtypes_resolution_gets_a_warning(dtype, f_star, tol, message):
    coarse = problem(x0=np.full(2, 0.5, dtype), f_star=f_star)
    with pytest.warns(UserWarning, match=message) as caught:
        jax.eval_shape(lambda: sgm.solve(coarse, RULE, tol=tol))
    assert caught[0].filename == __file__
