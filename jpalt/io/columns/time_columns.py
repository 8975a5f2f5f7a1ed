"""Which columns hold the times, or the bounds on them."""

from __future__ import annotations

from itertools import permutations

import numpy as np

from jpalt.base.errors import InputError
from jpalt.io.cells.headers import (
    ENTRY_WORDS,
    hints_at_time,
    is_plain_time,
    is_weak_time,
    role_of,
    tokens,
)
from jpalt.io.cells.numerals import first_numbers, is_date
from jpalt.io.cells.table import Column, Floats, Grid
from jpalt.io.columns.roles import (
    LATE_ENTRY,
    MOST_CANDIDATES,
    Roles,
    could_be_times,
    has_numbers,
    names_of,
    numbers_rows,
    precedes,
)
from jpalt.io.options import Choices, Question, option, options

# The words that tell the two ends of an interval apart, in headers that are otherwise the same.
_ENDS = {"lower": "upper", "left": "right", "from": "to", "start": "end", "begin": "end", "von": "bis"}
# These also name when a unit joined the test and when it left.
_ENDS_OF_A_STAY = ("start", "begin")


def find_bounds(roles: Roles) -> None:
    """Suggest two spare columns as the bounds, if their headers and their cells both make them a pair."""
    if {"time", "lower", "upper"} & set(roles.used):
        return
    by_words = {tuple(tokens(column.name)): column for column in roles.spare}
    for words, lower in by_words.items():
        end = next((word for word in words if word in _ENDS), None)
        upper = by_words.get(tuple(_ENDS[word] if word == end else word for word in words)) if end else None
        if upper is None or (first_numbers(lower) > first_numbers(upper)).any():
            continue
        others = [column for column in roles.suggested("time") if column not in (lower, upper)]
        if not others and (end not in _ENDS_OF_A_STAY or _are_inspections(roles, lower, upper)):
            roles.spare.update({lower: "lower", upper: "upper"})
            return


def _are_inspections(roles: Roles, start: Column, end: Column) -> bool:
    """In Minitab's layout an open end marks a survivor, and intervals follow on. Late entry would need a status."""
    has_status = {"status", "failed", "censored"} & {*roles.used, *roles.spare.values()}
    if has_status or not has_numbers(start):
        return False
    starts = first_numbers(start)
    ends = first_numbers(end)
    is_open = ~np.isfinite(ends) & np.isfinite(starts)
    follow_on = len(starts) > 2 and (starts[1:] == ends[:-1]).all()
    return bool(follow_on or is_open.any() or (np.isnan(starts) & np.isfinite(ends)).any())


def assign_times(roles: Roles, grid: Grid, choices: Choices) -> None:
    """A time, a lower and an upper bound, or a time beside one bound."""
    used = roles.used
    if {"time", "lower", "upper"} <= set(used):
        raise InputError(f"{option('time')} does not go with both {option('lower')} and {option('upper')}.")
    for role in ("lower", "upper"):
        # "To" names a bound only beside "From". One of a pair may be empty throughout.
        found = roles.suggested(role)
        if role == "upper" and "lower" in used and "from" in tokens(used["lower"].name):
            partner = ["to" if word == "from" else word for word in tokens(used["lower"].name)]
            found += [column for column in roles.spare if tokens(column.name) == partner and column not in found]
        is_pair = "lower" in used if role == "upper" else any(map(has_numbers, roles.suggested("upper")))
        found = [column for column in found if is_pair or has_numbers(column)]
        if role not in used and found:
            if len(found) > 1 or len({"time", "lower", "upper"} & set(used)) == 2:
                raise _is_it_a_bound(found[0], role)
            roles.assign(role, found[0])
    bounds = [role for role in ("lower", "upper") if role in used]
    unasked = [role for role in bounds if role not in choices.named]
    if len(bounds) == 2:
        # Beside a column of times, "lower" and "upper" may as well be the limits of something else.
        if len(unasked) == 2 and (times := list(filter(has_numbers, roles.suggested("time")))):
            pair = [used["lower"].handle, used["upper"].handle]
            raise Question(
                f"Did the failures come between {names_of([used['lower'], used['upper']])}? Give "
                f"{options(lower=pair[0], upper=pair[1])} if so. If {times[0].title} has their exact times, give "
                f"{option('ignore')} for each bound.",
                {"lower": pair[0], "upper": pair[1]},
            )
        return
    if "time" not in used:
        if choices.named_only:
            raise InputError(f"{option('named_only', True)} needs {option('time')}, or both bounds, to be named.")
        roles.assign("time", _time_column(roles, grid))
    for role in unasked:
        if not {"since", "inspected", "inspection"} & set(tokens(used[role].name)):
            raise _is_it_a_bound(used[role], role, could_count=bool(roles.suggested("failed")))


def _is_it_a_bound(column: Column, role: str, could_count: bool = False) -> Question:
    # "Left" may as well be the units that are left.
    counts = f"{option('surviving', column.handle)} if it counts the units still working, " if could_count else ""
    return Question(
        f"Is {column.title} the {role} end of an interval in which each failure came? Give "
        f"{option(role, column.handle)} if so, {counts}or {option('ignore', column.handle)} if not.",
        {"ignore": [column.handle]},
    )


def _time_column(roles: Roles, grid: Grid) -> Column:
    headed = list(roles.spare) if len(grid.columns) == 1 else roles.suggested("time")
    headed = list(filter(has_numbers, headed)) or headed
    values = {column: first_numbers(column) for column in headed if len(headed) > 1}
    # An entry time is no candidate. It is refused once the times are known.
    entries = [a for a, b in permutations(headed[:MOST_CANDIDATES], 2) if _is_entry(a, values[a], values[b])]
    found = [column for column in headed if column not in entries] or headed
    dates = [column for column in roles.spare if any(map(is_date, column.first_cells(20)))]
    unnamed = [column for column in roles.suggested(None) if has_numbers(column)]
    # A frame's index, when saved, has no header.
    unnamed = [column for column in unnamed if column.name or not numbers_rows(column)] or unnamed
    if not found and len(unnamed) == 1 and not dates:
        found = unnamed
    if found:
        found = list(dict.fromkeys([*found, *_rivals(found, unnamed, roles)]))
    if len(found) == 1:
        return found[0]
    if found or (unnamed and not dates and any(column.name for column in grid.columns)):
        raise _which_time(found or unnamed)
    if dates:
        raise InputError(
            f"No column is headed as a time, and dates ({names_of(dates)}) are not supported in place of durations. "
            f"Add a column with each unit's time on test as a number, or name one with {option('time')}."
        )
    if not any(column.name for column in grid.columns):
        raise InputError(
            f"There are {len(grid.columns)} columns and no header. Add one, or give positions, as in "
            f"{options(time=1, status=2)}. If each line is one number, give {option('delimiter', 'none')}."
        )
    raise InputError(f"Which column holds the times? Give {option('time')} with one of {names_of(grid.columns)}.")


def _rivals(found: list[Column], unnamed: list[Column], roles: Roles) -> list[Column]:
    """The other columns that could as well hold the times. The plainer the header, the fewer they are."""
    column = found[0]
    sure = [each for each in found if not is_weak_time(each.name) and (len(found) == 1 or is_plain_time(each.name))]
    if column in unnamed or not sure:
        # "R" counts removals, unless it is the right end of an interval.
        ends = [each for each in roles.suggested("removed") if precedes(first_numbers(column), first_numbers(each))]
        return list(filter(could_be_times, [*unnamed, *ends]))
    if len(found) == 1 and is_plain_time(column.name):
        return []
    values = first_numbers(column)

    def is_rival(other: Column) -> bool:
        if hints_at_time(other.name) or tokens(column.name) != ["t"]:
            return hints_at_time(other.name)
        # "T" may also be a temperature, an entry time or a bound.
        theirs = first_numbers(other)
        return 2 * len(np.unique(values)) <= len(values) or precedes(values, theirs) or precedes(theirs, values)

    return list(filter(is_rival, filter(could_be_times, unnamed)))


def _is_entry(column: Column, values: Floats, times: Floats) -> bool:
    return bool(ENTRY_WORDS & set(tokens(column.name))) and precedes(values, times, overlapping=False)


def _which_time(found: list[Column]) -> Question:
    def doubt(column: Column) -> tuple[bool, int]:
        is_likely = role_of(column.name) == "time" or hints_at_time(column.name)
        return not is_likely or is_weak_time(column.name), column.position

    found = sorted(found, key=doubt)[:MOST_CANDIDATES]
    values = {column: first_numbers(column) for column in found}
    whole = [column for column in found if np.isfinite(values[column]).all()] or found
    text = f"Which column holds the times: {names_of(found)}? Give "
    text += " or ".join(option("time", column.handle) for column in whole) + "."
    ordered = [(a, b) for a, b in permutations(found, 2) if precedes(values[a], values[b])]
    if pairs := [(a, b) for a, b in ordered if not any((a, c) in ordered and (c, b) in ordered for c in found)][:6]:
        answers = " or ".join(options(lower=a.handle, upper=b.handle) for a, b in pairs)
        text += f" If each failure came between two of them, give {answers}. If one says when units joined the test, "
        text += f"{LATE_ENTRY}."
    return Question(text, {"time": whole[0].handle})
