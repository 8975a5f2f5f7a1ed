import os
import sys
from typing import NamedTuple

import pytest

from jpalt.cli import main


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
