"""Error against oracle calls and against time, for this library and for its peers, in float64.

    python benchmarks/accuracy.py [FILE.npz ...] [--quick] [--only NAME ...]
    python benchmarks/accuracy.py --kinks [NAME ...] [--quick]

A file holds weights `w`, optionally the optimal value `f_star`, and one of:

    L      minimize -sum(w * log(L @ x)) over the simplex
    kets   minimize -sum(w * log(ket.conj() @ X @ ket)) over density matrices

Errors are for `w` scaled to sum to 1. Our methods run with their defaults, and pay for keeping
a certificate and a history. Each peer that has a setting runs with several, and shows its best.

With --kinks, it instead counts the steps and the time that `auto` takes to certify problems with
kinks, beside the times of HiGHS and Clarabel.
"""

import argparse
import functools
import json
import sys
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import numpy as np
from contenders import measure
from convergence import cases, conic, figure, files, first_order, gliding, report
from convergence.runs import Budget, Run
from nonsmooth import problems, table

import sgm_jax as sgm

# The paper's other rules need a Lipschitz constant or strong convexity, which these problems lack.
SOLVERS: dict[str, Callable[[cases.Case, Budget], Run | None]] = {
    "auto": functools.partial(gliding.run, sgm.methods.auto()),
    "lipschitz_free": functools.partial(gliding.run, sgm.methods.lipschitz_free()),
    "normalized": functools.partial(gliding.run, sgm.methods.normalized()),
    "clipped PSG": first_order.clipped_psg,
    "EM": first_order.em,
    "mirror descent": first_order.mirror_descent,
    "jaxopt": first_order.projected_gradient,
    "Clarabel": conic.clarabel,
}
KINKED = problems.STANDARD | problems.HARD


def parse(argv: list[str] | None) -> tuple[dict[str, Any], Budget, Path]:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("files", nargs="*", type=Path, metavar="FILE.npz", help="more problems")
    parser.add_argument(
        "--only",
        nargs="*",
        choices=cases.BUILT_IN,
        metavar="NAME",
        help=f"the built-in problems to run, which may be none: {', '.join(cases.BUILT_IN)}",
    )
    parser.add_argument(
        "--kinks",
        nargs="*",
        choices=KINKED,
        metavar="NAME",
        help=f"run these problems with kinks instead, or all of them: {', '.join(KINKED)}",
    )
    parser.add_argument("--calls", type=int, help="oracle calls for each solver (default 2000)")
    parser.add_argument("--quick", action="store_true", help="one built-in problem, 200 calls")
    parser.add_argument("--out", type=Path, default=Path("results"), help="(default results)")
    options = parser.parse_args(argv)

    names, calls = (["binomial-mixture"], 200) if options.quick else (list(cases.BUILT_IN), 2000)
    names = names if options.only is None else options.only
    builders: dict[str, Any] = cases.BUILT_IN
    if options.kinks is not None:
        if options.files or options.only is not None:
            parser.error("--kinks runs its own problems. Leave out the files and --only.")
        builders = KINKED
        names = options.kinks or (["least-deviations"] if options.quick else list(KINKED))
    calls = calls if options.calls is None else options.calls
    if calls < 2:
        parser.error(f"--calls must be at least 2, got {calls}.")
    if not names and not options.files:
        parser.error("There is nothing to run. Name a file, or a problem after --only.")
    try:
        loaded = [(path, files.load(path)) for path in options.files]
        options.out.mkdir(parents=True, exist_ok=True)
    except ValueError as error:
        parser.error(str(error))
    except OSError as error:
        parser.error(f"--out {options.out}: {error.strerror}.")
    chosen = {name: builders[name](np.random.default_rng(0)) for name in names}
    for path, case in loaded:
        chosen[str(path) if path.stem in chosen else path.stem] = case
    return chosen, Budget(calls, repeats=1 if options.quick else 3), options.out


def with_kinks(chosen: dict[str, problems.Case], budget: Budget, out: Path) -> None:
    records: dict[str, table.Record] = {}
    document = {"steps": budget.calls, "machine": measure.machine(), "problems": records}
    for problem, case in chosen.items():
        print(f"Solving {problem}", file=sys.stderr)
        records[problem] = table.record(case, budget.calls, budget.repeats)
        (out / "kinks.json").write_text(json.dumps(document))
    print(f"On {measure.device()}.\n")
    print(table.markdown(records, budget.calls))


def main(argv: list[str] | None = None) -> None:
    jax.config.update("jax_enable_x64", True)
    chosen, budget, out = parse(argv)
    if all(isinstance(case, problems.Case) for case in chosen.values()):
        return with_kinks(chosen, budget, out)
    records: dict[str, report.Record] = {}
    document = {
        "format": 1,
        "calls": budget.calls,
        "target": report.TARGET,
        "device": measure.device(),
        "versions": {name: metadata.version(name) for name in ("jax", "jaxopt", "clarabel")},
        "problems": records,
    }
    for problem, case in chosen.items():
        print(f"Solving {problem}", file=sys.stderr)
        runs = {name: run for name, solver in SOLVERS.items() if (run := solver(case, budget))}
        records[problem] = report.record(runs, case.f_star)
        (out / "accuracy.json").write_text(json.dumps(document, allow_nan=False))
    print(f"On {document['device']}.\n")
    print(report.markdown(records, list(SOLVERS), budget.calls))
    for against in ("calls", "seconds"):
        figure.draw(records, against).savefig(out / f"accuracy_{against}.png", dpi=110)


if __name__ == "__main__":
    main()
