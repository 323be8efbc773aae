"""Keeps old pickles opening after the code that they name has moved.

A pickle names each class and function by its module. When one that is public, or that a public
object holds, moves to another module, add its old module to `MOVED`.
"""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType

# The old module, the new one, and the names that went from one to the other.
MOVED = {
    "sgm_jax._montecarlo": ("sgm_jax._montecarlo._success", ["success_rate"]),
    "sgm_jax._problem": ("sgm_jax._objective._problem", ["Problem"]),
    "sgm_jax._solve": ("sgm_jax._solve._solve", ["solve", "solve_batch"]),
    "sgm_jax._util._bcoo": ("sgm_jax._inputs._bcoo", ["Matrix", "FromSpmatrix"]),
    "sgm_jax.methods._auto._phases": ("sgm_jax.methods._auto._method", ["Auto", "auto"]),
}


class _Importer:
    """Makes an old module that no longer exists, when a pickle asks for it."""

    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        new, names = MOVED[module.__name__]
        vars(module).update({name: getattr(importlib.import_module(new), name) for name in names})


def install() -> None:
    """Unpickling imports `sgm_jax` before any module in it, so a call from there is in time."""
    importer = _Importer()
    sys.meta_path.append(importer)
    for name in MOVED.keys() & sys.modules.keys():  # These still exist, with other contents.
        importer.exec_module(sys.modules[name])
