"""The FILE argument and the reading options, for every command that takes data."""

from __future__ import annotations

import functools
import inspect
import typing
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer

from jpalt.base.errors import InputError
from jpalt.cli.groups import Command, flag, keyword, parameters_of, presented, with_groups
from jpalt.cli.model_options import CHANGE_HELP, LAW_HELP, LEVELS_HELP, STEPS_HELP, ModelOptions, numbers_from, pieces

if TYPE_CHECKING:
    from jpalt.model.data import Data


class Source(NamedTuple):
    """Where a command's data came from.

    Args:
        name: What to call the source in a heading.
        time_unit: As the header gives it, if it does.
        lines: The account of what was read.
        path: The file or folder; None for standard input and bundled data.
        stress_name: The header of the levels of stress, if they have one.
        stress_unit: The unit in which the levels were written. Temperatures may since have become kelvin.
        stress_hint: For data without stress, a sentence on what suggests that the test had one.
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
    ("change_time", list[str], "TIME", CHANGE_HELP),
    ("levels", list[str], "LEVELS", LEVELS_HELP),
    ("steps", str, "FILE", STEPS_HELP),
    ("law", str, "NAME", LAW_HELP),
    ("use", str, "VALUE", "Use conditions: the arm's value, or the law's level, such as 2 or 40C."),
    ("stress", str, "COLUMN", "The levels of stress."),
    ("stress_unit", str, "UNIT", "Of the levels, such as C, F or K, if the header does not give it."),
    ("time", str, "COLUMN", "The times. Name a column by its header, or its position from 1."),
    ("lower", str, "COLUMN", "The start of the interval in which each failure came."),
    ("upper", str, "COLUMN", "Its end; empty for a survivor."),
    ("status", str, "COLUMN", "Tells failures from survivors."),
    ("count", str, "COLUMN", "The number of units in each row."),
    ("failed", str, "COLUMN", "The number that failed at each time."),
    ("censored", str, "COLUMN", "The number censored at each time."),
    ("removed", str, "COLUMN", "The number withdrawn at each failure."),
    ("cause", str, "COLUMN", "The cause of each failure: fit competing risks."),
    ("arm", str, "COLUMN", "Tells the arms of a constant-stress test apart."),
    ("accelerated", str, "VALUE", "The accelerated arm."),
    ("failure_value", list[str], "VALUE", "The status that marks a failure; repeat it for several."),
    ("censored_value", list[str], "VALUE", "The status that marks a survivor; repeat it for several."),
    ("left_value", list[str], "VALUE", "The status that marks a failure at some earlier time."),
    ("unknown_cause", list[str], "VALUE", "The value that marks a failure of unknown cause."),
    ("group_size", int, "UNITS", "Units in a group, under first-failure censoring."),
    ("only", list[str], "COLUMN=VALUE", "Keep only these rows, such as replicate=3."),
    ("ignore", list[str], "COLUMN", "Pay no heed to this column: pool its stress levels or samples."),
    ("named_only", bool, "", "Pay no heed to any column that no option names."),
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
    parameter called `source` also gets a `Source`. A `ModelOptions` shares --law and --use with the reader.
    With `folders`, FILE may be a folder: `data` is then None.
    """
    if command is None:
        return functools.partial(reads_data, folders=folders)
    first, *names = inspect.signature(command).parameters
    own = parameters_of(command, without=(first, "source"))

    def run(file: str, **arguments: Any) -> Any:
        values = {name: arguments.pop(name, None) for name, *_ in _OPTIONS}
        given = {name: value for name, value in values.items() if value not in (None, []) and value is not False}
        data, source, use = _folder(file, given) if folders and Path(file).is_dir() else _read(file, given)
        for name, group in arguments.items():
            if isinstance(group, ModelOptions):
                arguments[name] = replace(group, use=use)
        return command(data, **arguments, **({"source": source} if "source" in names else {}))

    file_help = _FILE_HELP + ("; or a study folder." if folders else ".")
    parameters = [
        keyword("file", Annotated[str, typer.Argument(metavar="FILE", help=file_help, show_default=False)]),
        *own,
        *(
            keyword(
                name, Annotated[kind | None, typer.Option(flag(name), metavar=placeholder or None, help=text)], None
            )
            for name, kind, placeholder, text in _OPTIONS
        ),
    ]
    return with_groups(presented(run, command, parameters))


def _folder(file: str, given: dict[str, Any]) -> tuple[None, Source, None]:
    if given:
        raise InputError(f"{flag(next(iter(given)))} is for a data file, but {file} is a folder. Leave it out.")
    return None, Source(Path(file).resolve().name, None, (), Path(file)), None


def _read(file: str, given: dict[str, Any]) -> tuple[Data, Source, str | None]:
    """The data, their source, and the use level in the law's unit, which the reader has settled."""
    from jpalt.io.options import Choices
    from jpalt.io.reading import BUNDLED_PREFIX, read

    if "change_time" in given:
        changes = numbers_from("change_time", list(dict.fromkeys(given["change_time"])))
        given["change_time"] = changes[0] if len(changes) == 1 else changes
    if "levels" in given:
        given["levels"] = pieces(given["levels"])
    if "only" in given:
        given["only"] = _wanted_values(given["only"])
    found, name, lines = read(file, Choices(**given), echo=True)
    path = None if file == "-" or file.startswith(BUNDLED_PREFIX) else Path(file)
    source = Source(name, found.time_unit, lines, path, stress_hint=found.stress_hint)
    if found.levels is None:
        return found.data, source, None
    source = source._replace(stress_name=found.levels.name, stress_unit=found.levels.scale.unit)
    return found.data, source, None if found.use is None else repr(found.use) + "K" * found.levels.scale.kelvin


def _wanted_values(assignments: list[str]) -> dict[str, list[str]]:
    wanted: dict[str, list[str]] = {}
    for assignment in assignments:
        column, equals, value = assignment.partition("=")
        if not equals:
            raise InputError(f"--only is {assignment!r}, but it must be COLUMN=VALUE, such as replicate=3.")
        wanted.setdefault(column.strip(), []).append(value)
    return wanted
