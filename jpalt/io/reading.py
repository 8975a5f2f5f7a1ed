"""The public ways to read data."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from dataclasses import fields
from typing import Any, NamedTuple

from jpalt.base.errors import InputError, unknown
from jpalt.io.bundled import read_bundled
from jpalt.io.choices import Choices
from jpalt.io.interpret import interpret
from jpalt.io.sources import display_name, read_grid
from jpalt.model.data import Data

BUNDLED_PREFIX = "dataset:"


class Reading(NamedTuple):
    """Data, with the name of their source, their unit of time if it is stated, and an account of what was read."""

    data: Data
    name: str
    time_unit: str | None
    lines: tuple[str, ...]


def read(source: Any, choices: Choices) -> Reading:
    bundled = isinstance(source, str) and source.startswith(BUNDLED_PREFIX)
    name = source if bundled else display_name(source)
    try:
        if bundled:
            data, unit, notes = read_bundled(source.removeprefix(BUNDLED_PREFIX), choices)
        else:
            data, unit, notes = interpret(read_grid(source, choices), choices)
    except InputError as error:
        raise InputError(f"{name[:1].upper() + name[1:] if name.startswith('the ') else name}: {error}") from None
    heading = f"Read {name}" + (f"; time unit: {unit}." if unit else ".")
    lines = ["".join(filter(str.isprintable, line)) for line in (heading, *notes, *data.describe())]
    return Reading(data, name, unit, tuple(lines))


def read_data(
    source: Any,
    change_time: float | None = None,
    *,
    time: str | int | None = None,
    status: str | int | None = None,
    count: str | int | None = None,
    failed: str | int | None = None,
    censored: str | int | None = None,
    removed: str | int | None = None,
    arm: str | int | None = None,
    use: Any = None,
    accelerated: Any = None,
    failure_value: Any = None,
    censored_value: Any = None,
    group_size: int = 1,
    only: Mapping[Any, Any] | None = None,
    ignore: Any = None,
    sheet: str | int | None = None,
    header_row: int | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    batch: bool = False,
    echo: bool = False,
) -> Data:
    """Read a life test from a CSV, TSV or xlsx file, or from a frame.

    Most files need no options. Where a file could mean two things, the error names the option that settles it.
    Columns are named by their header, in any letter case, or by their position, counted from 1.

    Args:
        source: A path, "-" for standard input, an open file, or a pandas or Polars frame.
        change_time: When the stress was raised, in a step-stress test.
        time: The column of times.
        status: The column that tells failures from survivors.
        count: The column with the number of units in each row.
        failed: The column with the number that failed at each time.
        censored: The column with the number censored at each time.
        removed: The column with the number withdrawn at each failure.
        arm: The column that tells the arms of a constant-stress test apart.
        use: Its value for the arm at use conditions.
        accelerated: Its value for the accelerated arm. Given both values, rows with any other are left out.
        failure_value: The status, or a list of them, that marks a failure.
        censored_value: The status, or a list of them, that marks a survivor.
        group_size: Units in a group, under first-failure censoring. The rows then count groups.
        only: Keep only the rows with these values, such as `{"replicate": 3}`.
        ignore: A column, or a list of them, to pay no heed to. This pools stress levels or samples on purpose.
        sheet: The workbook's sheet.
        header_row: The header's row, counted from 1; 0 if there is none.
        delimiter: One character, or "tab", "space" or "none".
        decimal: The decimal mark, "." or ",".
        encoding: Of a text file, such as "cp1251".
        batch: Read each value of a `replicate` or `sample` column as one sample of a batch.
        echo: Print to standard error how the source was read, as the commands do.

    Example:
        >>> import io
        >>> import jpalt as jp
        >>> text = "Hours;Status;Count\\n120,5;F;1\\n340;F;2\\n500;S;7"
        >>> jp.read_data(io.StringIO(text), change_time=300).describe()[0]
        '10 units: 3 failed, 7 censored.'
    """
    given = locals()
    reading = read(source, Choices(**{field.name: given[field.name] for field in fields(Choices)}))
    if echo:
        print(*reading.lines, sep="\n", file=sys.stderr)
    return reading.data


def load_dataset(name: str, change_time: float | None = None, **options: Any) -> Data:
    """A bundled data set, ready to fit. `list_datasets` gives the names and the credits.

    Args:
        name: Such as "solar_lighting".
        change_time: For a set that has none of its own.
        options: Those of `read_data`. "insulating_fluid" has seven voltages, and needs `use` and `accelerated`
            to compare two, `only` to keep one, or `ignore="kilovolts"` to pool them.

    Example:
        >>> import jpalt as jp
        >>> jp.load_dataset("solar_lighting").counts.failed_after
        15
        >>> jp.load_dataset("insulating_fluid", use=30, accelerated=36).counts.units
        26
    """
    valid = [*(field.name for field in fields(Choices)), "echo"]
    for option in options:
        if option not in valid:
            raise unknown("option", option, valid)
    return read_data(f"{BUNDLED_PREFIX}{name}", change_time, **options)
