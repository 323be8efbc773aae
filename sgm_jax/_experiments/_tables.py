"""The paper's Tables 1-3 as rows of plain data, with our figures beside the published ones.

The paper states neither beta nor a, so each row records the ones that we use.
"""

import dataclasses
import itertools
import math
import threading
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from sgm_jax import methods, problems
from sgm_jax._engine import _results
from sgm_jax._engine._choice import Engine
from sgm_jax._estimate import Rate
from sgm_jax._experiments import _published
from sgm_jax._montecarlo._sweeps import sweep
from sgm_jax._objective._problem import Problem
from sgm_jax._solve._solve import make_trial

Row = dict[str, Any]

TRIALS = {1: 10_000, 2: 1_000, 3: 1_000}  # The default number of starts in a row of each table.
_BATCH = 10_000  # The most histories to hold at once.


class Choice(NamedTuple):
    """A step rule with its parameters. Several betas are a search."""

    rule: str
    beta: float | tuple[float, ...]
    a: float | None = None

    @property
    def name(self) -> str:
        return "PSG" if self.beta == 1 else "SGM"

    def build(self, **others: float) -> methods.Method:
        beta = methods.search(self.beta) if isinstance(self.beta, tuple) else self.beta
        others |= {} if self.a is None else {"a": self.a}
        return getattr(methods, self.rule)(beta=beta, **others)

    def columns(self) -> Row:
        return {"method": self.name, **self._asdict()}


_ELLIPSE = (
    Choice("normalized", 1.0),
    Choice("lipschitz_free", 1.0, a=1.0),
    Choice("normalized", 0.5),
    Choice("lipschitz_free", 0.5, a=1.0),
    # This choice and the search come near the accuracy that the paper's text asks for.
    Choice("lipschitz_free", 0.9, a=0.0),
)
_SEARCH = (Choice("normalized", tuple(0.9 * 2.0**-j for j in range(20))),)
_RENEGAR = (
    Choice("normalized", 1.0),
    Choice("normalized", 0.1),
    Choice("lipschitz_free", 1.0, a=1.0),
    Choice("lipschitz_free", 0.5, a=1.0),
)
_ENTROPY = (Choice("strongly_convex", 1.0), Choice("strongly_convex", 0.5))


class _Study(NamedTuple):
    key: jax.Array
    trials: int
    stopped: threading.Event
    engine: Engine

    def sweep(self, problems: Any, rules: Any, **run: Any) -> dict[tuple[Any, Any], Row]:
        """The columns that a `sweep` gives to the row of each of its cells."""
        options: Any = {"key": self.key, "trials": self.trials, "engine": self.engine}
        found = sweep(problems, rules, callback=self._go_on, **options, **run)
        head = run | {"trials": self.trials}
        return {
            cell: head
            | _rate("survival", found[cell].survival)
            | _rate("success", found[cell].success)
            for cell in found
        }

    def _go_on(self, _: object) -> None:
        if self.stopped.is_set():
            raise KeyboardInterrupt


def rows(
    table: int, seed: int, trials: int, stopped: threading.Event, engine: Engine = "auto"
) -> Iterator[tuple[str, Row]]:
    """The rows of a table as they are computed, each with the name of the part that it is in."""
    return {1: _table1, 2: _table2, 3: _table3}[table](
        _Study(jax.random.key(seed), trials, stopped, engine)
    )


def row_count(table: int) -> int:
    """How many `rows` a table has."""
    steps = _published.RENEGAR_STEPS
    return {
        1: sum(len(_published.ELLIPSE[choice.rule]) for choice in _ELLIPSE + _SEARCH),
        2: len(_RENEGAR) * (len(steps) + len(set(steps))),
        3: len(_ENTROPY) * sum(map(len, _published.ENTROPY.values())),
    }[table]


def _table1(study: _Study) -> Iterator[tuple[str, Row]]:
    ellipses = {k2: problems.ellipse(k1=2, k2=k2, r=100) for k2 in _published.ELLIPSE["normalized"]}
    # A step of the search costs more than ten of the others.
    searched = study._replace(trials=math.ceil(study.trials / 10))
    for own, choices in ((study, _ELLIPSE), (searched, _SEARCH)):
        found = own.sweep(ellipses, {c: c.build() for c in choices}, steps=100, tol=1e-9)
        for choice, k2 in itertools.product(choices, ellipses):
            paper = _published.ELLIPSE[choice.rule][k2] if choice.name == "PSG" else 1.0
            yield "table1", {**choice.columns(), "k2": k2, **found[k2, choice], "paper": paper}


def _table2(study: _Study) -> Iterator[tuple[str, Row]]:
    """No sweep, since it takes medians. The single cases are simply the first five starts."""
    key, trials, _, engine = study
    problem, tol, presets = problems.renegar(), 5e-3, _published.RENEGAR_STEPS
    starts = np.array(sample(problem, jax.random.split(key, max(trials, len(presets)))))
    for choice in _RENEGAR:
        paper_steps, paper_best = _published.RENEGAR[choice.rule, choice.name]
        horizons = _at_horizons(problem, choice.build(), starts, presets, engine)
        for steps, made, best, alive in horizons:
            succeeded = alive & (best - problem.f_star <= tol)
            cases = [i for i, preset in enumerate(presets) if preset == steps]
            head = {**choice.columns(), "steps": steps, "tol": tol}
            for i in cases:
                case = {
                    "case": i + 1,
                    "x1": float(starts[i, 0]),
                    "x2": float(starts[i, 1]),
                    "steps_made": int(made[i]),
                    "best": float(best[i]),
                    "success": bool(succeeded[i]),
                    "paper_steps_made": paper_steps[i],
                    "paper_best": paper_best[i],
                }
                yield "table2_cases", head | case
            summary = {
                "trials": trials,
                **_rate("survival", Rate(int(alive[:trials].sum()), trials)),
                **_rate("success", Rate(int(succeeded[:trials].sum()), trials)),
                "median_best": float(np.median(best[:trials])),
                "paper_cases": len(cases),
                "paper_successes": sum(paper_best[i] <= tol for i in cases),
            }
            yield "table2_rates", head | summary


@jax.jit
def sample(problem: Problem, keys: jax.Array) -> jax.Array:
    return jax.vmap(lambda key: problem.domain.sample(key, problem.x0))(keys)


def _at_horizons(
    problem: Problem,
    method: methods.Method,
    starts: np.ndarray,
    horizons: tuple[int, ...],
    engine: Engine,
) -> Iterator[tuple[int, np.ndarray, np.ndarray, np.ndarray]]:
    """Each horizon, with every start's steps made, best value and survival up to there.

    These rules do not know their horizon, so the history of the longest run holds the shorter
    ones, and one compilation serves all.
    """
    stops, every = np.unique(horizons), math.gcd(*horizons)
    # No table shows a gap, and the certificate would be most of the work.
    trial = dataclasses.replace(make_trial(problem, method, stops[-1], None), certify=False)
    pieces = []
    for first in range(0, len(starts), _BATCH):
        x0 = starts[first : first + _BATCH]
        result = jax.device_get(_results.solve_many(trial, None, every, x0, None, engine))
        best, alive = (v[:, stops // every] for v in (result.history.best, result.history.alive))
        pieces.append((np.minimum(result.steps[:, None], stops), best, alive))
    columns = (np.concatenate(piece).T for piece in zip(*pieces, strict=True))
    return zip(stops.tolist(), *columns, strict=True)


def _table3(study: _Study) -> Iterator[tuple[str, Row]]:
    for upper, psg in _published.ENTROPY.items():  # The rule's mu depends on the bound.
        entropies = {n: problems.entropy(n, upper) for n in psg}
        rules = {choice: choice.build(mu=1 / upper) for choice in _ENTROPY}
        for (n, choice), found in study.sweep(entropies, rules, steps=10, tol=1e-7).items():
            cell = {"mu": 1 / upper, "B": upper, "n": n}
            paper = psg[n] if choice.name == "PSG" else 1.0
            yield "table3", {**choice.columns(), **cell, **found, "paper": paper}


def _rate(name: str, rate: Rate) -> Row:
    return {f"{name}_{field}": getattr(rate, field) for field in ("count", "rate", "low", "high")}
