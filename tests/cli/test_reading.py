"""The decorator that gives a command its FILE and reading options."""

from __future__ import annotations

import inspect
import subprocess
import sys
from dataclasses import fields
from typing import TYPE_CHECKING, Annotated

import pytest
import typer
from typer.testing import CliRunner

import jpalt as jp
from jpalt.cli.reading import Source, reads_data
from jpalt.io.options import Choices

if TYPE_CHECKING:
    from jpalt.model.data import Data

app = typer.Typer(rich_markup_mode=None)
TEXT = "Time (h),Censored,Serial\n4,0,a\n6,0,b\n9,1,c\n"


@app.command()
@reads_data
def count(data: Data, scale: Annotated[int, typer.Option(help="A factor.")] = 1) -> None:
    """Count the failures."""
    print(scale * data.counts.failed)


@app.command()
@reads_data(folders=True)
def origin(data: Data | None, source: Source) -> None:
    print(data is None, source.name, source.time_unit, len(source.lines), source.path)


def run(*arguments, text=None):
    return CliRunner().invoke(app, list(map(str, arguments)), input=text, catch_exceptions=False)


def test_the_echo_goes_to_standard_error():
    result = run("count", "-", "--change-time", 5, "--failure-value", 0, "--scale", 10, text=TEXT)
    assert result.stdout == "20\n"
    assert result.stderr.splitlines() == [
        "Read standard input; time unit: h.",
        "Took 'Time (h)' as time (4 to 9), 'Censored' as status ('0' = failed; '1' = censored).",
        "Ignored 'Serial'.",
        "3 units: 2 failed, 1 censored.",
        "Before the change at 5: 1 failed, 0 censored. After it: 1 failed, 1 censored.",
    ]


def test_rows_left_out_are_echoed():
    assert "Skipped 1 empty row." in run("count", "-", text="time\n1\n\n2\n\n").stderr
    result = run("count", "dataset:insulating_fluid", "--use", 30, "--accelerated", 36)
    assert "Left out 50 rows" in result.stderr
    assert "Nelson (1990)" in result.stderr
    result = run("count", "dataset:insulating_fluid", "--only", "kilovolts=34")
    assert (result.stdout, "left out 57 rows" in result.stderr) == ("19\n", True)


def test_the_source_and_folders(tmp_path):
    path = tmp_path / "pumps.csv"
    path.write_text(TEXT)
    assert run("origin", path, "--failure-value", 0).stdout == f"False pumps.csv h 4 {path}\n"
    assert run("origin", tmp_path).stdout == f"True {tmp_path.name} None 0 {tmp_path}\n"
    with pytest.raises(jp.InputError, match="--time is for a data file"):
        run("origin", tmp_path, "--time", "x")
    with pytest.raises(jp.InputError, match="folder"):
        run("count", tmp_path)


@pytest.mark.parametrize("arguments", [("--change-time", "5,7"), ("--change-time", 5, "--change-time", 7)])
def test_a_second_step_needs_its_levels(arguments):
    with pytest.raises(jp.InputError, match="for a test in steps levels="):
        run("count", "dataset:ball_bearings", *arguments)


def test_python_and_the_command_line_have_the_same_options():
    names = {field.name for field in fields(Choices)}
    assert set(inspect.signature(jp.read_data).parameters) == names | {"source", "echo"}
    assert set(inspect.signature(count).parameters) == names - {"batch"} | {"file", "scale"}
    assert all(text in run("count", "--help").stdout for text in ("Count the failures.", "A factor.", "--decimal"))


def test_a_small_file_needs_no_heavy_library():
    script = (
        "import sys, jpalt.cli.reading\n"
        "print(sorted({'jax', 'pandas'} & set(sys.modules)))\n"
        "jpalt.read_data('-', failure_value=0), jpalt.load_dataset('solar_lighting')\n"
        "print(sorted({'pandas', 'pyarrow', 'openpyxl'} & set(sys.modules)))"
    )
    result = subprocess.run([sys.executable, "-c", script], input=TEXT, capture_output=True, text=True, check=True)
    assert result.stdout == "[]\n[]\n"
