from typing import NamedTuple

import pytest

from jpalt.cli import main


class Outcome(NamedTuple):
    code: int
    out: str
    err: str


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
