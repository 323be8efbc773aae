"""Problems and methods from the words of a command line."""

import ast
import inspect
import os
import zipfile
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from sgm_jax import methods, problems
from sgm_jax._cli import _user_code
from sgm_jax._cli._output import UsageError
from sgm_jax._montecarlo import _instances
from sgm_jax._objective._problem import Problem, diameter

METHODS = ("auto", "constant", "diminishing", "normalized", "lipschitz_free", "strongly_convex")
METHOD_FLAGS = ("beta", "a", "mu", "lipschitz", "weights")
PROBLEMS = {
    name: factory
    for name in problems.__all__
    if inspect.signature(factory := getattr(problems, name)).return_annotation is Problem
}


class BuiltProblem(NamedTuple):
    given: Problem | _instances.Factory
    example: Problem
    instances: _instances.Instances | None
    record: dict[str, Any]  # For JSON.
    words: list[str]  # That name it on a command line.


class BuiltMethod(NamedTuple):
    method: methods.Method
    record: dict[str, Any]
    words: list[str]


def problem(name: str, assignments: list[str]) -> BuiltProblem:
    texts = dict(map(_split, assignments))
    if len(texts) < len(assignments):
        raise UsageError("One name of --param or --vary is there twice. Give each once.")
    values = {key: _value(text) for key, text in texts.items()}
    if ":" not in name:
        name = name.replace("-", "_")
    factory = _user_code.load(name) if ":" in name else PROBLEMS.get(name)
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
    key_parameter = inspect.signature(factory).parameters.get("key")
    draws = key_parameter and key_parameter.default is key_parameter.empty and "key" not in values
    try:
        inspect.signature(factory).bind(**values, **{"key": None} if draws else {})
    except TypeError as error:
        known = ", ".join(p for p in inspect.signature(factory).parameters if p != "dtype")
        hint = f"Give --param NAME=VALUE for: {known}." if known else "It takes no --param."
        raise UsageError(f"{name}: {error}. {hint}") from None
    made = (lambda key: factory(key=key, **values)) if draws else factory(**values)
    if not (isinstance(made, Problem) or callable(made)):
        raise UsageError(f"{name} must return an sgm.Problem, but returned {type(made).__name__}.")
    example, instances = _instances.resolve(made, jax.random.key(0))
    if not np.isfinite(diameter(example.domain, example.x0)):
        raise UsageError(
            f"The domain of {name} is unbounded, so it has no uniform starts. Bound it, or call "
            "sgm.success_rate from Python with sampler=."
        )
    recorded = {key: v if _is_plain(v) else texts[key] for key, v in values.items()}
    words = [name, *(word for text in assignments for word in ("-p", text))]
    return BuiltProblem(made, example, instances, {"name": name, "parameters": recorded}, words)


def default_method(*built: BuiltProblem) -> str:
    return "auto" if all(each.example.oracle is None for each in built) else "lipschitz_free"


def method(name: str, flags: dict[str, Any], spelled: str = "--{}") -> BuiltMethod:
    """The method called ``name`` with those ``flags`` that are set, which are ``spelled`` so."""
    name = name.replace("-", "_")
    if name not in METHODS:
        raise UsageError(f"There is no --method {name!r}. Choose from {', '.join(METHODS)}.")
    factory = getattr(methods, name)
    given = {key: str(text) for key, text in flags.items() if text is not None}
    values = _defaults(factory) | {key: _numbers(key, given[key], spelled) for key in given}
    wanted = inspect.signature(factory).parameters
    for key in values.keys() - wanted:
        takers = [m for m in METHODS if key in inspect.signature(getattr(methods, m)).parameters]
        raise UsageError(
            f"{name} takes no {spelled.format(key)}. Drop it, or use --method "
            f"{' or '.join(takers)}."
        )
    for key, parameter in wanted.items():
        if parameter.default is parameter.empty and key not in values:
            raise UsageError(f"--method {name} needs {spelled.format(key)}.")
    arguments = dict(values)
    if isinstance(values.get("beta"), list):
        arguments["beta"] = methods.search(values["beta"])
    if "weights" in values:
        arguments["weights"] = methods.weights(values["weights"])
    words = ["-m", name, *(word for key, text in given.items() for word in (f"--{key}", text))]
    return BuiltMethod(factory(**arguments), {"name": name, "parameters": values}, words)


def _numbers(flag: str, text: str, spelled: str) -> Any:
    """One number or, for beta, the candidates of a search."""
    try:
        return list(map(float, text.split(","))) if flag == "beta" and "," in text else float(text)
    except ValueError:
        search = ", or candidates to search such as 0.1,0.5,0.9" * (flag == "beta")
        raise UsageError(
            f"{spelled.format(flag)} must be a number{search}; got {text!r}."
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
