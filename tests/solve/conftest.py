"""Fixtures for the tests of `solve` and `solve_batch`."""

import jax
import pytest


@pytest.fixture
def compilations():
    """A list that grows by one for each program that XLA is asked for."""
    seen = []

    def listen(event, duration, **details):
        if event == "/jax/core/compile/backend_compile_duration":
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
