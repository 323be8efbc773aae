"""``sgm-jax reproduce`` against reference rates from an independent NumPy implementation."""

import contextlib
import csv
import io
import json
from unittest import mock

import numpy as np
import pytest

from sgm_jax._cli import _render, main
from sgm_jax._experiments import _figures


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    return tmp_path_factory.mktemp("reproduce")


@pytest.fixture(scope="module")
def draw_all():
    """tests/plot/test_plot.py draws the figures themselves."""
    with mock.patch.object(_figures, "draw_all", autospec=True, return_value=[]) as stand_in:
        yield stand_in


@pytest.fixture(scope="module")
def tables(out, draw_all):
    text = io.StringIO()
    with contextlib.redirect_stdout(text), pytest.raises(SystemExit, match="0"):
        main(["reproduce", "--json", "--out", str(out)])
    return json.loads(text.getvalue())["tables"]


def select(rows, **columns):
    found = [row for row in rows if all(row[name] == v for name, v in columns.items())]
    assert found
    return found


def agrees(rows, name, rates, trials=np.inf, digits=0.0):
    """Within four standard errors of both samples, and the rounding of the reference."""
    for row, p in zip(rows, rates, strict=True):
        variance = max(p * (1 - p), 1 / min(trials, row["trials"])) * (
            1 / trials + 1 / row["trials"]
        )
        assert abs(row[f"{name}_rate"] - p) <= 4 * variance**0.5 + digits, row


def test_table_1(tables):
    rows = tables["table1"]
    psg = select(rows, method="PSG", rule="normalized")
    agrees(psg, "survival", [0.797, 0.388, 0.104, 0.008, 0.0007], 50_000)
    psg = select(rows, method="PSG", rule="lipschitz_free")
    agrees(psg, "survival", [0.800, 0.409, 0.147, 0.032, 0.010], 50_000)
    assert all(row["survival_rate"] == 1 for row in select(rows, method="SGM"))
    agrees(select(rows, rule="normalized", beta=0.5), "success", [0.003, 0.009, 0.017, 0, 0], 4000)
    agrees(select(rows, a=0), "success", [0.98, 0.97, 0.97, 0.96, 0.94], 4000, digits=0.005)
    agrees([row for row in rows if isinstance(row["beta"], list)], "success", [1] * 5, 2000)


def test_table_2(tables):
    rows = tables["table2_rates"]
    medians = [row["median_best"] for row in select(rows, beta=0.1)]
    np.testing.assert_allclose(medians, [3.7e-3, 3.7e-3, 1.4e-3], rtol=0.05)
    agrees(select(rows, beta=0.5), "success", [0.56, 0.82, 0.94], 1000, digits=0.005)
    assert all(row["survival_rate"] == 1 for row in select(rows, method="SGM"))
    assert sorted(row["case"] for row in select(tables["table2_cases"], beta=0.1)) == [
        1,
        2,
        3,
        4,
        5,
    ]


def test_table_3(tables):
    single = {2: 0.0682, 1.5: 0.3468, 1.1: 0.6243, 1.01: 0.8653, 1.001: 0.9558}
    psg = select(tables["table3"], method="PSG")
    agrees(psg, "success", [single[row["B"]] ** row["n"] for row in psg])
    assert all(row["success_rate"] == 1 for row in select(tables["table3"], method="SGM"))


def test_the_text_sets_our_rates_beside_the_papers(tables, capsys):
    parts = {name: [dict(row) for row in rows] for name, rows in tables.items()}
    for row in parts["table1"]:
        row["beta"] = tuple(row["beta"]) if isinstance(row["beta"], list) else row["beta"]
    for number in (1, 2, 3):
        _render.show(number, parts, "seed 0")
    text = capsys.readouterr().out
    [line] = (line for line in text.splitlines() if " 78.1 " in line)
    assert f"{100 * tables['table1'][0]['survival_rate']:.2f} [" in line
    assert "The paper's numbers match survival" in text
    assert "…" not in text


def test_out_gets_the_tables_and_the_figures(tables, out, draw_all):
    for name, rows in tables.items():
        with open(out / f"{name}.csv", newline="") as file:
            saved = list(csv.DictReader(file))
        assert [int(row["steps"]) for row in saved] == [row["steps"] for row in rows]
    draw_all.assert_called_once_with(out, 0, "auto")
