"""Every Python example in the manual runs, and every link in it leads somewhere."""

import re
import warnings
from pathlib import Path

import jax
import matplotlib
import pytest

import jpalt as jp

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
WITH_CODE = [page for page in PAGES if "```python" in page.read_text()]


@pytest.mark.parametrize("page", WITH_CODE, ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    namespace, precision = {"__name__": "manual"}, jax.config.jax_enable_x64
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jp.JpaltWarning)
            for block in re.findall(r"^```python\n(.*?)^```", page.read_text(), re.S | re.M):
                exec(compile(block, page.name, "exec"), namespace)
    finally:
        jax.config.update("jax_enable_x64", precision)


@pytest.mark.parametrize("page", [*PAGES, *sorted((ROOT / "experiments").glob("**/README.md"))], ids=str)
def test_the_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_the_reference_lists_every_public_name():
    text = (ROOT / "docs/reference.md").read_text()
    names = [*jp.__all__, *(f"core.{name}" for name in jp.core.__all__)]
    assert [name for name in names if not re.search(rf"`(jp\.)?{re.escape(name)}\b", text)] == []
