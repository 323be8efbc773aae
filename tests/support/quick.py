"""A ``jit`` for tests of logic, which compiles several times sooner.

XLA still simplifies and fuses the program, but its machine code is not optimized. Tests of rounding
and of overflow use ``jax.jit``, since they are about the very code that users run.
"""

import jax

from sgm_jax._engine import _xla


def options():
    """Not a constant, since asking XLA starts it, and its devices are then fixed."""
    return _xla.cpu_options() | {"xla_backend_optimization_level": 0}


def jit(fn, **keywords):
    return jax.jit(fn, compiler_options=options(), **keywords)


def run(fn, *args):
    """``fn(*args)`` as one program, or as part of the caller's."""
    return fn(*args) if _xla.is_staging() else jit(fn)(*args)
