"""Full results for chosen trials of an experiment, on one device."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sgm_jax._engine import _pool
from sgm_jax._engine._plan import Layout, Plan, ceil_power
from sgm_jax._montecarlo import _counts
from sgm_jax._result import Result
from sgm_jax._trial import _loop
from sgm_jax._trial._trial import State, Trial
from sgm_jax._util import _keys, _memory

# A narrower tile would add up its sums in another order than the run that counted the trial.
_NARROWEST = 16


def _rerun_tile(plan: Plan, key_impl: Any, every: int, layout: Layout, *inputs: Any) -> Result:
    """A trial for each column of the last input, which holds the two words of its index."""
    trial, protocol, instances, key, indices = inputs
    key, tile = jax.random.wrap_key_data(key, impl=key_impl), plan.tile(layout.width)

    def keys(index: Array) -> list[Array]:
        numbers = _keys.stream_numbers(index[0], instances is not None)
        return [jax.random.fold_in(jax.random.fold_in(key, n), index[1]) for n in numbers]

    def start(trial: Trial, index: Array) -> State:
        return protocol.start(trial, *keys(index)[:2], jnp.array(True))

    def recorded(args: Any, index: Array) -> Result:
        own = trial.with_args(args)
        state, history = _loop.run_recording(own, start(own, index), every)
        return dataclasses.replace(own.finish(state), history=history)

    args = instances and tile.map(lambda index: instances.draw(keys(index)[2]), indices)
    if every:
        result = tile.map(recorded, args, indices)
    else:
        indices, args = jax.tree.map(lambda v: v[None], (indices, args))
        result, _ = _pool.run(plan, trial, start, Trial.finish, indices, args, 1)
        result = jax.tree.map(lambda v: v[0], result)
    return jax.tree.map(lambda v: jnp.moveaxis(v, -1, 0), result)


def rerun(experiment: _counts.Experiment, key: Array, indices: np.ndarray, every: int) -> Result:
    """The trials at ``indices``, with a row of history for ``every`` so many steps, unless 0."""
    job, trials = experiment.job(key, _memory.default_device()), len(indices)
    words = np.stack([indices >> 32, indices % 2**32]).astype(np.uint32)
    wanted = max(ceil_power(trials), _NARROWEST)  # So that most new counts compile nothing.
    layout = Layout(min(job.layout(wanted).width, wanted), 1)

    def columns(part: range, layout: Layout) -> np.ndarray:
        return words[:, np.minimum(part.start + np.arange(layout.width), part.stop - 1)]

    def prepare(layout: Layout) -> Callable[[range], Result]:
        static = (jax.random.key_impl(key), every, layout)
        program = job.compiled(_rerun_tile, static, columns(range(1), layout))

        def run(part: range) -> Result:
            result = program(columns(part, layout))
            return jax.tree.map(lambda v: np.asarray(v)[: len(part)], result)

        return run

    def cut(span: range, layout: Layout) -> Iterator[range]:
        return _counts.rounds(span, layout.width)

    threaded = job.threaded and trials > layout.width
    parts = [part for _, part in job.in_parts(range(trials), layout, prepare, cut, threaded)]
    return jax.device_put(jax.tree.map(lambda *rows: np.concatenate(rows), *parts))
