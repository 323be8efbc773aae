import native
import pytest

from sgm_jax._native import _machine


@pytest.fixture
def processor(request, monkeypatch):
    """Kernels are compiled for the processor of this name."""
    target = native.target(request.param)
    monkeypatch.setattr(_machine, "host", lambda: target)
    return target
