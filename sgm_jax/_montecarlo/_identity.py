"""What makes two runs the same experiment, for ``+``, for checkpoints and across hosts.

An identity is the kind of key, the experiment's numbers (`_numbers`) and the values of its
functions (`_probes`). Probing takes a compilation, and most estimates are never added or stored.
So it waits until the identity is read, and works on a copy of the experiment that cannot change.
"""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from sgm_jax._engine import _hosts
from sgm_jax._formats._identities import differences
from sgm_jax._montecarlo import _numbers, _probes
from sgm_jax._objective import _user_sets
from sgm_jax._tracing import _traced
from sgm_jax._trial._trial import Trial
from sgm_jax._util import _keys
from sgm_jax._util._precision import full_precision

_MOST_HELD_BYTES = 2**24  # An estimate keeps no more data alive than this.


class Identity(Mapping[str, Any]):
    """The `Estimate.identity` of a run, which becomes a plain dict when it is pickled or copied.

    Args:
        trial: A `snapshot` of the trial.
        sampler: The traced sampler, or ``None``.
        instances: The `Instances` that trials draw, or ``None``.
        key: The user's key.
        trial_key: The key that the trials draw from.
    """

    def __init__(
        self, trial: Trial, sampler: Any, instances: Any, key: Array, trial_key: Array
    ) -> None:
        self._data: dict[str, Any] = {
            "key_kind": _keys.kind(key),
            "jax_threefry_partitionable": jax.threefry_partitionable.value,
        }
        self._x64, self._kind = jax.enable_x64.value, _keys.kind(trial_key)
        self._inputs: Any = (trial, sampler, instances)
        leaves, structure = jax.tree.flatten(self._inputs)
        large = sum(getattr(leaf, "nbytes", 0) for leaf in leaves) > _MOST_HELD_BYTES
        if (
            large
            or _traced.can_change(self._inputs)
            or not _user_sets.is_built_in(trial.problem.domain)
        ):
            self._complete()
        else:
            self._inputs = jax.tree.unflatten(structure, map(_copy, leaves))

    def __getitem__(self, name: str) -> Any:
        return self._complete()[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._complete())

    def __len__(self) -> int:
        return len(self._complete())

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (self._complete(),)

    def _complete(self) -> dict[str, Any]:
        if (inputs := self._inputs) is not None:
            with self._as_in_the_run():
                trial, sampler, instances = inputs
                numbers = _numbers.sketches(trial, drawn=instances is not None)
                functions = _probes.sketches(trial, sampler, instances, self._kind)
            self._data |= {"numbers": numbers, "functions": functions}
            self._inputs = None
        return self._data

    @contextlib.contextmanager
    def _as_in_the_run(self) -> Iterator[None]:
        with (
            jax.core.eval_context(),
            jax.enable_x64(self._x64),
            jax.threefry_partitionable(self._data["jax_threefry_partitionable"]),
            jax.numpy_dtype_promotion("standard"),
            jax.transfer_guard("allow"),
            jax.debug_nans(False),
            jax.debug_infs(False),
            _traced.for_any_mesh(),
            full_precision(),
        ):
            yield


def _copy(leaf: Any) -> Any:
    """The owner of an array may change it in place, or donate it."""
    if isinstance(leaf, np.ndarray):
        return leaf.copy()
    if isinstance(leaf, Array) and not jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.extended):
        array = np.array(leaf)
        return array.item() if leaf.weak_type and not leaf.ndim else array
    return leaf


def agree(settings: dict[str, Any], identity: Mapping[str, Any]) -> None:
    """Raise in every process of a job, unless all run the experiment of process 0."""
    with _hosts.together():
        _hosts.agree({name: settings[name] for name in ("key", "steps", "dtype")})
        first_settings, first_identity = _hosts.gather([settings, dict(identity)])[0]
        own = differences(first_settings, first_identity, settings, identity)
        for process, names in enumerate(_hosts.gather(own)):
            if names:
                raise ValueError(
                    f"The processes differ in {' and '.join(names)}: process {process} is unlike "
                    "process 0. Start them all with the same settings, data and code."
                )
