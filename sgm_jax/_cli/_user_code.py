"""Loads the function behind ``module:factory`` or ``file.py:factory``."""

import importlib.util
import os
import sys
from collections.abc import Callable
from importlib.machinery import SourceFileLoader
from pathlib import Path
from types import ModuleType
from typing import Any

from sgm_jax._cli._output import UsageError, explain
from sgm_jax._objective._problem import Problem


def load(name: str) -> Callable[..., Any]:
    source, _, attribute = name.rpartition(":")
    if not (source and attribute):
        raise UsageError(f"Name your problem as module:factory or file.py:factory; got {name!r}.")
    is_file = source.lower().endswith(".py")
    try:
        loaded = _load_file(Path(source)) if is_file else _load_module(source)
    except (Exception, SystemExit) as error:
        raise UsageError(f"Cannot import {source}: {explain(error)}") from None
    factory = getattr(loaded, attribute, None)
    if isinstance(factory, Problem):
        return lambda: factory
    if not callable(factory):
        raise UsageError(
            f"{getattr(loaded, '__file__', None) or source} has no function {attribute!r}. After "
            "the colon, name one that returns an sgm.Problem."
        )
    return factory


def _load_module(name: str) -> ModuleType:
    # Unlike `python -m`, a console script does not look in the working directory.
    sys.path.insert(0, os.getcwd())
    top = name.split(".")[0]
    if importlib.util.find_spec(top) is None:
        raise UsageError(
            f"there is no such module. Run this in the directory that holds {top}, or give a "
            "path, as in models/mine.py:factory."
        )
    return importlib.import_module(name)


def _load_file(path: Path) -> ModuleType:
    if not path.is_file():
        raise UsageError(f"there is no such file. The working directory is {Path.cwd()}.")
    path = path.resolve()
    sys.path.insert(0, str(path.parent))  # For the files beside it, as `python file.py` does.
    # Under a name of our own, since the file's may be taken, as in random.py.
    loader = SourceFileLoader("_sgm_jax_problem", str(path))
    module = sys.modules[loader.name] = ModuleType(loader.name)
    module.__file__ = loader.path
    loader.exec_module(module)
    return module
