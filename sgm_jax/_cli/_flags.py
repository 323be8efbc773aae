"""The flags that both commands take."""

import enum
from typing import Annotated

import jax
import typer


class Dtype(enum.StrEnum):
    FLOAT64 = "float64"
    FLOAT32 = "float32"

    def activate(self) -> None:
        jax.config.update("jax_enable_x64", self is Dtype.FLOAT64)


def whole_number(text: str | int, minimum: int = 0) -> int:
    """An integer, which may be written as ``1e6`` or ``1_000_000``."""
    try:
        value = int(text) if str(text).isdecimal() else float(text)
    except ValueError:
        value = -1
    if value % 1 != 0 or value < minimum:
        raise typer.BadParameter(
            f"{text} is not a whole number from {minimum} up, such as 500 or 1e6."
        )
    return int(value)


def positive_number(text: str | int) -> int:
    return whole_number(text, minimum=1)


SeedFlag = Annotated[
    int,
    # JAX drops the bits beyond 32 in float32, where two seeds would then give one stream.
    typer.Option(min=0, max=2**32 - 1, metavar="N", help="The seed of the random starts."),
]
DtypeFlag = Annotated[Dtype, typer.Option(help="The precision of the arithmetic.")]
JsonFlag = Annotated[bool, typer.Option("--json", help="Print one JSON document in place of text.")]
