"""The command line of a script that has named sections, each of which prints one table."""

import argparse
import json
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

from contenders import measure

Row = dict[str, Any]
Section = Callable[[argparse.Namespace], Iterator[Row]]


def parser(description: str, quick: str) -> argparse.ArgumentParser:
    made = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    made.add_argument("sections", nargs="*", metavar="SECTION", help="by default, all")
    made.add_argument("--quick", action="store_true", help=quick)
    made.add_argument("--out", type=Path, default=Path("results"))
    return made


def run(
    sections: Mapping[str, Section],
    parser: argparse.ArgumentParser,
    options: argparse.Namespace,
    file_name: str,
) -> None:
    """Print and save each row as it comes, so that a run that is cut short keeps what it found."""
    if unknown := set(options.sections) - set(sections):
        parser.error(f"no section {unknown.pop()!r}: choose from {', '.join(sections)}")
    options.out.mkdir(parents=True, exist_ok=True)
    report: dict[str, Any] = {"machine": measure.machine(), "engine": options.engine}
    print(report["machine"])
    for name in options.sections or sections:
        rows = report[name] = []
        for row in sections[name](options):
            if not rows:
                print(f"\n| {' | '.join(row)} |\n|{'---|' * len(row)}")
            cells = (f"{v:,.2f}" if isinstance(v, float) else str(v) for v in row.values())
            print(f"| {' | '.join(cells)} |", flush=True)
            rows.append(row)
            (options.out / file_name).write_text(json.dumps(report, indent=1))
