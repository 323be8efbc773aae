"""A tile computes what ``vmap`` of one trial does, whatever code the user writes."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import user_code
from jax import lax

from sgm_jax._engine import _kernels, _products, _xla
from sgm_jax._engine._lanes import Tile
from sgm_jax._tracing._graph import Graph
from sgm_jax._util import _control

WIDTH = 32


def on_tile(tile, fn, *rows):
    lanes = jax.tree.map(lambda v: jnp.moveaxis(v, 0, -1), rows)
    return jax.tree.map(lambda v: jnp.moveaxis(v, -1, 0), tile.map(fn, *lanes))


SETTINGS = [
    (Tile(WIDTH, "cpu"), 29, np.float64),
    (Tile(WIDTH, "cpu"), 3, np.float32),
    (Tile(WIDTH, "gpu", entrywise=True), 2, np.float64),
]
CASES = [
    pytest.param(names, *setting, id=f"{setting[1]}: {', '.join(names)}")
    for seed, setting in enumerate(SETTINGS)
    for names in user_code.programs(seed, length=7)
]


@pytest.mark.parametrize(("names", "tile", "n", "dtype"), CASES)
def test_a_tile_equals_vmap(names, tile, n, dtype):
    fn = user_code.function(names)

    def tiled(point, own, shared):
        return on_tile(tile, lambda point, own: fn(point, own, shared), point, own)

    data = user_code.data(n, n, WIDTH, dtype)
    ours = jax.device_get(jax.jit(tiled, compiler_options=_xla.cpu_options(True, False))(*data))
    mapped = jax.jit(jax.vmap(fn, (0, 0, None)), compiler_options=_xla.cpu_options(False, True))
    theirs = jax.device_get(mapped(*data))
    chex.assert_trees_all_equal_shapes_and_dtypes(ours, theirs)
    for a, b in zip(*map(jax.tree.leaves, (ours, theirs)), strict=True):
        assert np.isfinite(b).all()
        np.testing.assert_allclose(a, b, rtol=0, atol=300 * np.finfo(dtype).eps * abs(b).max())


@pytest.mark.parametrize("n", [1, 13, 97, 157, 1000])
def test_a_sum_of_any_length_counts_each_entry_once(n):
    rows = np.random.default_rng(n).integers(1000, size=(WIDTH, 2, n))
    sums = jax.jit(lambda v: on_tile(Tile(WIDTH, "cpu"), lambda v: (v.sum(1), v.sum()), v))(rows)
    chex.assert_trees_all_equal(jax.device_get(sums), (rows.sum(2), rows.sum((1, 2))))


def test_a_tournament_picks_the_first_of_equals_and_of_nans():
    rng = np.random.default_rng(0)
    rows = rng.integers(20, size=(WIDTH, 157)).astype(float)
    rows[::3, 1:] = np.where(rng.random((11, 156)) < 0.02, np.nan, rows[::3, 1:])
    ends = jax.jit(lambda v: on_tile(Tile(WIDTH, "cpu"), lambda v: (v.argmax(), v.argmin()), v))
    np.testing.assert_array_equal(ends(rows), (rows.argmax(1), rows.argmin(1)))


@pytest.mark.parametrize("batch", [jax.vmap, lambda f: lambda x: on_tile(Tile(WIDTH, "cpu"), f, x)])
def test_a_rare_branch_runs_only_if_some_trial_needs_it(batch):
    runs = []

    def careful(x):
        jax.debug.callback(lambda: runs.append(None))
        return -x

    guarded = jax.jit(batch(lambda x: _control.where_needed(x < 0, lambda: careful(x), x)))
    for first in (1, -1):
        x = np.arange(WIDTH) + first
        np.testing.assert_array_equal(guarded(x), abs(x))
        jax.effects_barrier()
        assert bool(runs) == (first < 0)


@pytest.mark.parametrize("tile", [Tile(WIDTH, "cpu"), Tile(WIDTH, "gpu", in_rows=True)])
def test_a_loop_goes_on_past_its_usual_passes(tile):
    def doublings(x):
        return _control.repeat_while(
            lambda c: c[0] < 1e3, lambda c: (2 * c[0], c[1] + 1), (x, 0), 3
        )

    x = np.geomspace(1e-3, 1e4, WIDTH)
    _, passes = jax.jit(lambda x: on_tile(tile, doublings, x))(x)
    np.testing.assert_array_equal(passes, np.maximum(np.ceil(np.log2(1e3 / x)), 0))


def test_a_loop_that_is_mapped_within_a_trial_ends_for_each_row_on_its_own():
    def doubled(x):
        return lax.while_loop(lambda v: v[0] < 1e3, lambda v: 2 * v, x)

    x = np.geomspace(1e-3, 1e4, WIDTH * 6).reshape(WIDTH, 3, 2)
    ends = jax.jit(lambda x: on_tile(Tile(WIDTH, "cpu"), jax.vmap(doubled), x))(x)
    np.testing.assert_array_equal(ends, x * 2 ** np.ceil(np.log2(1e3 / x[..., :1])).clip(0))


@pytest.mark.parametrize("formula", ["ij,i->j", "ij,j->i", "ijk,i->jk", "ijk,ki->j", "ijk,lj->ilk"])
@pytest.mark.parametrize("side", [0, 1])
def test_a_shared_matrix_is_transposed_ahead_of_the_loop(formula, side):
    sizes, rng = {"i": 5, "j": 6, "k": 7, "l": 2}, np.random.default_rng(0)
    names, out = formula.split("->")
    a, x = (rng.normal(size=[sizes[n] for n in own]) for own in names.split(","))

    def product(a, x):
        terms = list(zip(names.split(","), (a, x), strict=True))[:: 1 - 2 * side]
        return jnp.einsum(f"{terms[0][0]},{terms[1][0]}->{out}", terms[0][1], terms[1][1])

    tile = Tile(1, "cpu")
    rest = _products.by_rows(Graph.of(jax.make_jaxpr(product)(a, x)), 1).given(tile.apply, [a])
    (dot,) = (node for node in rest.nodes if node.eqn.primitive.name == "dot_general")
    (fixed,) = (i for i, number in enumerate(dot.inputs) if number in rest.known)
    summed = dot.eqn.params["dimension_numbers"][0][fixed]
    assert summed == tuple(range(a.ndim - len(summed), a.ndim))
    np.testing.assert_allclose(tile.run(rest, [x])[0], np.einsum(formula, a, x), atol=1e-13)


def test_work_on_known_inputs_leaves_the_loop():
    graph = Graph.of(jax.make_jaxpr(lambda a, x: (jnp.exp(a) * x, jnp.sin(x))[0])(1.0, 1.0))
    tile = Tile(1, "cpu")
    rest = graph.given(tile.apply, [jnp.asarray(2.0)])
    assert [node.eqn.primitive.name for node in rest.nodes] == ["mul"]
    np.testing.assert_allclose(tile.run(rest, [jnp.asarray(3.0)]), [3 * np.exp(2)])


@pytest.mark.parametrize(
    ("ours", "theirs"), [(_kernels.maximum, lax.max), (_kernels.minimum, lax.min)]
)
def test_bounds_keep_nan_and_the_sign_of_zero(ours, theirs):
    values = [-np.inf, -1, 0.0, 1, np.inf, np.nan]
    a, b = np.meshgrid([*values, -0.0], values)
    np.testing.assert_array_equal(1 / jax.jit(ours)(a, b), 1 / theirs(a, b))


def test_an_option_that_xla_refuses_is_dropped(monkeypatch):
    accepted = dict(_xla.cpu_options(True, True))
    monkeypatch.setitem(_xla._CPU_OPTIONS, "xla_no_such_option", True)
    assert _xla.cpu_options.__wrapped__(True, True) == accepted
