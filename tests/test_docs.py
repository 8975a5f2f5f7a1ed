"""Every Python example in the manual runs and prints what the page shows, and every link leads somewhere."""

import re
import shlex
import warnings
from decimal import Decimal
from pathlib import Path

import jax
import matplotlib
import pytest
from typer.main import get_command

import jpalt as jp
from jpalt.cli.app import app

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
WITH_CODE = [page for page in PAGES if "```python" in page.read_text(encoding="utf-8")]
# A text block straight after an example is what that example prints.
EXAMPLE = re.compile(r"^```python\n(.*?)^```\n(?:\s*^```text\n(.*?)^```)?", re.S | re.M)
NAMED_FILE = re.compile(r'^```\w+ title="(.+?)"\n(.*?)^```', re.S | re.M)
FRACTION = re.compile(r"(\d+(?:\.\d+)?e[-+]?\d+|\d+\.\d+)")


def agrees(printed, shown):
    """The same but for spacing. Another processor may round a fraction's last digit the other way."""
    ours, theirs = (FRACTION.split(" ".join(text.split())) for text in (printed, shown))
    return ours[::2] == theirs[::2] and all(
        abs(a - b) <= Decimal(10) ** min(a.as_tuple().exponent, b.as_tuple().exponent)
        for a, b in zip(map(Decimal, ours[1::2]), map(Decimal, theirs[1::2]), strict=True)
    )


@pytest.mark.parametrize("page", WITH_CODE, ids=lambda page: page.name)
def test_the_examples_print_what_the_page_shows(page, tmp_path, monkeypatch, capsys, request):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    for name, content in NAMED_FILE.findall(page.read_text(encoding="utf-8")):
        Path(name).write_text(content, encoding="utf-8")
    namespace, precision, wrong = {"__name__": "manual"}, jax.config.jax_enable_x64, []
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jp.JpaltWarning)
            for code, shown in EXAMPLE.findall(page.read_text(encoding="utf-8")):
                exec(compile(code, page.name, "exec"), namespace)
                printed = "".join(capsys.readouterr())
                if shown and not agrees(printed, shown):
                    wrong.append(f"The page shows\n{shown}\nbut the example prints\n{printed}")
    finally:
        jax.config.update("jax_enable_x64", precision)
    assert not wrong, "\n".join(wrong)
    if (paper := Path("paper.tex")).exists():
        preamble, body = re.split(r"\\(?:begin|end)\{document\}", paper.read_text(encoding="utf-8"))[:2]
        request.getfixturevalue("compiled")(body, preamble=preamble.partition("\n")[2])


@pytest.mark.parametrize(
    ("printed", "same"),
    [
        ("scale  7.59243 of 35", True),
        ("scale 7.59244 of 35\n", True),
        ("scale 7.59245 of 35", False),
        ("scale -7.59243 of 35", False),
        ("scale 7.59243 of 36", False),
        ("shape 7.59243 of 35", False),
        ("scale 7.59243", False),
    ],
)
def test_only_spacing_and_a_last_digit_may_differ(printed, same):
    assert agrees(printed, "scale 7.59243 of 35") == same


@pytest.mark.parametrize(
    "page", [*PAGES, *sorted((ROOT / "experiments").glob("**/README.md"))], ids=lambda p: str(p.relative_to(ROOT))
)
def test_the_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_the_commands_have_the_options_that_the_pages_give_them():
    commands = get_command(app).commands
    options = {name: {flag for each in commands[name].params for flag in each.opts} for name in commands}
    shell = "".join(
        block
        for page in PAGES
        for block in re.findall(r"^```sh\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)
    )
    lines = [shlex.split(line, comments=True) for line in re.findall(r"^jpalt (.*)", shell.replace("\\\n", ""), re.M)]
    assert {name for name, *_ in lines} == set(commands)
    used = [(name, word) for name, *words in lines for word in words if word.startswith("--")]
    assert [(name, flag) for name, flag in used if flag not in options[name]] == []


def test_the_readme_lists_every_page():
    text = (ROOT / "README.md").read_text(encoding="utf-8")
    assert [page.name for page in (ROOT / "docs").glob("*.md") if f"(docs/{page.name})" not in text] == []


def test_the_reference_lists_every_public_name():
    text = (ROOT / "docs/reference.md").read_text(encoding="utf-8")
    names = [*jp.__all__, *(f"core.{name}" for name in jp.core.__all__)]
    assert [name for name in names if not re.search(rf"`(jp\.)?{re.escape(name)}\b", text)] == []
