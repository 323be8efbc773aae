"""The manual: its Python blocks run, its links resolve, and its API page is complete."""

import importlib
import inspect
import re
from pathlib import Path

import matplotlib
import pytest
from matplotlib import pyplot

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda page: page.name)
@pytest.mark.slow
def test_blocks_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    namespace = {"__name__": "manual"}
    for number, block in enumerate(blocks(page), 1):
        exec(compile(block, f"{page.name}, block {number}", "exec"), namespace)
    pyplot.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub("[`,]", "", h.lower()).replace(" ", "-") for h in headings]


@pytest.mark.parametrize("name", ["", ".methods", ".sets", ".oracles", ".problems", ".plot"])
def test_the_api_page_has_every_public_name_with_its_parameters(name):
    module, page = importlib.import_module(f"sgm_jax{name}"), (ROOT / "docs/api.md").read_text()
    for public in module.__all__:
        value = getattr(module, public)
        assert re.search(rf"[`.]{public}[`(]", page), public
        listed = re.search(rf"`{public}\((.*?)\)`", page)
        if listed or inspect.isfunction(value):
            assert re.findall(r"\w+", listed[1]) == list(inspect.signature(value).parameters)
