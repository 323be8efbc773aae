"""The flags of ``sgm-jax estimate``."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from sgm_jax._batch import _hosts
from sgm_jax._cli import _build, _cluster, _flags, _output
from sgm_jax._cli._run import Request, Run


def estimate(
    context: typer.Context,
    problem: Annotated[
        str,
        typer.Argument(
            metavar="PROBLEM",
            help=f"One of {', '.join(_build.PROBLEMS)}. Or module:factory or file.py:factory, a "
            "function of yours that returns an sgm.Problem.",
        ),
    ],
    param: Annotated[
        list[str] | None,
        Option(
            "--param",
            "-p",
            metavar="NAME=VALUE",
            help="An argument of the problem: a Python literal, text, or @file.npy for an array. "
            "May be repeated.",
        ),
    ] = None,
    method: Annotated[
        str | None,
        Option(
            "--method",
            "-m",
            metavar="NAME",
            help=f"One of {', '.join(_build.METHODS)}. By default auto, or lipschitz_free for a "
            "stochastic problem.",
        ),
    ] = None,
    beta: Annotated[
        str | None,
        Option(
            metavar="X[,X...]",
            help="The gliding step size of any method but auto, in (0, 1]; by default 0.5. "
            "1 is the projected method. A list is searched at each step.",
        ),
    ] = None,
    a: Annotated[
        float | None, Option(metavar="X", help="For lipschitz_free, in [0, 1]; by default 1.")
    ] = None,
    mu: Annotated[
        float | None, Option(metavar="X", help="For strongly_convex: the modulus of convexity.")
    ] = None,
    lipschitz: Annotated[
        float | None,
        Option(metavar="X", help="For constant and diminishing: a bound on subgradient norms."),
    ] = None,
    weights: Annotated[
        float | None,
        Option(metavar="K", help="The exponent of the ergodic weights, for stochastic problems."),
    ] = None,
    trials: Annotated[
        int, Option(parser=_flags.positive_number, metavar="N", help="Random starts, such as 1e6.")
    ] = 10_000,
    steps: Annotated[
        int, Option(parser=_flags.whole_number, metavar="N", help="Updates in each trial.")
    ] = 1000,
    tol: Annotated[float, Option(metavar="X", help="The error that counts as success.")] = 1e-6,
    seed: _flags.SeedFlag = 0,
    first_trial: Annotated[
        int,
        Option(
            parser=_flags.whole_number,
            metavar="N",
            help="The index of the first trial. Runs over disjoint ranges add up.",
        ),
    ] = 0,
    dtype: _flags.DtypeFlag = _flags.Dtype.FLOAT64,
    as_json: _flags.JsonFlag = False,
    checkpoint: Annotated[
        Path | None,
        Option(metavar="FILE", help="Save progress there as it goes, and resume from it."),
    ] = None,
    coordinator: Annotated[
        str | None,
        Option(metavar="HOST:PORT", help="To run across hosts: where process 0 listens."),
    ] = None,
    processes: Annotated[
        int | None, Option(min=1, metavar="N", help="How many processes share the trials.")
    ] = None,
    process_id: Annotated[
        int | None, Option(min=0, metavar="N", help="Which one this is. Only 0 prints and saves.")
    ] = None,
    host_timeout: Annotated[
        int,
        Option(min=1, metavar="SECONDS", help="How long to wait for a late or silent process."),
    ] = 100,
) -> None:
    """Estimate how often a method succeeds from a random start.

    A trial survives if it never lacks a subgradient. It succeeds if it also comes within --tol of
    the optimum, by the certified gap where the problem has no f_star. On Ctrl-C you get the
    estimate so far, and the command that resumes it.

    \b
    Examples:
      sgm-jax estimate ellipse -p k2=15 -m normalized --beta 1 --steps 100
      sgm-jax estimate renegar -m lipschitz_free --a 0 --beta 0.1,0.5,0.9
      sgm-jax estimate entropy -p n=100 -m strongly_convex --mu 0.5 --json
      sgm-jax estimate mymodule:make -p n=5 --trials 1e8 --checkpoint run.json
    """
    with _output.plain_messages():
        dtype.activate()
        flags = {"a": a, "mu": mu, "lipschitz": lipschitz, "weights": weights}
        with _output.stdout_reserved():
            _cluster.join(coordinator, processes, process_id, host_timeout)
            with _hosts.together():
                made, record = _build.problem(problem, param or [])
                method = method or ("auto" if made.oracle is None else "lipschitz_free")
                request = Request(
                    *_build.method(method, beta=_build.beta(beta), **flags),
                    problem=made,
                    problem_record=record,
                    seed=seed,
                    first_trial=first_trial,
                    trials=trials,
                    steps=steps,
                    tol=tol,
                    dtype=dtype,
                )
                run = Run(request, checkpoint)
        raise typer.Exit(run.finish(as_json, context.obj))
