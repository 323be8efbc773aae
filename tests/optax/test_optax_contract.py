"""One contract for `constrain`, `glide` and `optimizer`, judged by their formulas in NumPy."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
import quick
from optax_loop import assert_close, constrained_sgd, feed, gliding_sgd, stepper, whole_method

import sgm_jax as sgm
from sgm_jax import sets

pytestmark = pytest.mark.parametrize("make", [constrained_sgd, gliding_sgd, whole_method])

BOX = sets.Box(0, 1)
START = np.array([0.5, 0.125, 0.875])
# Few digits, since `optax.MultiSteps` accumulates in float32.
GRADS = np.round(64 * np.random.default_rng(0).normal([0, 2, -2], size=(6, 3))) / 64


def expected(make, grads=GRADS, betas=0.5, lower=0, upper=1):
    """The path from START in a box."""
    x, largest, path = START, 0, []
    for s, (g, beta) in enumerate(zip(grads, np.broadcast_to(betas, len(grads)), strict=True), 1):
        largest = max(largest, np.linalg.norm(g))
        alpha = 0.25 / (largest * s**0.5) if make is whole_method else 0.25
        x = x + beta * (np.clip(x - alpha * g, lower, upper) - x)
        path.append(x)
    return np.array(path)


def counts(state):
    names = ("nonfinite_count", "invalid_count")
    return tuple(int(optax.tree.get(state, name)) for name in names)


def test_the_formula_with_and_without_jit_and_with_unknown_keywords(make):
    assert abs(expected(make) - expected(make, lower=-9, upper=9)).max() > 0.01
    opt = make(BOX)
    assert_close(feed(opt, START, GRADS)[0], expected(make))
    step = stepper(opt, value=1.0, grad=GRADS[0], value_fn=jnp.sum, anything="else")
    params, state = START, opt.init(START)
    for grad, point in zip(GRADS, expected(make), strict=True):
        params, state = step(params, state, grad)
        assert_close(params, point)


def test_beta_of_one_reaches_the_boundary(make):
    path, _ = feed(make(BOX, 1.0), START, GRADS)
    assert_close(path, expected(make, betas=1.0))
    assert np.min(path) == 0


def test_chain(make):
    path, _ = feed(optax.chain(optax.clip(1.0), make(BOX)), START, GRADS)
    assert_close(path, expected(make, GRADS.clip(-1, 1)))


def test_partition(make):
    parts = {"a": make(BOX), "b": make(sets.Box(0.1, 0.9), 0.25), "c": optax.sgd(1.0)}
    opt = optax.partition(parts, {name: name for name in parts})
    path, state = feed(opt, dict.fromkeys(parts, START), dict.fromkeys(parts, GRADS))
    b = expected(make, betas=0.25, lower=0.1, upper=0.9)
    assert_close(path, {"a": expected(make), "b": b, "c": START - GRADS.cumsum(0)})
    if make is whole_method:
        means = {name: (START + path[name][:-1].sum(0)) / 6 for name in "ab"}
        assert_close(sgm.averaged_params(state), means | {"c": optax.MaskedNode()})


@pytest.mark.parametrize(
    "domain",
    [BOX, sets.Box({"a": 0, "b": 5}, 1e3), sets.Product({"a": BOX, "b": sets.Simplex()})],
    ids=["scalar bounds", "bounds of the whole tree", "product of the whole tree"],
)
def test_masked(make, domain):
    opt = optax.masked(make(domain), {"a": True, "b": False})
    path, _ = feed(opt, {"a": START, "b": START}, {"a": GRADS, "b": GRADS})
    a = expected(make, upper=getattr(domain, "upper", 1))
    assert_close(path, {"a": a, "b": START + GRADS.cumsum(0)})


def test_multi_steps(make):
    path, _ = feed(optax.MultiSteps(make(BOX), 2), START, GRADS)
    whole = expected(make, GRADS.reshape(3, 2, 3).mean(1))
    assert_close(path, np.r_[[START], whole.repeat(2, 0)[:-1]])


def test_multi_steps_cannot_multiply_a_nan_into_the_parameters(make):
    path, state = feed(optax.MultiSteps(make(BOX), 2), START, np.full((2, 3), np.nan))
    assert_close(path, np.array([START, START]), atol=0)
    assert counts(state) == (1, 0)


def test_apply_if_finite(make):
    grads = np.insert(GRADS, 2, np.nan, axis=0)
    path, state = feed(optax.apply_if_finite(make(BOX), 3), START, grads)
    assert_close(path, expected(make)[[0, 1, 1, 2, 3, 4, 5]])
    assert state.total_notfinite == 1


def test_inject_hyperparams_changes_beta_without_a_new_trace(make):
    opt = optax.inject_hyperparams(make)(BOX, beta=0.5)
    chex.clear_trace_counter()
    step = quick.jit(chex.assert_max_traces(stepper(opt), n=1))
    params, state = jnp.asarray(START), opt.init(jnp.asarray(START))
    betas = np.array([0.5, 0.1, 0.9, 1.0, 0.3, 0.7])
    for beta, grad, point in zip(betas, GRADS, expected(make, betas=betas), strict=True):
        state.hyperparams["beta"] = jnp.asarray(beta)
        params, state = step(params, state, grad)
        assert_close(params, point)


def test_a_schedule_counts_from_zero(make):
    path, _ = feed(make(BOX, lambda count: 0.75 / (count.astype(float) + 1)), START, GRADS)
    assert_close(path, expected(make, betas=0.75 / np.arange(1, 7)))


def test_a_scheduled_beta_out_of_range_moves_nothing_and_is_counted(make):
    betas = jnp.array([0.5, 0, 1.5, np.nan, -0.5, 0.5])
    path, state = feed(make(BOX, lambda count: betas[count]), START, GRADS)
    assert_close(path[:5], expected(make)[[0] * 5])
    assert np.all(path[5] != path[4])
    assert counts(state) == (0, 4)


def test_a_search_takes_value_fn_and_the_keywords_that_it_names(make):
    def value_fn(x, target):
        return jnp.sum((x - target) ** 2)

    opt = make(BOX, sgm.methods.search([0.1, 0.4, 0.9]))
    step = quick.jit(lambda *args, **k: stepper(opt, value_fn=value_fn, unused=0, **k)(*args))
    for beta in (0.1, 0.4, 0.9):
        target = expected(make, betas=beta)[0]
        assert_close(step(START, opt.init(START), GRADS[0], target=target + 1e-3)[0], target)


def test_map_params_finds_what_is_shaped_like_the_parameters(make):
    opt = make(sets.Product({"a": BOX}))
    state = opt.init({"a": START})
    marked = optax.tree.map_params(opt, lambda _: "param", state)
    found = [
        leaf == "param" if isinstance(leaf, str) else False for leaf in jax.tree.leaves(marked)
    ]
    assert found == [leaf.shape == START.shape for leaf in jax.tree.leaves(state)]
    assert sum(found) == (2 if make is whole_method else 0)


@pytest.mark.parametrize("domain", [BOX, sets.Product({"a": BOX, "b": None})])
def test_none_leaves(make, domain):
    path, _ = feed(make(domain), {"a": START, "b": None}, {"a": GRADS, "b": None})
    assert_close(path, {"a": expected(make), "b": None})


def test_a_leaf_without_a_gradient_may_be_anything(make):
    opt, params = make(BOX), {"a": START, "b": jax.nn.relu}
    updates, _ = opt.update({"a": GRADS[0], "b": None}, opt.init(params | {"b": None}), params)
    assert_close(updates, {"a": expected(make)[0] - START, "b": None})


def test_donation(make):
    opt, params = make(BOX), jnp.array(START)
    step, state = quick.jit(stepper(opt), donate_argnums=(0, 1)), opt.init(params)
    for grad in GRADS:
        donated = jax.tree.leaves((params, state))
        params, state = step(params, state, grad)
        assert all(leaf.is_deleted() for leaf in donated)
    assert_close(params, expected(make)[-1])


def test_vmap_over_sets_betas_and_gradients_keeps_runs_apart(make):
    def run(upper, beta, grads):
        return feed(make(sets.Box(0, upper), beta), START, grads)

    grads = np.array([GRADS, GRADS * np.nan, -GRADS])
    paths, state = quick.jit(jax.vmap(run))(np.array([1, 1, 0.9]), np.array([0.5, 0.5, 0.2]), grads)
    assert_close(
        paths, np.array([expected(make), [START] * 6, expected(make, -GRADS, 0.2, 0, 0.9)])
    )
    assert optax.tree.get(state, "nonfinite_count").tolist() == [0, 6, 0]


@pytest.mark.parametrize(
    ("dtypes", "grad_dtype"),
    [
        (("float32", "float32"), "float64"),
        (("bfloat16", "bfloat16"), None),
        (("float16", "float64"), None),
        (("bfloat16", "complex64"), None),
    ],
)
def test_the_state_keeps_its_structure_and_dtypes(make, dtypes, grad_dtype):
    opt = make(sets.Product((sets.Simplex(), None)))
    params = tuple(jax.ShapeDtypeStruct((4,), dtype) for dtype in dtypes)
    grads = tuple(jax.ShapeDtypeStruct((4,), grad_dtype or dtype) for dtype in dtypes)
    state = jax.eval_shape(opt.init, params)
    updates, after = jax.eval_shape(opt.update, grads, state, params)
    assert after == state
    assert [u.dtype for u in updates] == [g.dtype for g in grads]
    # Only the copy of the average that is handed out has the precision of the parameters.
    for path, leaf in jax.tree.leaves_with_path(state):
        assert not leaf.weak_type
        assert leaf.dtype.itemsize >= 4 or ".average.params" in jax.tree_util.keystr(path)


def test_a_gradient_that_is_not_finite_moves_nothing_and_poisons_nothing(make):
    opt = make(sets.Product({"box": BOX, "mix": sets.Simplex(), "free": None}))
    start = {"box": START, "mix": START / START.sum(), "free": START}
    step = quick.jit(stepper(opt))
    good = dict.fromkeys(start, GRADS[0])
    params, before = step(start, opt.init(start), good)
    state = before
    for name, bad in zip(start, (np.inf, np.nan, -np.inf), strict=True):
        same, state = step(params, state, good | {name: np.array([1, bad, 1])})
        assert_close(same, params, atol=0)
    assert counts(state) == (3, 0)
    assert_close(optax.tree.set(state, nonfinite_count=0), before, atol=0)
    assert_close(step(params, state, good)[0], step(params, before, good)[0], atol=0)


@pytest.mark.parametrize("domain", [BOX, sets.Simplex()], ids=["box", "simplex"])
def test_a_start_on_the_boundary_with_no_gradient_is_not_stuck(make, domain):
    opt, params = make(domain), jnp.array([1.0, 0, 0])
    step, state = quick.jit(stepper(opt)), opt.init(params)
    for _ in range(300):
        with np.errstate(divide="ignore"):
            params, state = step(params, state, np.log(3 * np.asarray(params)))
    assert counts(state) == (1, 0)
    assert np.all(abs(params - np.array([1, 0, 0])) > 0.1)


def test_missing_params_get_the_error_of_optax(make):
    with pytest.raises(ValueError, match="params") as theirs:
        optax.add_decayed_weights(0.1).update(GRADS[0], optax.EmptyState(), None)
    opt = make(BOX)
    with pytest.raises(ValueError, match="params") as ours:
        opt.update(GRADS[0], opt.init(START))
    assert str(ours.value) == str(theirs.value)


def test_a_checkpoint_resumes_the_same_run(make, tmp_path):
    def build():
        opt = make(BOX, optax.linear_schedule(0.9, 0.1, 6))
        params = {"a": jnp.asarray(START, jnp.bfloat16), "b": jnp.asarray(START, jnp.float32)}
        return opt, (params, opt.init(params))

    def advance(carry, grads):
        for grad in grads:
            carry = step(*carry, jax.tree.map(lambda p, g=grad: g.astype(p.dtype), carry[0]))
        return carry

    opt, carry = build()
    step = quick.jit(stepper(opt))
    carry = advance(carry, [10 * GRADS[0], GRADS[1] * np.nan, GRADS[2]])
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "run", carry)
        checkpointer.wait_until_finished()
        restored = checkpointer.restore(tmp_path / "run", build()[1])
    chex.assert_trees_all_equal(advance(restored, GRADS), advance(carry, GRADS), strict=True)


def test_the_stored_layout_of_the_state(make):
    """Checkpoints are keyed by these paths: a change here breaks those that users have saved."""
    state = make(BOX).init({"w": START.astype(jnp.bfloat16)})
    layout = dict.fromkeys([".count", ".nonfinite_count", ".invalid_count"], "int32[]")
    if make is gliding_sgd:
        state = state[-1]
    elif make is constrained_sgd:
        layout[".lengths"] = "float32[1, 3]"
    else:
        layout[".grad_bound"] = "float32[]"
        layout[".average.params['w']"] = "bfloat16[3]"
        layout[".average.residual['w']"] = "float32[3]"
        layout[".average.weight"] = "float32[]"
    assert list(layout.items()) == [
        (jax.tree_util.keystr(path), f"{leaf.dtype}{list(leaf.shape)}")
        for path, leaf in jax.tree.leaves_with_path(state)
    ]


@pytest.mark.parametrize(
    ("domain", "beta", "params", "error", "message"),
    [
        (BOX, 0, START, ValueError, r"beta must be in \(0, 1\]"),
        (BOX, 1.5, START, ValueError, r"beta must be in \(0, 1\]"),
        (BOX, [0.1, 0.5], START, TypeError, "methods.search"),
        (BOX, optax.linear_schedule(0, 0.5, 9), START, ValueError, "schedule's first value"),
        (sets.Simplex, 0.5, START, TypeError, r"call Simplex\(...\)"),
        ({"a": BOX}, 0.5, {"a": START}, TypeError, "domain must be a set"),
        (BOX, 0.5, {"a": START + 1}, ValueError, r"params\['a'\] must start in its Box"),
        (BOX, 0.5, START * np.nan, ValueError, "params must start in its Box"),
        (BOX, 0.5, np.array([0, 1]), TypeError, "params must be floating point"),
        (BOX, 0.5, {"a": START, "f": jnp.sin}, TypeError, "params must hold numbers"),
        (sets.Box(0, [1, 1]), 0.5, START, ValueError, r"upper has shape \(2,\)"),
        (sets.Product({"a": BOX}), 0.5, {"a": START, "b": START}, ValueError, "None to leave it"),
        (sets.BoxSection(0, 0.25), 0.5, START, ValueError, "total"),
    ],
)
def test_bad_input_is_refused_by_init(make, domain, beta, params, error, message):
    with pytest.raises(error, match=message):
        make(domain, beta).init(params)


@pytest.mark.parametrize(
    ("grads", "extra", "error", "message"),
    [
        (GRADS, {"value_fn": jnp.sum}, ValueError, "updates must have the shapes of params"),
        (GRADS[0], {}, TypeError, "value_fn=loss"),
        (GRADS[0], {"value_fn": 1.0}, TypeError, "value_fn must be a function"),
        (GRADS[0], {"value_fn": lambda x: x}, ValueError, "value_fn must return one scalar"),
        (GRADS[0], {"value_fn": lambda x: (x.sum(), 0)}, ValueError, "auxiliary output"),
    ],
)
def test_bad_input_is_refused_by_update(make, grads, extra, error, message):
    opt = make(BOX, sgm.methods.search([0.1, 0.5]))
    with pytest.raises(error, match=message):
        jax.eval_shape(stepper(opt, **extra), START, opt.init(START), grads)
