"""What jpalt does differently on Windows, against stand-ins. The scripts in platforms/ run it under Wine."""

import errno
import io
import sys
from pathlib import Path

import pytest

from jpalt.base import atomic, terminal


@pytest.mark.parametrize(
    ("platform", "value", "expected"),
    [
        ("linux", "No. of bulbs", "'No. of bulbs'"),
        ("win32", "No. of bulbs", '"No. of bulbs"'),
        ("win32", r"C:\runs\first", r"C:\runs\first"),
        ("win32", "a&b", '"a&b"'),
        ("win32", '5" pipe', '"5"" pipe"'),
        ("win32", "", '""'),
    ],
)
def test_a_suggested_argument_is_quoted_for_the_users_shell(platform, value, expected, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", platform)
        assert terminal.shell_argument(value) == expected


@pytest.mark.parametrize(("chosen", "expected"), [("", b"\xc2\xb0C"), ("cp1252", b"\xb0C")])
def test_redirected_output_is_utf8_unless_the_user_chose_otherwise(chosen, expected, monkeypatch):
    file = io.TextIOWrapper(io.BytesIO(), encoding="cp1252", write_through=True)
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", "win32")
        patch.setattr(sys, "stdout", file)
        patch.setattr(sys, "stderr", None)
        patch.setenv("PYTHONIOENCODING", chosen)
        terminal.redirect_as_utf8()
        print("\xb0C", end="")
    assert file.buffer.getvalue() == expected


@pytest.fixture
def held_open(tmp_path, monkeypatch):
    """Make a file that cannot be replaced for some number of tries."""

    def make(tries):
        refusals = [PermissionError(errno.EACCES, "Access is denied")] * tries
        replace = Path.replace

        def refusing(scratch, path):
            if refusals:
                raise refusals.pop()
            replace(scratch, path)

        monkeypatch.setattr(Path, "replace", refusing)
        (tmp_path / "summary.csv").write_bytes(b"old")
        return tmp_path / "summary.csv"

    monkeypatch.setattr(atomic, "_ON_WINDOWS", True)
    monkeypatch.setattr(atomic, "_PAUSES_IN_SECONDS", (0, 0, 0))
    return make


def test_a_file_that_is_open_for_a_moment_is_replaced(held_open):
    path = held_open(tries=3)
    with atomic.replacing(path) as file:
        file.write(b"new")
    assert path.read_bytes() == b"new"


def test_a_file_that_stays_open_is_kept_and_named(held_open):
    path = held_open(tries=4)
    with pytest.raises(PermissionError, match=r"close it there.*summary\.csv"), atomic.replacing(path) as file:
        file.write(b"new")
    assert [each.read_bytes() for each in path.parent.iterdir()] == [b"old"]
