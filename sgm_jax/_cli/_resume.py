"""Whether a checkpoint is of this run. Each test gives what it was made with, or ``None``."""

from typing import Any

from sgm_jax._cli._run import Request
from sgm_jax._estimate import Estimate
from sgm_jax._formats._identities import differences
from sgm_jax._montecarlo import _format1
from sgm_jax._montecarlo._experiment import Cell
from sgm_jax._objective._problem import Problem


def terms(run: dict[str, Any]) -> dict[str, Any]:
    """The flags that decide the outcome of the trials in the document of an estimate."""
    problem, method, settings = run["problem"], run["method"], run["settings"]
    return {
        "the problem": problem["name"],
        **{f"--param {name}": value for name, value in dict(problem["parameters"]).items()},
        "--method": method["name"],
        **{f"--{name}": value for name, value in dict(method["parameters"]).items()},
        "--seed": run["seed"],
        "--first-trial": run["first_trial"],
        **{f"--{name}": settings[name] for name in ("steps", "tol", "dtype")},
        "the random key": settings["key"],
    }


def in_terms(before: dict[str, Any], now: dict[str, Any]) -> str | None:
    for name in now | before:
        if before.get(name) != now.get(name):
            return f"{name} {before.get(name, 'unset')}, not {now.get(name, 'unset')}"
    return None


def in_identity(saved: Estimate, cell: Cell, problem: str) -> str | None:
    names = differences(saved.settings, saved.identity, cell.settings, cell.identity)
    if not names:
        return None
    if names[0] in ("problem", "args"):
        return "other data, or another domain, f_star or radius"
    if names[0] in ("key_kind", "jax_threefry_partitionable"):
        return "another jax_default_prng_impl or jax_threefry_partitionable"
    return f"another {names[0]}: the code behind {problem} has changed"


def in_probe(document: dict[str, Any], problem: Problem) -> str | None:
    probe = document["problem"]["probe"] if document["format_version"] == 1 else None
    if probe is None or _format1.has_probe(problem, probe):
        return None
    return f"another objective: the code behind {document['problem']['name']} has changed"


def in_trials(saved: Estimate, request: Request) -> str | None:
    first, done = request.first_trial, saved.survival.trials
    if saved.ranges != ((first, first + done),):
        raise ValueError("Its trials do not run on from the first.")
    if done > request.trials:
        return f"{done:,} trials already, which is more than --trials {request.trials:,}"
    if request.curves and saved.curves is None:
        return "no --curves, so those of its trials are unknown"
    return None
