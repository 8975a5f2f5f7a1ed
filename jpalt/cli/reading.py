"""The FILE argument and the reading options, for every command that takes data."""

from __future__ import annotations

import functools
import inspect
import typing
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer

from jpalt.base.errors import InputError
from jpalt.cli.groups import Command, flag, keyword, parameters_of, presented, with_groups
from jpalt.cli.model_options import ModelOptions, numbers_from, pieces
from jpalt.cli.stress_flags import laws_by_stress, values_by_stress
from jpalt.io.options import FLAGS, Choices

if TYPE_CHECKING:
    from jpalt.io.stress.units import Quantity
    from jpalt.model.data import Data


class Source(NamedTuple):
    """Where a command's data came from.

    Args:
        name: What to call the source in a heading.
        time_unit: As the header gives it, if it does.
        lines: The account of what was read.
        path: The file or folder; None for standard input and bundled data.
        stress_hint: For data without stress, a sentence on what suggests that the test had one.
        stresses: The header and the scale of each stress whose levels have values. One without a name is under "".
    """

    name: str
    time_unit: str | None
    lines: tuple[str, ...]
    path: Path | None
    stress_hint: str | None = None
    stresses: Mapping[str, Quantity] = {}

    @property
    def stress_unit(self) -> Any:
        """The unit in which the levels were written, and for named stresses a dict of those that are known.

        Temperatures may since have become kelvin.
        """
        units = {name: each.scale.unit for name, each in self.stresses.items() if each.scale.unit}
        return units.get("", units or None)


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
        values = {name: arguments.pop(name, None) for name in FLAGS}
        given = {name: value for name, value in values.items() if value not in (None, []) and value is not False}
        models = {name: group for name, group in arguments.items() if isinstance(group, ModelOptions)}
        if folders and Path(file).is_dir():
            data = None
            source = _folder(file, given)
        else:
            data, source = _read(file, given, has_terms=any(group.term for group in models.values()))
        for name, group in models.items():
            arguments[name] = replace(group, use=_settled_use(source))
        if "source" in names:
            arguments["source"] = source
        return command(data, **arguments)

    file_help = _FILE_HELP + ("; or a study folder." if folders else ".")
    file = keyword("file", Annotated[str, typer.Argument(metavar="FILE", help=file_help, show_default=False)])
    return with_groups(presented(run, command, [file, *own, *map(_reading_flag, FLAGS)]))


def _reading_flag(name: str) -> inspect.Parameter:
    described = FLAGS[name]
    option = typer.Option(flag(name), metavar=described.placeholder or None, help=described.help)
    return keyword(name, Annotated[described.kind | None, option], None)


def _folder(file: str, given: dict[str, Any]) -> Source:
    if given:
        raise InputError(f"{flag(next(iter(given)))} is for a data file, but {file} is a folder. Leave it out.")
    return Source(name=Path(file).resolve().name, time_unit=None, lines=(), path=Path(file))


def _read(file: str, given: dict[str, Any], has_terms: bool) -> tuple[Data, Source]:
    from jpalt.io.reading import BUNDLED_PREFIX, read

    given = given | _options_of_stress(given, has_terms)
    if "change_time" in given:
        changes = numbers_from("change_time", list(dict.fromkeys(given["change_time"])))
        given["change_time"] = changes[0] if len(changes) == 1 else changes
    if "only" in given:
        given["only"] = _wanted_values(given["only"])
    found, name, lines = read(file, Choices(**given), echo=True)
    source = Source(
        name=name,
        time_unit=found.time_unit,
        lines=lines,
        path=None if file == "-" or file.startswith(BUNDLED_PREFIX) else Path(file),
        stress_hint=found.stress_hint,
        stresses=found.stresses,
    )
    return found.data, source


def _options_of_stress(given: dict[str, Any], has_terms: bool) -> dict[str, Any]:
    """As `read_data` takes them: one value for a stress without a name, and otherwise a dict."""
    laws = laws_by_stress(given.get("law"), given.get("use"), has_terms)
    by_option: dict[str, dict[str, Any]] = {"law": laws}
    for option in ("stress", "stress_unit", "use", "levels", "ramp", "ramp_start"):
        values = values_by_stress(option, given.get(option), list(laws))
        # A flag that is repeated overrides itself, but for a list of levels, which it extends.
        by_option[option] = {name: pieces(each) if option == "levels" else each[-1] for name, each in values.items()}
    return {option: values.get("", values) for option, values in by_option.items() if values}


def _settled_use(source: Source) -> list[str]:
    """The use level of each stress in the law's unit, which the reader has settled, as --use would give it."""
    texts = []
    for name, quantity in source.stresses.items():
        if quantity.use is not None:
            level = f"{quantity.use}K" if quantity.scale.kelvin else str(quantity.use)
            texts.append(f"{name}={level}" if name else level)
    return texts


def _wanted_values(assignments: list[str]) -> dict[str, list[str]]:
    wanted: dict[str, list[str]] = {}
    for assignment in assignments:
        column, equals, value = assignment.partition("=")
        if not equals:
            raise InputError(f"--only is {assignment!r}, but it must be COLUMN=VALUE, such as replicate=3.")
        wanted.setdefault(column.strip(), []).append(value)
    return wanted
