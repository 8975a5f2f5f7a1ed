"""Which column plays which part."""

from __future__ import annotations

from typing import NamedTuple

from jpalt.base.errors import InputError
from jpalt.io.choices import Choices, as_list, listed, option, options
from jpalt.io.grid import Column, Grid, label_key
from jpalt.io.headers import CENSORED_HEADERS, TIME_UNITS, role_of, tokens
from jpalt.io.numerals import is_date, is_number
from jpalt.io.status import is_flag, is_status_word, tells_of_survival

_OUTCOMES = ("status", "failed", "censored", "removed")


class Roles(NamedTuple):
    """The columns in use, by role, and the rest with the role that their header suggests."""

    used: dict[str, Column]
    spare: dict[Column, str | None]

    def suggested(self, *roles: str | None) -> list[Column]:
        return [column for column, role in self.spare.items() if role in roles]

    def assign(self, role: str, column: Column) -> None:
        self.used[role] = column
        del self.spare[column]


def assign_roles(grid: Grid, choices: Choices) -> Roles:
    """Take the user's word first, then the headers, then the cells. Ask where several columns would do."""
    ignored = [grid.find(name, "ignore") for name in as_list(choices.ignore)]
    roles = Roles({}, {column: role_of(column.name) for column in grid.columns if column not in ignored})
    for role, wanted in choices.named.items():
        column = grid.find(wanted, role)
        if column not in roles.spare:
            raise InputError(f"{option(role, wanted)} names {column.title}, which another option names too.")
        roles.assign(role, column)
    _refuse_unsupported(roles)
    if "time" not in roles.used:
        roles.assign("time", _time_column(roles, grid))
    changes = roles.suggested("change_time")
    if len(changes) > 1:
        raise InputError(f"{_names(changes)} give several stress steps, which are not supported: only one change is.")
    if changes:
        roles.assign("change_time", changes[0])
    _assign_outcome(roles, choices)
    _assign_count(roles)
    return roles


def _names(columns: list[Column]) -> str:
    return listed((str(column.handle) for column in columns), most=20)


def _has_numbers(column: Column) -> bool:
    return any(map(is_number, column.first_cells()))


def _refuse_unsupported(roles: Roles) -> None:
    if bounds := list(filter(_has_numbers, roles.suggested("bound"))):
        raise InputError(
            f"The data are interval-censored ({_names(bounds)}), and interval censoring is not supported: each "
            f"failure needs its exact time. If a column bounds no failure, give {option('ignore', bounds[0].handle)}."
        )
    for column in filter(_has_numbers, roles.suggested("entry")):
        rule = (
            "late entry (left truncation) and interval censoring are not supported; if the times already count from "
            f"each unit's own start, give {option('ignore', column.handle)}"
        )
        column.require(column.levels.rows_with(["0", ""]), rule)
    _refuse_survivors_apart(roles)
    for column in roles.suggested("time_unit", "numbering", "maybe_count"):
        if all(label_key(cell) in TIME_UNITS | {"h", "s", "d"} for cell in column.first_cells()):
            first = column.levels.codes[0]
            column.require(column.levels.codes == first, "all times must be in one unit; convert them")


def _refuse_survivors_apart(roles: Roles) -> None:
    """Failure times in one column and survivors' times in another: reading either alone would lose the rest."""
    if "status" in roles.used or roles.suggested("status"):
        return
    times = roles.suggested("time")
    if "time" in roles.used or times:
        apart = times if len(times) + ("time" in roles.used) > 1 else []
    else:
        apart = roles.suggested("censored") if roles.suggested("failed") and not roles.suggested(None) else []
    for column in apart:
        if CENSORED_HEADERS & set(tokens(column.name)) and _has_numbers(column):
            raise InputError(
                f"The survivors' times seem to stand apart, in {column.title}, which is not supported. Put all times "
                f"in one column with a status beside it, or give {option('ignore', column.handle)}."
            )


def _time_column(roles: Roles, grid: Grid) -> Column:
    named = list(roles.spare) if len(grid.columns) == 1 else roles.suggested("time")
    found = list(filter(_has_numbers, named)) or named
    if len(found) == 1:
        return found[0]
    if found:
        first = found[0].position if found[0].name == found[1].name else found[0].handle
        raise InputError(
            f"Several columns could hold the times: {_names(found)}. Choose one, as in {option('time', first)}."
        )
    dates = [column for column in roles.spare if any(map(is_date, column.first_cells(20)))]
    unnamed = [column for column in roles.suggested(None) if _has_numbers(column)]
    if len(unnamed) == 1 and not dates:
        return unnamed[0]
    if dates:
        raise InputError(
            f"No column is headed as a time, and dates ({_names(dates)}) are not supported in place of durations. "
            f"Add a column with each unit's time on test as a number, or name one with {option('time')}."
        )
    if not any(column.name for column in grid.columns):
        raise InputError(
            f"There are {len(grid.columns)} columns and no header. Add one, or give positions, as in "
            f"{options(time=1, status=2)}. If each line is one number, give {option('delimiter', 'none')}."
        )
    raise InputError(f"Which column holds the times? Give {option('time')} with one of {_names(grid.columns)}.")


def _assign_outcome(roles: Roles, choices: Choices) -> None:
    if "status" in roles.used:
        if clash := [role for role in _OUTCOMES[1:] if role in roles.used]:
            raise InputError(f"{option('status')} and {option(clash[0])} are different layouts. Give only one.")
        return
    found = {role: [roles.used[role]] if role in roles.used else roles.suggested(role) for role in _OUTCOMES}
    if {"failed", "censored"} & set(roles.used):
        found["status"] = []
    found = {role: columns for role, columns in found.items() if columns}
    every = [column for columns in found.values() for column in columns]
    told = choices.failure_value is not None or choices.censored_value is not None
    if len(every) == len(found) and set(found) in ({"removed"}, {"failed", "censored"}, {"failed", "removed"}):
        for role, (column,) in found.items():
            if role not in roles.used:
                roles.assign(role, column)
    elif len(every) > 1:
        raise InputError(
            f"Several columns could tell failures from survivors: {_names(every)}. Choose one, as in "
            f"{option('status', every[0].handle)}, or leave some out with {option('ignore')}."
        )
    elif every and every[0] in roles.spare:
        roles.assign(_role_alone(every[0], next(iter(found)), told), every[0])
    elif not every:
        _find_status_by_cells(roles)
    if "censored" in roles.used and "failed" not in roles.used:
        raise InputError(f"{option('censored')} counts survivors, and needs {option('failed')} to count failures.")
    if told and "status" not in roles.used:
        name = "failure_value" if choices.failure_value is not None else "censored_value"
        raise InputError(f"{option(name)} needs a status column. Name it with {option('status')}.")


def _role_alone(column: Column, role: str, told: bool) -> str:
    """A "failed" or "censored" column without its partner is a status, unless it holds counts."""
    keys = column.levels.keys
    if told or role == "status" or not all(key.isdigit() for key in keys) or all(map(is_flag, keys)):
        return "status"
    mend = option("failed" if role == "failed" else "removed", column.handle)
    meaning = "the failures at each time" if role == "failed" else "the units withdrawn at each failure"
    if role == "failed" and "0" not in keys and set(keys) != {"1", "2"}:
        return role
    raise InputError(
        f"Is {column.title} a count or a status? It holds {listed(column.levels.labels)}. Give {mend} if it counts "
        f"{meaning}, or {option('failure_value')} with the value that marks a failure."
    )


def _find_status_by_cells(roles: Roles) -> None:
    """Without a status every row is a failure, so make sure that no other column says otherwise."""
    for column in roles.suggested(None, "label", "stress", "maybe_count"):
        cells = column.first_cells()
        known = [cell for cell in cells if is_status_word(cell)]
        survivors = set(map(label_key, cells)) == {"s"} or any(map(tells_of_survival, column.texts))
        failures = any(label_key(cell).startswith("f") for cell in known)
        if known and len(known) == len(cells) and failures and roles.spare[column] is None:
            roles.assign("status", column)
            return
        flags = cells and all(map(is_flag, cells)) and len(column.levels.keys) > 1 and roles.spare[column] is None
        if survivors or flags or (failures and 2 * len(known) > len(cells) and len(column.levels.keys) > 1):
            raise InputError(
                f"Does {column.title} tell failures from survivors? It holds {listed(column.levels.labels)}. Give "
                f"{options(status=column.handle, failure_value=...)} if so, or {option('ignore', column.handle)} "
                "if every row is a failure."
            )


def _assign_count(roles: Roles) -> None:
    counted_already = {"failed", "removed"} & set(roles.used)
    if "count" in roles.used:
        if counted_already:
            column = roles.used[min(counted_already)]
            raise InputError(f"{option('count')} clashes with the counts in {column.title}. Give {option('status')}.")
        return
    clear = roles.suggested("count")
    doubtful = [
        column for column in roles.suggested("maybe_count") if _has_numbers(column) and not _numbers_rows(column)
    ]
    if {"failed", "censored"} <= set(roles.used) or not clear + doubtful:
        return
    column = (clear + doubtful)[0]
    # "N" or "Units" with many repeats can only be a count; a weight, or a number that never repeats, need not be.
    repeats = "1" in column.levels.keys and 2 * len(column.levels.keys) <= len(column.rows) + 2
    is_plain = len(clear) == 1 or (not clear and len(doubtful) == 1 and repeats)
    if is_plain and not counted_already:
        roles.assign("count", column)
        return
    raise InputError(
        f"Does {column.title} count the units in each row? Give {option('count', column.handle)} if so, or "
        f"{option('ignore', column.handle)} if not."
    )


def _numbers_rows(column: Column) -> bool:
    cells = column.first_cells()
    return len(cells) > 2 and cells == [str(number) for number in range(1, len(cells) + 1)]
