import gc
import os
import re
import shutil
import subprocess
import sys
from typing import NamedTuple

import pytest

from jpalt.cli import main

# Each worker holds every traced kernel to the end, and the collector would search them all again and again.
gc.set_threshold(100_000, 20, 100)


class Outcome(NamedTuple):
    code: int
    out: str
    err: str


def pytest_runtest_setup(item):
    if (marker := item.get_closest_marker("posix")) and os.name != "posix":
        pytest.skip(f"This system lacks {marker.args[0]}.")


@pytest.fixture(scope="session")
def not_installed():
    """Skip a test whose program is missing. CI on Linux installs them all, so there the test fails."""

    def stop(program):
        is_required = os.environ.get("CI") == "true" and sys.platform == "linux"
        (pytest.fail if is_required else pytest.skip)(f"{program} is not on PATH. Install it.")

    return stop


@pytest.fixture
def compiled(tmp_path, not_installed):
    """Set some LaTeX in an article, insist that nothing overflows, and return the log."""
    if not shutil.which("pdflatex"):
        not_installed("pdflatex")

    def run(latex, size=10, preamble=""):
        body = rf"\documentclass[{size}pt]{{article}}{preamble}\begin{{document}}" + f"\n{latex}\n\\end{{document}}"
        (tmp_path / "paper.tex").write_text(body, encoding="ascii")
        command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "-no-shell-escape", "paper.tex"]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace", timeout=120)
        assert done.returncode == 0, done.stdout[-2000:]
        log = (tmp_path / "paper.log").read_text(errors="replace")
        assert not re.findall("Overfull.*|Float too large.*|Missing character.*", log)
        return log

    return run


@pytest.fixture(autouse=True)
def no_user_cache(monkeypatch):
    monkeypatch.setenv("JPALT_CACHE", "off")
    monkeypatch.setenv("JPALT_PROGRESS", "off")


@pytest.fixture
def jpalt_command(capsys):
    """Run the command line in this process."""

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(each) for each in arguments])
        return Outcome(stop.value.code or 0, *capsys.readouterr())

    return run
