"""The flags that several commands take."""

import enum
from pathlib import Path
from typing import Annotated

import jax
import typer
from typer import Option

from sgm_jax._cli._build import METHODS, PROBLEMS
from sgm_jax._engine import _choice


class Dtype(enum.StrEnum):
    FLOAT64 = "float64"
    FLOAT32 = "float32"

    def activate(self) -> None:
        jax.config.update("jax_enable_x64", self is Dtype.FLOAT64)


def whole_number(text: str | int, minimum: int = 0) -> int:
    """An integer, which may be written as ``1e6`` or ``1_000_000``."""
    try:
        value = int(text) if str(text).replace("_", "").isdecimal() else float(text)
    except ValueError:
        value = -1
    if value % 1 != 0 or value < minimum:
        raise typer.BadParameter(
            f"{text} is not a whole number from {minimum} up, such as 500 or 1e6."
        )
    return int(value)


def positive_number(text: str | int) -> int:
    return whole_number(text, minimum=1)


PROBLEM_HELP = (
    f"One of {', '.join(PROBLEMS)}. Or module:factory or file.py:factory, a function of yours that "
    "returns an sgm.Problem. If it needs an argument named key, each trial draws its own problem."
)
ProblemName = Annotated[str, typer.Argument(metavar="PROBLEM", help=PROBLEM_HELP)]
Params = Annotated[
    list[str] | None,
    Option(
        "--param",
        "-p",
        metavar="NAME=VALUE",
        help="An argument of the problem: a Python literal, text, or @file.npy for an array. "
        "May be repeated.",
    ),
]

MethodName = Annotated[
    str | None,
    Option(
        "--method",
        "-m",
        metavar="NAME",
        help=f"One of {', '.join(METHODS)}. By default auto, or lipschitz_free for a stochastic "
        "problem.",
    ),
]
Beta = Annotated[
    str | None,
    Option(
        metavar="X[,X...]",
        help="The gliding step size of any method but auto, in (0, 1]; by default 0.5. "
        "1 is the projected method. A list is searched at each step.",
    ),
]
A = Annotated[
    float | None, Option(metavar="X", help="For lipschitz_free, in [0, 1]; by default 1.")
]
Mu = Annotated[
    float | None, Option(metavar="X", help="For strongly_convex: the modulus of convexity.")
]
Lipschitz = Annotated[
    float | None,
    Option(metavar="X", help="For constant and diminishing: a bound on subgradient norms."),
]
Weights = Annotated[
    float | None,
    Option(metavar="K", help="The exponent of the ergodic weights, for stochastic problems."),
]

Trials = Annotated[
    int, Option(parser=positive_number, metavar="N", help="Random starts, such as 1e6.")
]
Steps = Annotated[int, Option(parser=whole_number, metavar="N", help="Updates in each trial.")]
Tol = Annotated[float, Option(metavar="X", help="The error that counts as success.")]
Seed = Annotated[
    int,
    # JAX drops the bits beyond 32 in float32, where two seeds would then give one stream.
    Option(min=0, max=2**32 - 1, metavar="N", help="The seed of the random starts."),
]
FirstTrial = Annotated[
    int,
    Option(
        parser=whole_number,
        metavar="N",
        help="The index of the first trial. Runs over disjoint ranges add up.",
    ),
]
Precision = Annotated[Dtype, Option(help="The precision of the arithmetic.")]
Engine = Annotated[
    _choice.Engine,
    Option(help="What runs the trials: one compiled loop on the CPU, XLA, or whichever is faster."),
]
Curves = Annotated[
    bool, Option("--curves", help="Also count after every update, for --json and --checkpoint.")
]
Json = Annotated[bool, Option("--json", help="Print one JSON document in place of text.")]
Checkpoint = Annotated[
    Path | None, Option(metavar="FILE", help="Save progress there as it goes, and resume from it.")
]

Coordinator = Annotated[
    str | None, Option(metavar="HOST:PORT", help="To run across hosts: where process 0 listens.")
]
Processes = Annotated[
    int | None, Option(min=1, metavar="N", help="How many processes share the trials.")
]
ProcessId = Annotated[
    int | None, Option(min=0, metavar="N", help="Which one this is. Only 0 prints and saves.")
]
HostTimeout = Annotated[
    int, Option(min=1, metavar="SECONDS", help="How long to wait for a late or silent process.")
]
