"""The public ways to read data."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import Any, NamedTuple

from jpalt.base.errors import InputError, JpaltWarning, unknown
from jpalt.io.bundled import read_bundled
from jpalt.io.cells.headers import suggests_stress
from jpalt.io.formats.sources import display_name, read_grid
from jpalt.io.interpret import Interpretation, interpret
from jpalt.io.options import Choices, quoted
from jpalt.model.data import Data

BUNDLED_PREFIX = "dataset:"


class Reading(NamedTuple):
    """What was found in a source, with the source's name and an account of the reading."""

    found: Interpretation
    name: str
    lines: tuple[str, ...]


def read(source: Any, choices: Choices, echo: bool) -> Reading:
    """Read a source, print the account if asked, and warn of other readings that could not be ruled out."""
    bundled = isinstance(source, str) and source.startswith(BUNDLED_PREFIX)
    name = _printable(source if bundled else display_name(source))
    try:
        if bundled:
            found = read_bundled(source.removeprefix(BUNDLED_PREFIX), choices)
        else:
            found = interpret(read_grid(source, choices), choices)
    except InputError as error:
        raise InputError(f"{name[:1].upper() + name[1:] if name.startswith('the ') else name}: {error}") from None
    if not (found.stress_hint or found.data.is_stressed) and suggests_stress(name):
        found = found._replace(stress_hint=f"The name {quoted(name)} suggests a stress.")
    heading = f"Read {name}" + (f"; time unit: {found.time_unit}." if found.time_unit else ".")
    lines = tuple(map(_printable, (heading, *found.notes, *found.data.describe())))
    if echo:
        print(*lines, sep="\n", file=sys.stderr)
    for caution in found.cautions:
        warnings.warn(f"{name}: {caution}", JpaltWarning, stacklevel=3)
    return Reading(found, name, (*lines, *found.cautions))


def _printable(line: str) -> str:
    return "".join(filter(str.isprintable, line))


def read_data(
    source: Any,
    change_time: float | Sequence[float] | None = None,
    *,
    time: str | int | None = None,
    status: str | int | None = None,
    count: str | int | None = None,
    failed: str | int | None = None,
    censored: str | int | None = None,
    removed: str | int | None = None,
    tested: str | int | None = None,
    at_risk: str | int | None = None,
    surviving: str | int | None = None,
    started: str | int | None = None,
    cumulative: bool = False,
    inspection: str | Sequence[float] | None = None,
    run_out: str | float | Sequence[float] | None = None,
    log_base: str | float | None = None,
    arm: str | int | None = None,
    lower: str | int | None = None,
    upper: str | int | None = None,
    stress: Any = None,
    cause: str | int | None = None,
    law: str | Mapping[str, str] | None = None,
    stress_unit: str | Mapping[str, str] | None = None,
    levels: Any = None,
    steps: Any = None,
    step_times: str | None = None,
    ramp: Any = None,
    ramp_start: Any = None,
    use: Any = None,
    accelerated: Any = None,
    failure_value: Any = None,
    censored_value: Any = None,
    left_value: Any = None,
    unknown_cause: Any = None,
    rare_causes: bool = False,
    group_size: int = 1,
    only: Mapping[Any, Any] | None = None,
    ignore: Any = None,
    named_only: bool = False,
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
        change_time: When the stress was raised, in a step-stress test; a list for several steps.
        time: The column of times.
        status: The column that tells failures from survivors.
        count: The column with the number of units in each row.
        failed: The column with the number that failed at each time.
        censored: The column with the number censored at each time.
        removed: The column with the number withdrawn at each failure.
        tested: The column with the size of each row's batch, which was checked once, at the row's time.
        at_risk: The column with the number still on test before each readout.
        surviving: The column with the number still working after each readout.
        started: The number of units that began the test at each level, or the header of a column that holds it.
        cumulative: The failures are running totals.
        inspection: Failures were found at the times, and not seen to happen: "repeated" if the same units were
            checked each time, "once" if each was checked once, or the list of all inspections. "none" says that the
            times are exact. A table of readouts is taken as inspected unless this says otherwise.
        run_out: The time, or the times, at which the test was stopped: rows there are survivors. Or "none".
        log_base: The times are logarithms to this base: 10, "e" or 2. Or "none".
        arm: The column that tells the arms of a constant-stress test apart.
        lower: The column with the start of the interval in which each failure came.
        upper: The column with its end, which is empty for a survivor.
        stress: The column of levels of stress. Temperatures are converted to kelvin, unless `law` takes none.
            For several stresses, a list of columns, or a dict from each stress's name to its column. `law`,
            `stress_unit`, `levels`, `ramp`, `ramp_start` and `use` then take dicts by the same names.
        cause: The column with each failure's cause.
        law: The name of the law to be fitted, such as "arrhenius". It makes the reader look for levels. A dict
            from columns to laws reads several stresses, and "free" reads labels as categories.
        stress_unit: The unit of the levels, such as "C", "F" or "K", if the header does not give it.
        levels: The level of each step, the first included.
        steps: A table of steps, in place of `levels` and `change_time`: a path, an open file or a frame.
        step_times: What the times of that table are, if its header does not say: "start", "end" or "duration".
        ramp: The rate at which the stress rises: a column's header, or one number for all rows.
        ramp_start: The level at which the ramp starts, as a column or one level; by default 0.
        use: The value of the arm at use conditions. Beside levels it is only checked: a model's law holds its own.
        accelerated: Its value for the accelerated arm. Given both values, rows with any other are left out.
        failure_value: The status, or a list of them, that marks a failure.
        censored_value: The status, or a list of them, that marks a survivor.
        left_value: The status, or a list of them, that marks a failure at some time before the row's.
        unknown_cause: The value, or a list of them, that marks a failure of unknown cause.
        rare_causes: Take each wording as a cause, even if the column of causes looks like free text.
        group_size: Units in a group, under first-failure censoring. The rows then count groups.
        only: Keep only the rows with these values, such as `{"replicate": 3}`.
        ignore: A column, or a list of them, to pay no heed to. This pools stress levels or samples on purpose.
        named_only: Pay no heed to any column that no option names.
        sheet: The workbook's sheet.
        header_row: The header's row, counted from 1; 0 if there is none.
        delimiter: One character, or "tab", "space" or "none".
        decimal: The decimal mark, "." or ",".
        encoding: Of a text file, such as "cp1251".
        batch: Read each value of a `replicate` or `sample` column as one sample of a batch.
        echo: Print to standard error how the source was read, as the commands do.

    Returns:
        The data. Where every row is one exact failure, they carry the test's plan.

    Raises:
        InputError: For a bad cell, by its row and column; or with all the questions that the source leaves open.

    Example:
        >>> import io
        >>> import jpalt as jp
        >>> text = "Hours;Status;Count\\n120,5;F;1\\n340;F;2\\n500;S;7"
        >>> jp.read_data(io.StringIO(text), change_time=300).describe()[0]
        '10 units: 3 failed, 7 censored.'
    """
    given = locals()
    return read(source, Choices(**{field.name: given[field.name] for field in fields(Choices)}), echo).found.data


def load_dataset(name: str, change_time: float | Sequence[float] | None = None, **options: Any) -> Data:
    """A bundled data set, ready to fit. `list_datasets` gives the names and the credits.

    Args:
        name: Such as "solar_lighting".
        change_time: For a set that has none of its own.
        options: Those of `read_data`. "insulating_fluid" has seven voltages, and needs `use` and `accelerated`
            to compare two, `only` to keep one, or `ignore="kilovolts"` to pool them, or `law` to fit them all.

    Returns:
        The data, with their stress. Temperatures are in kelvin.

    Raises:
        InputError: For an unknown name or option.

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
