"""`success_rate`: its law, its trial indices, and its arguments."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sgm_jax as sgm
from sgm_jax import methods, problems, sets
from sgm_jax._engine import _cores, _plan, _programs
from sgm_jax._montecarlo import _counts, _tally
from sgm_jax._util import _keys

KEY = jax.random.key(0)
# With no step, a trial succeeds if its uniform start is below tol.
LINE = sgm.Problem(jnp.sum, sets.Box(0, 1), [0.5], f_star=0)


def below(tol, trials, first=0, **options):
    options = {"key": KEY, "steps": 0, "first_trial": first} | options
    return sgm.success_rate(LINE, methods.normalized(), trials=trials, tol=tol, **options)


def within_sampling_error(rate, p):
    return abs(rate.rate - p) <= 4 * np.sqrt(p * (1 - p) / rate.trials)


@pytest.mark.parametrize("first", [0, 2**32 - 50_000, 2**61])
@pytest.mark.parametrize("p", [0.01, 0.5])
def test_the_rate_is_the_probability_wherever_the_trials_begin(p, first):
    estimate = below(p, 100_000, first)
    assert estimate.survival.count == 100_000
    assert estimate.ranges == ((first, first + 100_000),)
    assert within_sampling_error(estimate.success, p)


@pytest.mark.parametrize("first", [0, 2**32 - 700])
def test_any_split_of_the_trials_gives_the_same_counts(first):
    cuts = first + np.array([0, 1, 2, 127, 128, 129, 699, 701, 1500, 1501])
    parts = [below(0.5, stop - start, start) for start, stop in itertools.pairwise(cuts)]
    assert sum(parts) == below(0.5, 1501, first)


def test_trials_that_are_2_to_the_32_apart_are_unrelated():
    def outcomes(first, key=KEY):
        return tuple(below(0.5, 1, first + i, key=key).success.count for i in range(40))

    assert outcomes(0) == outcomes(0, jax.random.PRNGKey(0))
    firsts = [0, 2**31, 2**32, 2**33]
    assert len({*map(outcomes, firsts), outcomes(0, jax.random.key(1))}) == 5


def test_counts_do_not_wrap(monkeypatch):
    def compiled(*_):
        counts = np.zeros(_tally._CODES, np.int32)
        finished = [_tally.encode(*np.array([sgm.Status.FINISHED, won, 0])) for won in (1, 0)]
        counts[np.array(finished)] = 2**30 - 1, 1
        return lambda span: (counts, None)

    monkeypatch.setattr(_programs.Job, "compiled", compiled)
    monkeypatch.setattr(_programs.Job, "layout", lambda *_: _plan.Layout(2**30, 1))
    estimate = below(0.5, 9 * 2**30, engine="xla")
    assert (estimate.survival.count, estimate.success.count) == (9 * 2**30, 9 * 2**30 - 9)


@pytest.mark.parametrize("seed", range(20))
def test_rounds_and_shares_cover_each_trial_once_and_fit_32_bits(seed):
    rng = np.random.default_rng(seed)
    tile, workers = 2 ** int(rng.integers(20)), int(rng.integers(1, 9))
    reached = first = int(rng.integers(2**40))
    span = range(first, first + int(rng.integers(2**34)))
    for part in _counts.rounds(span, int(rng.integers(2**27, 2**30))):
        for share in filter(None, _cores.share(part, tile, workers)):
            high, low, length = map(int, _counts._encode(share))
            assert low + length <= 2**32
            assert (high << 32) + low == reached
            reached += length
    assert reached == span.stop


def test_counts_depend_on_neither_cores_nor_tiles(monkeypatch):
    whole = below(0.3, 300_001)
    monkeypatch.setattr(_cores, "count", lambda: 5)
    assert below(0.3, 300_001) == whole
    whole = below(0.3, 30_001)
    monkeypatch.setattr(_programs.Job, "layout", lambda *_: _plan.Layout(8, 5))
    assert below(0.3, 30_001, engine="xla") == whole


def test_the_callback_sees_prefixes_that_resume_to_the_whole(monkeypatch):
    monkeypatch.setattr(_cores, "CALL_WORK", 2**18)
    seen = []
    whole = below(0.3, 10**6, callback=seen.append)
    assert len(seen) > 2
    assert seen[-1] == whole
    done = seen[1].survival.trials
    assert seen[1] + below(0.3, 10**6 - done, done) == whole


def test_a_sampler_sets_the_law_and_its_infeasible_starts_fail():
    def sampler(key):
        return 2 * jax.random.uniform(key, (1,)) ** 2

    estimate = below(0.5, 50_000, sampler=sampler)
    assert within_sampling_error(estimate.survival, 0.5**0.5)
    assert within_sampling_error(estimate.success, 0.5)


def test_without_f_star_the_certificate_judges():
    # At the start x of x^2 on [-1, 1], the one cut certifies a gap of 2|x| (1 + |x|).
    problem = sgm.Problem(lambda x: jnp.sum(x**2), sets.Box(-1, 1), [0.5])
    options = {"key": KEY, "trials": 50_000, "steps": 0, "tol": 1.5}
    assert within_sampling_error(sgm.success_rate(problem, **options).success, 0.5)


def test_settings_of_the_calling_thread_reach_the_workers():
    with jax.enable_x64(False):
        problem = problems.renegar()
        options = {"key": KEY, "trials": 20_000, "steps": 100, "tol": 1e-2}
        estimate = sgm.success_rate(problem, methods.normalized(0.1), **options)
    assert estimate.settings["dtype"] == "float32"
    assert estimate.survival.rate == 1
    assert estimate.success.rate > 0.5


UNBOUNDED = sgm.Problem(jnp.sum, sets.Box(0, np.inf), [1.0], radius=1)


@pytest.mark.parametrize(
    ("message", "mistake"),
    [
        ("trials must be at least 1", lambda: below(0.5, 0)),
        ("trials must be a whole number", lambda: below(0.5, 1.5)),
        ("first_trial must be at least 0", lambda: below(0.5, 1, -1)),
        (r"at most 2\*\*62", lambda: below(0.5, 2, 2**62 - 1)),
        ("tol must be", lambda: below(-1, 1)),
        (r"key must be .* jax.random.key\(0\)", lambda: below(0.5, 1, key=0)),
        ("mesh must be a jax.sharding.Mesh", lambda: below(0.5, 1, mesh=jax.devices())),
        ("sampler must return the shape", lambda: below(0.5, 1, sampler=jax.random.uniform)),
        ("outside jit", lambda: jax.jit(lambda tol: below(tol, 1))(0.5)),
        ("outside jit", lambda: jax.jit(lambda: below(0.5, 1))()),
        ("Pass sampler=", lambda: sgm.success_rate(UNBOUNDED, key=KEY, trials=1, steps=1, tol=1)),
    ],
)
def test_a_mistake_is_explained(message, mistake):
    with pytest.raises((TypeError, ValueError), match=message):
        mistake()


@pytest.mark.parametrize("kind", ["rbg", "unsafe_rbg"])
def test_a_trial_of_any_kind_of_key_does_not_depend_on_its_tile(kind):
    key, fold = jax.random.key(3, impl=kind), jax.random.fold_in
    stream = fold(_keys.batch_invariant(key), 0)
    start = jax.jit(lambda i: LINE.domain.sample(fold(stream, i), LINE.x0))
    alone = [int(np.asarray(start(i))[0] <= 0.5) for i in range(24)]
    assert [below(0.5, 1, i, key=key).success.count for i in range(24)] == alone
    assert within_sampling_error(below(0.5, 50_000, key=key).success, 0.5)


def test_an_f_star_that_trials_go_below_gets_a_warning():
    def run(f_star):
        problem = sgm.Problem(jnp.sum, sets.Box(0, 1), [0.5], f_star=f_star)
        options = {"key": KEY, "trials": 1000, "steps": 0, "tol": 0.1}
        return sgm.success_rate(problem, methods.normalized(), **options)

    run(0.09)  # It is right to within tol.
    under = below(0.4, 1000).success.count
    with pytest.warns(
        UserWarning, match=f"{under} of the first 1,000 trials went below f_star=0.5"
    ):
        assert run(0.5).success == below(0.6, 1000).success
