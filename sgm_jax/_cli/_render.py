"""Tables as text. The paper's fit in 80 columns."""

import itertools
import textwrap
from collections.abc import Container, Iterable, Sequence

from rich import box
from rich.console import Console
from rich.table import Table

from sgm_jax._experiments._tables import Row

_WIDTH = 80


def columns(rows: Sequence[Sequence[str]], right: Container[int]) -> str:
    """``rows`` in columns as wide as they need to be. Those at ``right`` are aligned that way."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    pads = [str.rjust if i in right else str.ljust for i in range(len(widths))]
    lines = (zip(pads, row, widths, strict=True) for row in rows)
    return "\n".join("  ".join(pad(c, w) for pad, c, w in line).rstrip() for line in lines)


def show(number: int, parts: dict[str, list[Row]], run: str) -> None:
    """Print a table, given its parts and a few words on the ``run``."""
    # A narrower terminal had better wrap a line than cut a number short.
    console = Console(width=_WIDTH, highlight=False, markup=False)
    title, *blocks = {1: _table1, 2: _table2, 3: _table3}[number](parts, run)
    console.print(title, style="bold")
    for block in blocks:
        console.print(textwrap.fill(block, _WIDTH) if isinstance(block, str) else block)
    console.print()


def _table1(parts: dict[str, list[Row]], run: str) -> list[str | Table]:
    rows = parts["table1"]
    table = _grid("method", "k2", "survival %", "paper %", "accuracy %")
    for label, group in itertools.groupby(rows, _label):
        cells = [(r["k2"], _rate(r, "survival"), _paper(r), _rate(r, "success")) for r in group]
        _add_section(table, label, cells)
    return [
        "Table 1. The ellipse: k1 = 2, r = 100, 100 steps",
        f"{_starts(rows, run)} Survival: never lacked a subgradient. Accuracy: also reached "
        "f - f* <= 1e-9. PSG projects (beta = 1), and SGM glides.",
        table,
        "The paper's numbers match survival, not the accuracy that its text asks for. It states "
        "neither beta nor a. Our search is over 0.9 / 2^j for j < 20, from "
        f"{rows[-1]['trials']:,} starts.",
    ]


def _table2(parts: dict[str, list[Row]], run: str) -> list[str | Table]:
    cases = _grid("method", "case", "steps", "made", "best f", "outcome", "paper: made", "best f")
    for label, group in itertools.groupby(parts["table2_cases"], _label):
        _add_section(cases, label, map(_case, sorted(group, key=lambda row: row["case"])))
    rates = _grid("method", "steps", "success %", "median best f", "paper")
    for label, group in itertools.groupby(parts["table2_rates"], _label):
        _add_section(rates, label, map(_summary, group))
    return [
        "Table 2. Renegar's function",
        "Success: never lacked a subgradient, and reached f - f* <= 5e-3. The paper does not give "
        "its five starts, so our cases are our first five random ones.",
        cases,
        f"{_starts(parts['table2_rates'], run)} The paper has only its single cases.",
        rates,
    ]


def _case(row: Row) -> tuple[object, ...]:
    ours = (row["steps_made"], f"{row['best']:.1e}", "success" if row["success"] else "failure")
    return row["case"], row["steps"], *ours, row["paper_steps_made"], f"{row['paper_best']:.1e}"


def _summary(row: Row) -> tuple[object, ...]:
    paper = f"{row['paper_successes']} of {row['paper_cases']}"
    return row["steps"], _rate(row, "success"), f"{row['median_best']:.1e}", paper


def _table3(parts: dict[str, list[Row]], run: str) -> list[str | Table]:
    rows = parts["table3"]
    psg, sgm = ([row for row in rows if row["method"] == name] for name in ("PSG", "SGM"))
    heads = [f"{half[0]['method']} %, beta = {half[0]['beta']:g}" for half in (psg, sgm)]
    table = _grid("B", "n", heads[0], "paper %", heads[1], "paper %")
    for upper, pairs in itertools.groupby(zip(psg, sgm, strict=True), lambda pair: pair[0]["B"]):
        cells = [
            (p["n"], _rate(p, "success"), _paper(p), _rate(s, "success"), _paper(s))
            for p, s in pairs
        ]
        _add_section(table, [f"{upper:g}"], cells)
    return [
        "Table 3. Entropy on [0, B]^n: strongly_convex with mu = 1/B, 10 steps",
        f"{_starts(rows, run)} Success: never lacked a subgradient, and reached f - f* <= 1e-7.",
        table,
        "The point after the tenth update counts here. Without it, SGM fails at B = 2.",
    ]


def _grid(first: str, *others: str) -> Table:
    table = Table(first, box=box.HORIZONTALS, pad_edge=False, collapse_padding=True)
    for header in others:
        table.add_column(header, justify="right", no_wrap=True)
    return table


def _add_section(table: Table, label: list[str], rows: Iterable[tuple[object, ...]]) -> None:
    """Add ``rows``, with the lines of ``label`` down their left."""
    for cells, line in zip(rows, itertools.chain(label, itertools.repeat("")), strict=False):
        table.add_row(
            line, *(f"{cell:,}" if isinstance(cell, int) else str(cell) for cell in cells)
        )
    table.add_section()


def _label(row: Row) -> list[str]:
    beta = "beta search" if isinstance(row["beta"], tuple) else f"beta = {row['beta']:g}"
    a = [] if row["a"] is None else [f"a = {row['a']:g}"]
    return [f"{row['method']}, {beta}", row["rule"], *a]


def _starts(rows: list[Row], run: str) -> str:
    return f"Rates over {rows[0]['trials']:,} starts ({run}), with exact 95% intervals."


def _rate(row: Row, name: str) -> str:
    rate, low, high = (100 * row[f"{name}_{field}"] for field in ("rate", "low", "high"))
    return f"{rate:.2f} [{low:5.2f}, {high:6.2f}]"


def _paper(row: Row) -> str:
    return f"{100 * row['paper']:.1f}"
