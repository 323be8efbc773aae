"""Problems and methods from the words of a command line."""

import ast
import importlib.util
import inspect
import os
import sys
import zipfile
from collections.abc import Callable
from importlib.machinery import SourceFileLoader
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from sgm_jax import methods, problems
from sgm_jax._cli._output import UsageError, explain
from sgm_jax._objective._problem import Problem, diameter

METHODS = ("auto", "constant", "diminishing", "normalized", "lipschitz_free", "strongly_convex")
PROBLEMS = {
    name: factory
    for name in problems.__all__
    if inspect.signature(factory := getattr(problems, name)).return_annotation is Problem
}


def problem(name: str, assignments: list[str]) -> tuple[Problem, dict[str, Any]]:
    """The problem called ``name``, and a description of it for the record."""
    texts = dict(map(_split, assignments))
    if len(texts) < len(assignments):
        raise UsageError("--param gives one name twice. Give each once.")
    values = {key: _value(text) for key, text in texts.items()}
    if ":" not in name:
        name = name.replace("-", "_")
    factory = _import(name) if ":" in name else PROBLEMS.get(name)
    if factory is None:
        raise UsageError(
            f"There is no built-in problem {name!r}. Choose from {', '.join(PROBLEMS)}, or name "
            "your own as module:factory."
        )
    if name in PROBLEMS:
        values = _defaults(factory) | values
        for key, text in texts.items():
            if text.endswith((".npy", ".npz")) and not text.startswith("@"):
                raise UsageError(f"To read a file, put @ before its name: --param {key}=@{text}")
    try:
        inspect.signature(factory).bind(**values)
    except TypeError as error:
        known = ", ".join(p for p in inspect.signature(factory).parameters if p != "dtype")
        hint = f"Give --param NAME=VALUE for: {known}." if known else "It takes no --param."
        raise UsageError(f"{name}: {error}. {hint}") from None
    made = factory(**values)
    if not isinstance(made, Problem):
        raise UsageError(f"{name} must return an sgm.Problem, but returned {type(made).__name__}.")
    if not np.isfinite(diameter(made.domain, made.x0)):
        raise UsageError(
            f"The domain of {name} is unbounded, so it has no uniform starts. Bound it, or call "
            "sgm.success_rate from Python with sampler=."
        )
    recorded = {key: v if _is_plain(v) else texts[key] for key, v in values.items()}
    return made, {"name": name, "parameters": recorded}


def method(name: str, **flags: Any) -> tuple[methods.Method, dict[str, Any]]:
    """The method called ``name`` with those ``flags`` that are set, and its description."""
    name = name.replace("-", "_")
    if name not in METHODS:
        raise UsageError(f"There is no --method {name!r}. Choose from {', '.join(METHODS)}.")
    factory = getattr(methods, name)
    values = _defaults(factory) | {key: v for key, v in flags.items() if v is not None}
    wanted = inspect.signature(factory).parameters
    for key in values.keys() - wanted:
        takers = [m for m in METHODS if key in inspect.signature(getattr(methods, m)).parameters]
        raise UsageError(
            f"{name} takes no --{key}. Drop it, or use --method {' or '.join(takers)}."
        )
    for key, parameter in wanted.items():
        if parameter.default is parameter.empty and key not in values:
            raise UsageError(f"--method {name} needs --{key}.")
    arguments = dict(values)
    if isinstance(values.get("beta"), list):
        arguments["beta"] = methods.search(values["beta"])
    if "weights" in values:
        arguments["weights"] = methods.weights(values["weights"])
    return factory(**arguments), {"name": name, "parameters": values}


def beta(text: str | None) -> float | list[float] | None:
    """One number, or the candidates of a search."""
    if text is None:
        return None
    try:
        return [float(part) for part in text.split(",")] if "," in text else float(text)
    except ValueError:
        raise UsageError(
            f"--beta must be a number, or candidates to search such as 0.1,0.5,0.9; got {text!r}."
        ) from None


def _defaults(factory: Callable[..., Any]) -> dict[str, Any]:
    parameters = inspect.signature(factory).parameters.values()
    return {p.name: p.default for p in parameters if type(p.default) in (int, float)}


def _split(assignment: str) -> tuple[str, str]:
    name, equals, text = assignment.partition("=")
    if not (equals and name.strip().isidentifier()):
        raise UsageError(f"--param must be NAME=VALUE, as in k2=15; got {assignment!r}.")
    return name.strip(), text.strip()


def _value(text: str) -> Any:
    """The array in ``@file.npy`` or ``@file.npz``, a Python literal, or else the text itself."""
    if text.startswith("@"):
        try:
            with open(os.path.expanduser(text[1:]), "rb") as file:
                is_sparse = text.endswith(".npz")
                if not is_sparse:
                    return np.lib.format.read_array(file)
                import scipy.sparse  # Slow to import, and most runs have no use for it.

                return scipy.sparse.load_npz(file)
        except (OSError, ValueError, TypeError, EOFError, zipfile.BadZipFile) as error:
            reason = getattr(error, "strerror", "it is not an array of numbers in .npy format")
            raise UsageError(
                f"Cannot read {text[1:]}: {reason}. After @, name a file written by numpy.save, "
                "or by scipy.sparse.save_npz."
            ) from None
    try:
        return float(text) if text.lstrip("-") == "inf" else ast.literal_eval(text)
    except (ValueError, TypeError, SyntaxError):
        return text


def _is_plain(value: Any) -> bool:
    """Whether JSON holds ``value`` as it is."""
    return isinstance(value, int | str | None) or (isinstance(value, float) and np.isfinite(value))


def _import(name: str) -> Callable[..., Any]:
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
