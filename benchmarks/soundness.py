"""Looks for silent wrong answers on generated convex problems. Exits with 1 if it finds any.

An answer is wrong if its point is infeasible, if ``value - gap`` is above the optimum, if its
status is ``NOT_CONVEX``, or if ``auto`` or ``bundle`` fails. generated/forms.py has the problems
and the judge.
"""

import argparse
import collections
import sys

import jax
import numpy as np
from contenders.measure import device
from generated.forms import ADAPTIVE, METHODS, Form, Outcome
from generated.regions import REGIONS

_RULES = ("normalized", "projected", "lipschitz_free")
_BATCHES = 5


def form(seed: int, method: str | None = None) -> Form:
    """The first 18 seeds have each set in both dtypes, and with both kinds of method."""
    region, turn = list(REGIONS)[seed % len(REGIONS)], seed // len(REGIONS)
    dtype = (np.float64, np.float32)[(seed % len(REGIONS) + turn) % 2]
    auto = (seed % len(REGIONS) // 2 + turn) % 2 == 0
    return Form(seed, region, dtype, method or ("auto" if auto else _RULES[seed % 3]))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--forms", type=int, default=10, help="compiled programs")
    parser.add_argument("--problems", type=int, default=1000, help="data sets for each form")
    parser.add_argument("--seed", type=int, default=0, help="that of the first form")
    parser.add_argument("--method", choices=METHODS, help="for every form; by default they vary")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    print(device())
    tally: collections.Counter[tuple[str, str]] = collections.Counter()
    wrong = 0
    for seed in range(options.seed, options.seed + options.forms):
        drawn = form(seed, options.method)
        outcomes: list[Outcome] = list(drawn.run(_BATCHES, -(-options.problems // _BATCHES)))
        kind = drawn.method if drawn.method in ADAPTIVE else "paper rules"
        tally.update((kind, outcome.status.name) for outcome in outcomes)
        error, gap = np.median([(outcome.error, outcome.gap) for outcome in outcomes], 0)
        print(f"{drawn.name}; median error {error:.0e} and gap {gap:.0e}", flush=True)
        for index, outcome in enumerate(outcomes):
            if outcome.fault:
                wrong += 1
                print(f"  WRONG, problem {index}: {outcome}")

    print("\n| method | status | problems |\n|---|---|---|")
    for (kind, status), count in sorted(tally.items()):
        print(f"| {kind} | `{status}` | {count:,} |")
    print(f"\n{wrong} wrong answers in {tally.total():,} problems.")
    return int(wrong > 0)


if __name__ == "__main__":
    sys.exit(main())
