"""Tests and doctests run in float64, with implicit rank promotion as an error."""

import os

import jax
import pytest

from sgm_jax._batch import _xla

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")

# Most of the suite's time is compilation, which JAX 0.10's older code generator halves. To test
# with the one that users get throughout, set XLA_FLAGS, if only to nothing.
if jax.__version_info__ < (0, 11):
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")


@pytest.fixture(scope="module")
def default_code_generator():
    """For tests of what XLA's own fusing and rounding can break."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(_xla._CPU_OPTIONS, "xla_cpu_use_fusion_emitters", True)
        _xla._cpu_options.cache_clear()
        _xla.jit.cache_clear()
        yield
    _xla._cpu_options.cache_clear()
    _xla.jit.cache_clear()
