"""Fixtures for the tests of `solve` and `solve_batch`."""

import jax
import pytest

from sgm_jax._native import _machine


@pytest.fixture
def xla_compilations():
    """A list that grows by one for each program that XLA is asked for."""
    seen = []

    def listen(event, duration, **details):
        if event == "/jax/core/compile/backend_compile_duration":
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def compilations(xla_compilations, monkeypatch):
    """The same list, which then grows by one for each native kernel too."""
    build = _machine.MachineCode

    def counted(text, target):
        xla_compilations.append(target)
        return build(text, target)

    monkeypatch.setattr(_machine, "MachineCode", counted)
    return xla_compilations
