"""Masks, large integers, extreme floats and pandas objects are read rightly, or refused."""

import decimal
import gc
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import sgm_jax as sgm
from sgm_jax import problems, sets
from sgm_jax._inputs import _checks, _data, _labels
from sgm_jax._solve import _rows

BOX, HALF = sets.Box(0, 1), np.full(3, 0.5)


def spread(x, a):
    return jnp.sum((x - a) ** 2)


def problem(args=HALF, x0=HALF, domain=BOX):
    return sgm.Problem(spread, domain, x0, args=args)


def named(**entries):
    return pd.Series(entries)


# The name that the error must give, and the way in for a vector of three numbers.
WAYS_IN = [
    ("args", lambda v: problem(v)),
    (r"args\['a'\]\[1\]", lambda v: problem({"a": (1.0, v)})),
    ("x0", lambda v: problem(x0=v)),
    ("upper", lambda v: sets.Box(0, v)),
    ("weights", lambda v: sets.BoxSection(0, 1, v)),
    ("center", lambda v: sets.Ball(1, v)),
    ("matrix", lambda v: sets.Ellipsoid(v)),
    ("x|y", lambda v: sets.Simplex().project(v)),
    ("x", lambda v: problem().value(v)),
    (r"x0\[1\]", lambda v: sgm.solve_batch(problem(), x0=[HALF, v])),
    (r"args\[1\]", lambda v: sgm.solve_batch(problem(), args=[HALF, v])),
    ("args", lambda v: sgm.solve_batch(problem(0.5), args=v)),
    ("weights", lambda v: problems.mixture_weights(np.eye(3), v)),
    (r"returns\[1\]", lambda v: problems.log_optimal_portfolio([HALF, v])),
    ("counts", lambda v: problems.poisson_deconvolution(np.eye(3), v)),
    ("params", lambda v: sgm.glide(BOX).init(v)),
    ("params", lambda v: sgm.optimizer(BOX).init(v)),
]
HOLES = {
    "masked": (np.ma.masked_equal([0.2, 0.4, -999], -999), "masked entries.*filled"),
    "Float64": (pd.Series([0.2, 0.4, None], dtype="Float64"), "missing entries.*fillna"),
    "Int64": (pd.array([1, 1, None], dtype="Int64"), "missing entries.*fillna"),
    "object": (pd.Series([0.2, 0.4, pd.NA], dtype=object), "missing entries.*fillna"),
}


@pytest.mark.parametrize(("name", "enter"), WAYS_IN)
@pytest.mark.parametrize("kind", HOLES)
def test_an_array_with_a_hole_is_refused_by_name(name, enter, kind):
    array, message = HOLES[kind]
    with pytest.raises(ValueError, match=f"^({name}) has {message}"):
        enter(array)


def test_a_masked_return_or_scalar_is_refused():
    returns = np.ma.masked_equal([[1, 2], [1, 0.5], [1, 999]], 999)
    with pytest.raises(ValueError, match="returns has masked"):
        problems.log_optimal_portfolio(returns)
    with pytest.raises(ValueError, match="radius has masked"):
        sets.Ball(np.ma.masked)


@pytest.mark.parametrize(
    "array",
    [
        np.ma.masked_equal([0.25, 0.5, 1], -999),
        pd.Series([0.25, 0.5, 1]).convert_dtypes(),
        pd.Series([0.25, 0.5, 1], dtype="category"),
        pd.Series([0.25, 0.5, 1], dtype="Sparse[float]"),
        pd.Index([0.25, 0.5, 1]),
        np.array([0.25, 0.5, 1], ">f8"),
        np.array([0.25, 0.5, 1], np.longdouble),
        [decimal.Decimal("0.25"), 0.5, np.int8(1)],
    ],
)
def test_whole_arrays_of_any_kind_are_read(array):
    made = problem(array, array, sets.Box(0, array))
    for read in (made.args, made.x0, made.domain.upper):
        np.testing.assert_array_equal(read, np.array([0.25, 0.5, 1]), strict=True)


def test_a_frame_of_nullable_columns_is_the_plain_frame():
    frame = pd.DataFrame({"cash": [1, 1], "bet": [2, 0.5], "flag": [True, False]})
    made = problems.log_optimal_portfolio(frame.convert_dtypes())
    np.testing.assert_array_equal(made.args["returns"], [[1, 2, 1], [1, 0.5, 0]])
    assert np.isnan(problem(pd.Series([0.2, 0.4, np.nan])).args[2])  # For a nanmean, say.


@pytest.mark.parametrize("dtype", ["M8[s]", "m8[s]", "U1"])
def test_dates_and_text_are_not_numbers(dtype):
    with pytest.raises(TypeError, match="args must hold numbers"):
        problem(np.ones(3, int).astype(dtype))


def test_later_changes_to_an_array_do_not_reach_a_problem():
    data = np.zeros(4096)
    made = sgm.Problem(spread, BOX, 0.5, args=[data[i : i + 2048] for i in range(8)])
    data += 1
    assert not np.any(made.args)


@pytest.mark.parametrize(
    "value",
    [
        6 * 10**9,
        -(2**31) - 1,
        10**30,
        [6 * 10**9, 1],
        [2**64, 1],
        np.uint64([2**63]),
        np.int64(2**40),
    ],
)
def test_large_integers_keep_their_size_without_x64(value):
    with jax.enable_x64(False):
        np.testing.assert_allclose(problem(value).args, np.array(value, float), rtol=1e-7)
        rows = _rows.check(problem(value), None, [value, value])[1]
        np.testing.assert_allclose(rows[1], np.array(value, float), rtol=1e-7)


def test_small_integers_stay_integers_and_a_sum_that_would_wrap_is_named():
    assert problem(np.int64([2**40])).args.dtype == np.int64
    with jax.enable_x64(False):
        assert problem(np.arange(10**5)).args.dtype == np.int32
        assert jax.typeof(problem(3).args).weak_type
        with pytest.warns(UserWarning, match="sum over args would wrap") as caught:
            problem(np.int64([2e9, 2e9]))
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("message", "mistake"),
    [
        (r"args has .* 1e\+60, which overflows", lambda: problem([1e60, 1, np.inf])),
        (r"args has .* 1e\+60, which overflows", lambda: problem(1e60)),
        (r"args has .* 2e-60, which underflows", lambda: problem([1e-60, 2e-60, 0])),
        (r"args has .* 1e-38, which underflows", lambda: problem([3e-38, 1e-38, 0])),
        (r"weights has .* underflows", lambda: sets.BoxSection(0, 1, [1e-50, 2e-50], 1e-50)),
        (r"weights has .* overflows", lambda: sets.BoxSection(0, 1, [1e50, 2e50])),
        (r"center has .* overflows", lambda: sets.Ball(1, 1e50)),
        (r"x0 has .* overflows", lambda: problem(x0=[1e60, 0, 0])),
        (r"args has .* underflows", lambda: sgm.solve_batch(problem(), args=[HALF, 1e-60 * HALF])),
        (r"args has .* overflows", lambda: sgm.solve_batch(problem(), args=[HALF, 1e60 * HALF])),
    ],
)
def test_what_float32_cannot_hold_is_refused(message, mistake):
    with jax.enable_x64(False), pytest.raises(ValueError, match=f"{message}.*jax_enable_x64"):
        mistake()


def test_a_set_must_fit_a_float32_start_with_x64_on_too():
    domain = sets.BoxSection(0, 1, 1e-50, 1e-50)
    with pytest.raises(ValueError, match=r"weights has .* underflows float32"):
        problem(x0=np.float32(HALF), domain=domain)


def test_the_door_compiles_nothing(caplog):
    with jax.log_compiles():
        _checks.point("x0", [np.arange(17), [1] * 19, np.float32(3)])
        _data.shared((np.ones((7, 11)), [1, 2, 3], 2.5, 4, pd.Series([1])), None, np.dtype(float))
    assert not caplog.messages


def test_an_underflow_beside_ordinary_numbers_is_only_rounding():
    with jax.enable_x64(False):
        np.testing.assert_array_equal(problem([1, 1e-60, np.inf]).args, [1, 0, np.inf])


ABC, CBA = named(a=1.0, b=0.0, c=0.0), named(c=1.0, b=1.0, a=0.2)
TABLE = pd.DataFrame(np.eye(3) + 1, index=list("abc"), columns=list("abc"))


@pytest.mark.parametrize(
    "mistake",
    [
        lambda: sets.BoxSection(0, CBA).project(ABC),
        lambda: sets.Box(0, named(x=1.0, y=1.0, z=1.0)).project(ABC),
        lambda: sets.Box(ABC - 2, CBA),
        lambda: sets.BoxSection(0, CBA, weights=ABC),
        lambda: sets.Ellipsoid(TABLE, center=CBA),
        lambda: sets.Ellipsoid(TABLE.loc[::-1, ::-1].loc[list("abc")].abs() * 0 + np.eye(3)),
        lambda: problem(x0=ABC, domain=sets.BoxSection(0, CBA)),
        lambda: problem(x0=ABC, domain=sets.Box(0, named(a=1.0, b=1.0, z=1.0))),
        lambda: problem(x0={"w": ABC}, domain=sets.Product({"w": sets.Box(0, CBA)})),
        lambda: problem(CBA, ABC),
        lambda: problem((ABC, CBA)),
        lambda: problem(pd.Series([3.0, 1, 2]).sort_values(), pd.Series(HALF)),
        lambda: problem(x0=ABC).value(CBA),
        lambda: sgm.solve_batch(problem(x0=CBA), x0=TABLE / 2),
        lambda: sgm.solve_batch(problem(x0=CBA), args=TABLE),
        lambda: sgm.solve_batch(problem(), x0=[ABC, CBA]),
        lambda: sgm.glide(sets.Box(0, CBA)).init(ABC * 0.1),
        lambda: problems.mixture_weights(TABLE, CBA),
        lambda: problems.poisson_deconvolution(TABLE, named(x=1, y=2, z=3)),
        lambda: sgm.solve_batch(problems.log_optimal_portfolio(TABLE), x0=[CBA / 2.2]),
        lambda: sgm.solve_batch(problems.mixture_weights(TABLE), args={"weights": [CBA]}),
    ],
)
def test_labels_that_disagree_are_refused(mistake):
    with pytest.raises(ValueError, match=r"labels of .* disagree.*reindex"):
        mistake()


@pytest.mark.parametrize("point", [ABC, ABC.reset_index(drop=True), ABC.to_numpy()])
def test_agreeing_and_default_labels_are_read_by_position(point):
    domain = sets.BoxSection(0, CBA.reindex(ABC.index))
    start = problem(point, point, domain).x0
    np.testing.assert_allclose(jax.jit(type(domain).project)(domain, start), [0.2, 0.4, 0.4])


def test_labels_are_forgotten_with_their_arrays_and_pandas_is_not_imported():
    gc.collect()
    before = len(_labels._TABLE)
    problem(ABC, ABC)
    gc.collect()
    assert len(_labels._TABLE) == before
    code = "import sys, sgm_jax; sys.exit('pandas' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_arrays_of_unequal_shapes_get_advice_on_padding():
    mixture, unequal = problems.mixture_weights(np.eye(2)), [np.ones((2, 2)), np.ones((3, 2))]
    with pytest.raises(ValueError, match=r"args\['likelihoods'\]\[1\] has \(3, 2\).*Pad.*zero"):
        sgm.solve_batch(mixture, args={"likelihoods": unequal})
    with pytest.raises(ValueError, match=r"args\[0\] has shape \(1,\).*Pad"):
        sgm.solve_batch(problem(), args=[[1], [1, 2]])


def test_a_list_of_equal_arrays_is_stacked_at_any_depth():
    made = problem({"a": HALF, "b": [HALF, HALF]})
    rows = {"a": [HALF, 2 * HALF, 3 * HALF], "b": [np.eye(3), None]}
    _, args, trials = _rows.check(made, None, rows)
    assert trials == 3
    np.testing.assert_array_equal(args["a"][:, 0], [0.5, 1, 1.5])
    np.testing.assert_array_equal(args["b"][0], np.eye(3))


def test_random_keys_may_be_the_data_of_each_trial():
    keys, rule = jax.random.split(jax.random.key(0), 3), sgm.methods.normalized()
    noisy = sgm.Problem(lambda x, key: x * jax.random.uniform(key), BOX, 0.5, args=keys[0])
    for rows in (keys, list(keys)):
        result = sgm.solve_batch(noisy, rule, args=rows, steps=0)
        np.testing.assert_allclose(result.value, 0.5 * jax.vmap(jax.random.uniform)(keys))
