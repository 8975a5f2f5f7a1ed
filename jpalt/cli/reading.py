"""The FILE argument and the reading options, for every command that takes data."""

from __future__ import annotations

import functools
import inspect
import sys
import typing
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer

from jpalt.base.errors import InputError
from jpalt.cli.groups import Command, flag, keyword, parameters_of, presented, with_groups

if TYPE_CHECKING:
    from jpalt.model.data import Data


class Source(NamedTuple):
    """Where a command's data came from.

    Args:
        name: What to call the source in a heading.
        time_unit: As the header gives it, if it does.
        lines: The account of what was read.
        path: The file or folder; None for standard input and bundled data.
    """

    name: str
    time_unit: str | None
    lines: tuple[str, ...]
    path: Path | None
    stress_name: str | None = None
    stress_unit: str | None = None
    stress_hint: str | None = None


# Name, type, placeholder and help. The names are those of `read_data`.
_OPTIONS: tuple[tuple[str, Any, str, str], ...] = (
    ("change_time", list[str], "TIME", "When the stress was raised, in a step-stress test."),
    ("time", str, "COLUMN", "The times. Name a column by its header, or its position from 1."),
    ("status", str, "COLUMN", "Tells failures from survivors."),
    ("count", str, "COLUMN", "The number of units in each row."),
    ("failed", str, "COLUMN", "The number that failed at each time."),
    ("censored", str, "COLUMN", "The number censored at each time."),
    ("removed", str, "COLUMN", "The number withdrawn at each failure."),
    ("arm", str, "COLUMN", "Tells the arms of a constant-stress test apart."),
    ("use", str, "VALUE", "The arm at use conditions."),
    ("accelerated", str, "VALUE", "The accelerated arm."),
    ("failure_value", list[str], "VALUE", "The status that marks a failure; repeat it for several."),
    ("censored_value", list[str], "VALUE", "The status that marks a survivor; repeat it for several."),
    ("group_size", int, "UNITS", "Units in a group, under first-failure censoring."),
    ("only", list[str], "COLUMN=VALUE", "Keep only these rows, such as replicate=3."),
    ("ignore", list[str], "COLUMN", "Pay no heed to this column: pool its stress levels or samples."),
    ("sheet", str, "SHEET", "The workbook's sheet."),
    ("header_row", int, "ROW", "The header's row; 0 if there is none."),
    ("delimiter", str, "CHARACTER", "Between cells: one character, or tab, space or none."),
    ("decimal", str, "MARK", "The decimal mark: . or ,"),
    ("encoding", str, "NAME", "Of a text file, such as cp1251."),
)
_FILE_HELP = "A CSV, TSV or xlsx file, - for standard input, or dataset:NAME for a bundled data set"


@typing.overload
def reads_data(command: Command, /) -> Command: ...
@typing.overload
def reads_data(*, folders: bool = False) -> Callable[[Command], Command]: ...
def reads_data(command: Command | None = None, /, *, folders: bool = False) -> Any:
    """Replace a command's first parameter, `data`, with FILE and the reading options.

    What was read is echoed to standard error, so that standard output stays fit for a pipe. A command with a
    parameter called `source` also gets a `Source`. With `folders`, FILE may be a folder: `data` is then None.
    """
    if command is None:
        return functools.partial(reads_data, folders=folders)
    first, *names = inspect.signature(command).parameters
    own = parameters_of(command, without=(first, "source"))

    def run(file: str, **arguments: Any) -> Any:
        given = {name: value for name, *_ in _OPTIONS if (value := arguments.pop(name, None)) not in (None, [])}
        data, source = _folder(file, given) if folders and Path(file).is_dir() else _read(file, given)
        return command(data, **arguments, **({"source": source} if "source" in names else {}))

    file_help = _FILE_HELP + ("; or a study folder." if folders else ".")
    parameters = [
        keyword("file", Annotated[str, typer.Argument(metavar="FILE", help=file_help, show_default=False)]),
        *own,
        *(
            keyword(name, Annotated[kind | None, typer.Option(flag(name), metavar=placeholder, help=text)], None)
            for name, kind, placeholder, text in _OPTIONS
        ),
    ]
    return with_groups(presented(run, command, parameters))


def _folder(file: str, given: dict[str, Any]) -> tuple[None, Source]:
    if given:
        raise InputError(f"{flag(next(iter(given)))} is for a data file, but {file} is a folder. Leave it out.")
    return None, Source(Path(file).resolve().name, None, (), Path(file))


def _read(file: str, given: dict[str, Any]) -> tuple[Data, Source]:
    from jpalt.io.choices import Choices
    from jpalt.io.reading import BUNDLED_PREFIX, read

    if "change_time" in given:
        given["change_time"] = _change_time(given["change_time"])
    if "only" in given:
        given["only"] = _wanted_values(given["only"])
    reading = read(file, Choices(**given))
    print(*reading.lines, sep="\n", file=sys.stderr)
    path = None if file == "-" or file.startswith(BUNDLED_PREFIX) else Path(file)
    return reading.data, Source(reading.name, reading.time_unit, reading.lines, path)


def _change_time(texts: list[str]) -> float | list[float]:
    """A repeated option is kept whole, so that a second stress step is refused and not silently preferred."""
    try:
        times = sorted({float(text) for text in texts})
    except ValueError:
        raise InputError(
            f"--change-time is {' '.join(texts)!r}, but it must be one number, written like 1500.5. "
            "Several stress steps are not supported."
        ) from None
    return times[0] if len(times) == 1 else times


def _wanted_values(assignments: list[str]) -> dict[str, list[str]]:
    wanted: dict[str, list[str]] = {}
    for assignment in assignments:
        column, equals, value = assignment.partition("=")
        if not equals:
            raise InputError(f"--only is {assignment!r}, but it must be COLUMN=VALUE, such as replicate=3.")
        wanted.setdefault(column.strip(), []).append(value)
    return wanted
