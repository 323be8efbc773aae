"""Tests and doctests run in float64, with implicit rank promotion as an error."""

import gc
import os

import jax

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")

# The tests spend their time compiling. These save a tenth of it, and change no generated code.
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(20_000)
if jax.__version_info__ < (0, 13):  # XLA aborts at a flag that it does not know.
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_parallel_codegen_split_count=1")
