"""The ``sgm-jax`` command."""

import sys
from collections.abc import Sequence
from typing import Annotated

import typer

from sgm_jax._cli import _estimate, _output, _replay, _reproduce, _sweep

_app = typer.Typer(
    add_completion=False,
    context_settings={"help_option_names": ["-h", "--help"]},
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
_app.command()(_reproduce.reproduce)
_app.command()(_estimate.estimate)
_app.command()(_sweep.sweep)
_app.command()(_replay.replay)


def _show_version(asked: bool) -> None:
    if asked:
        print(", ".join(f"{name} {version}" for name, version in _output.versions().items()))
        raise typer.Exit


@_app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Success rates of the subgradient gliding method (arXiv:2602.14139)."""


def main(argv: Sequence[str] | None = None) -> None:
    """Run the command with ``argv``, by default the process's own arguments, and exit."""
    arguments = list(sys.argv[1:] if argv is None else argv)
    _app(arguments, prog_name="sgm-jax", obj=arguments)
