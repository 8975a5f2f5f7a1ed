"""Which column plays which part."""

from __future__ import annotations

from itertools import permutations
from typing import NamedTuple

import numpy as np

from jpalt.base.errors import InputError
from jpalt.io.choices import Choices, Question, as_list, listed, option, options
from jpalt.io.grid import Column, Floats, Grid, label_key
from jpalt.io.headers import (
    CENSORED_HEADERS,
    ENTRY_WORDS,
    TIME_UNITS,
    hints_at_time,
    is_plain_count,
    is_plain_time,
    is_weak_time,
    role_of,
    tokens,
)
from jpalt.io.numerals import UNCALCULATED, first_numbers, is_date, is_number
from jpalt.io.status import is_flag, is_status_word, tells_of_survival

LATE_ENTRY = "late entry (left truncation) is not supported"
_OUTCOMES = ("status", "failed", "censored", "removed")
_MOST_CANDIDATES = 20


class Roles(NamedTuple):
    """The columns in use, by role; the rest, with the role that their header suggests; and the warnings so far."""

    used: dict[str, Column]
    spare: dict[Column, str | None]
    cautions: list[str]

    @property
    def clock(self) -> Column:
        """The column that stands for the times in a message."""
        return self.used.get("time") or self.used.get("upper") or self.used["lower"]

    def suggested(self, *roles: str | None) -> list[Column]:
        return [column for column, role in self.spare.items() if role in roles]

    def assign(self, role: str, column: Column) -> None:
        self.used[role] = column
        self.spare.pop(column, None)


def assign_roles(grid: Grid, choices: Choices) -> Roles:
    """Take the user's word first. A column gets any other role only if no second column could well have it."""
    ignored = [grid.find(name, "ignore") for name in as_list(choices.ignore)]
    roles = Roles({}, {column: role_of(column.name) for column in grid.columns if column not in ignored}, [])
    for role, wanted in choices.named.items():
        column = grid.find(wanted, role)
        if column not in roles.spare and not (role == "cause" and column is roles.used.get("status")):
            raise InputError(f"{option(role, wanted)} names {column.title}, which another option names too.")
        roles.assign(role, column)
    if choices.named_only:
        roles.spare.clear()
    if grid.delimiter is None and not grid.from_frame:
        _refuse_uncalculated(roles)
    _refuse_unsupported(roles)
    _assign_times(roles, grid, choices)
    _assign_outcome(roles, choices)
    _assign_count(roles)
    return roles


def names_of(columns: list[Column]) -> str:
    return listed((str(column.handle) for column in columns), most=_MOST_CANDIDATES)


def _has_numbers(column: Column) -> bool:
    return any(map(is_number, column.first_cells()))


def numbers_rows(column: Column) -> bool:
    values = first_numbers(column)
    return len(values) > 2 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def could_be_times(column: Column) -> bool:
    """Whether a column holds numbers, none negative, that are neither codes nor the rows' own."""
    values = first_numbers(column)
    known = values[~np.isnan(values)]
    if 2 * len(known) < len(values) or (known < 0).any() or numbers_rows(column):
        return False
    return len(np.unique(known)) > 1 and not np.isin(known, (0, 1, 2)).all()


def precedes(earlier: Floats, later: Floats, overlapping: bool = True) -> bool:
    """Whether one column never exceeds another. If their ranges do not overlap, that is no sign of anything."""
    if (earlier > later).any() or not (earlier < later).any() or len(earlier) < 2:
        return False
    return not overlapping or bool(np.nanmax(earlier) >= np.nanmin(later))


def are_whole(column: Column, least: int) -> bool:
    values = first_numbers(column)
    return bool(((values >= least) & (values < np.inf) & (values == np.floor(values))).all())


def holds_counts(column: Column) -> bool:
    """Whether the cells look like counts of units: whole numbers from 1 up, and not a few levels, each repeated."""
    if not are_whole(column, least=1) or "1" not in column.levels.keys:
        return False
    repeats = np.bincount(column.levels.codes)
    ones, others = repeats[place := column.levels.keys.index("1")], np.delete(repeats, place)
    return len(others) > 0 and bool(repeats.min() == 1 or ones > others.max())


def _refuse_uncalculated(roles: Roles) -> None:
    for column in (*roles.used.values(), *roles.spare):
        saved = np.array([not text.startswith("=") for text in column.texts])[column.codes]
        if roles.spare.get(column, "used") not in (None, "label", "date", "numbering"):
            column.require(saved, UNCALCULATED)
        elif not saved.all():
            roles.cautions.append(f"The reader could not judge {column.title}: {UNCALCULATED}.")


def other_than_entry(column: Column) -> str:
    """What to do about a column that looks like entry times, if it is something else."""
    answer = f"if it does not say when units joined the test, give {option('ignore', column.handle)}"
    if any(word.startswith(("trunc", "ent")) for word in tokens(column.name)):
        return answer
    return f"{answer}, or {option('lower', column.handle)} if it starts the interval in which each failure came"


def _refuse_unsupported(roles: Roles) -> None:
    for column in filter(_has_numbers, roles.suggested("entry")):
        rule = f"{LATE_ENTRY}; {other_than_entry(column)}"
        column.require(column.levels.rows_with(["0", ""]), rule, {"ignore": [column.handle]})
    _refuse_survivors_apart(roles)
    for column in roles.suggested("time_unit", "numbering", "maybe_count"):
        if all(label_key(cell) in TIME_UNITS | {"h", "s", "d"} for cell in column.first_cells()):
            first = column.levels.codes[0]
            column.require(column.levels.codes == first, "all times must be in one unit; convert them")


def _refuse_survivors_apart(roles: Roles) -> None:
    """Failure times in one column and survivors' times in another: reading either alone would lose the rest."""
    if {"status", "lower", "upper"} & {*roles.used, *roles.spare.values()}:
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


def _assign_times(roles: Roles, grid: Grid, choices: Choices) -> None:
    """A time, a lower and an upper bound, or a time beside one bound."""
    used = roles.used
    if {"time", "lower", "upper"} <= set(used):
        raise InputError(f"{option('time')} does not go with both {option('lower')} and {option('upper')}.")
    for role in ("lower", "upper"):
        # "To" names a bound only beside "From". One of a pair may be empty throughout.
        found = roles.suggested(role)
        if role == "upper" and "lower" in used and "from" in tokens(used["lower"].name):
            partner = ["to" if word == "from" else word for word in tokens(used["lower"].name)]
            found += [column for column in roles.spare if tokens(column.name) == partner]
        is_pair = "lower" in used if role == "upper" else any(map(_has_numbers, roles.suggested("upper")))
        found = [column for column in found if is_pair or _has_numbers(column)]
        if role not in used and found:
            if len(found) > 1 or len({"time", "lower", "upper"} & set(used)) == 2:
                raise _is_it_a_bound(found[0], role)
            roles.assign(role, found[0])
    bounds = [role for role in ("lower", "upper") if role in used]
    unasked = [role for role in bounds if role not in choices.named]
    if len(bounds) == 2:
        # Beside a column of times, "lower" and "upper" may as well be the limits of something else.
        if len(unasked) == 2 and (times := list(filter(_has_numbers, roles.suggested("time")))):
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
            raise _is_it_a_bound(used[role], role)


def _is_it_a_bound(column: Column, role: str) -> Question:
    return Question(
        f"Is {column.title} the {role} end of an interval in which each failure came? Give "
        f"{option(role, column.handle)} if so, or {option('ignore', column.handle)} if not.",
        {"ignore": [column.handle]},
    )


def _time_column(roles: Roles, grid: Grid) -> Column:
    headed = list(roles.spare) if len(grid.columns) == 1 else roles.suggested("time")
    headed = list(filter(_has_numbers, headed)) or headed
    values = {column: first_numbers(column) for column in headed}
    # An entry time is no candidate. It is refused once the times are known.
    entries = [a for a, b in permutations(headed[:_MOST_CANDIDATES], 2) if _is_entry(a, values[a], values[b])]
    found = [column for column in headed if column not in entries] or headed
    dates = [column for column in roles.spare if any(map(is_date, column.first_cells(20)))]
    unnamed = [column for column in roles.suggested(None) if _has_numbers(column)]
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
    column, values = found[0], first_numbers(found[0])
    if column in unnamed or all(is_weak_time(each.name) for each in found):
        # "R" counts removals, unless it is the right end of an interval.
        ends = [each for each in roles.suggested("removed") if precedes(values, first_numbers(each))]
        return list(filter(could_be_times, [*unnamed, *ends]))
    if len(found) == 1 and is_plain_time(column.name):
        return []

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

    found = sorted(found, key=doubt)[:_MOST_CANDIDATES]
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
    told = [name for name in ("failure_value", "censored_value", "left_value") if getattr(choices, name) is not None]
    if len(every) == len(found) and set(found) in ({"removed"}, {"failed", "censored"}, {"failed", "removed"}):
        for role, (column,) in found.items():
            if role not in roles.used:
                roles.assign(role, column)
    elif len(every) > 1:
        # Many different numbers are counts, which are asked about in their turn.
        coded = [each for each in every if len(each.levels.keys) <= 3 or not _has_numbers(each)] or every
        answers = " or ".join(option("status", column.handle) for column in coded[:_MOST_CANDIDATES])
        raise Question(
            f"Which column tells failures from survivors: {names_of(every)}? Give {answers}; or for counts of each, "
            f"{options(failed=..., censored=...)}.",
            {"status": coded[0].handle},
        )
    elif every and every[0] in roles.spare:
        roles.assign(_role_alone(every[0], next(iter(found)), bool(told)), every[0])
    elif not every and "cause" not in roles.used:
        _find_status_by_cells(roles)
    if "censored" in roles.used and "failed" not in roles.used:
        raise InputError(f"{option('censored')} counts survivors, and needs {option('failed')} to count failures.")
    if told and not {"status", "cause"} & set(roles.used):
        raise InputError(f"{option(told[0])} needs a status column. Name it with {option('status')}.")


def _role_alone(column: Column, role: str, told: bool) -> str:
    """A "failed" or "censored" column without its partner is a status, unless it holds counts."""
    keys = column.levels.keys
    if told or role == "status" or not all(key.isdigit() for key in keys) or all(map(is_flag, keys)):
        return "status"
    mend = option("failed" if role == "failed" else "removed", column.handle)
    meaning = "the failures at each time" if role == "failed" else "the units withdrawn at each failure"
    if role == "failed" and "0" not in keys and set(keys) != {"1", "2"}:
        return role
    raise Question(
        f"Is {column.title} a count or a status? It holds {listed(column.levels.labels)}. Give {mend} if it counts "
        f"{meaning}, or {option('failure_value')} with the value that marks a failure.",
        {"failed" if role == "failed" else "removed": column.handle},
    )


def _find_status_by_cells(roles: Roles) -> None:
    """Without a status every row is a failure, so make sure that no other column says otherwise."""
    candidates = []
    for column in roles.suggested(None, "label", "cause", "stress", "maybe_count"):
        cells = column.first_cells()
        known = [cell for cell in cells if is_status_word(cell)]
        survivors = set(map(label_key, cells)) == {"s"} or any(map(tells_of_survival, column.texts))
        failures = any(label_key(cell).startswith("f") for cell in known)
        if known and len(known) == len(cells) and failures and roles.spare[column] is None and not candidates:
            roles.assign("status", column)
            return
        flags = cells and all(map(is_flag, cells)) and len(column.levels.keys) > 1 and roles.spare[column] is None
        if survivors or flags or (failures and 2 * len(known) > len(cells) and len(column.levels.keys) > 1):
            candidates.append(column)
    if not candidates:
        return
    first, names = candidates[0], names_of(candidates)
    ignore: object
    if len(candidates) == 1:
        asked, ignore = (
            f"Does {first.title} tell failures from survivors? It holds {listed(first.levels.labels)}.",
            first.handle,
        )
    else:
        asked, ignore = f"Does one of {names} tell failures from survivors?", ...
    answers = [options(status=each.handle, failure_value=...) for each in candidates[:_MOST_CANDIDATES]]
    causes = "".join(
        f", {option('cause', each.handle)} if it also gives causes"
        for each in candidates
        if roles.spare[each] == "cause"
    )
    raise Question(
        f"{asked} Give {' or '.join(answers)} if so{causes}, or {option('ignore', ignore)} if every row is a failure.",
        {"ignore": [each.handle for each in candidates]},
    )


def _assign_count(roles: Roles) -> None:
    counted_already = {"failed", "removed"} & set(roles.used)
    if "count" in roles.used:
        if counted_already:
            column = roles.used[min(counted_already)]
            raise InputError(f"{option('count')} clashes with the counts in {column.title}. Give {option('status')}.")
        return
    clear = roles.suggested("count")
    doubtful = [each for each in roles.suggested("maybe_count") if _has_numbers(each) and not numbers_rows(each)]
    if {"failed", "censored"} <= set(roles.used) or not clear + doubtful:
        return
    column, *others = clear or doubtful
    borne_out = bool(clear) or _bears_out_count(column)
    if others or counted_already or not borne_out:
        raise Question(
            f"Does {column.title} count the units in each row? Give {option('count', column.handle)} if so, or "
            f"{option('ignore', column.handle)} if not.",
            {"ignore": [column.handle]},
        )
    roles.assign("count", column)
    if not clear and column.levels.keys != ["1"] and not (is_plain_count(column.name) and "1" in column.levels.keys):
        roles.cautions.append(
            f"The reader took {column.title} for the number of units in each row. Give "
            f"{option('count', column.handle)} if it is, or {option('ignore', column.handle)} if not."
        )


def _bears_out_count(column: Column) -> bool:
    """Whether the cells support a word such as "N", "weight" or "frequency", which alone is not enough."""
    keys, words = column.levels.keys, set(tokens(column.name))
    repeats = "1" in keys and 2 * len(keys) <= len(column.rows) + 2
    if not any(word.startswith(("freq", "count", "q")) for word in words):
        is_weight = any(word.startswith("w") for word in words)
        return repeats and are_whole(column, least=0) and (not is_weight or keys == ["1"] or holds_counts(column))
    if keys == ["1"] or holds_counts(column):
        return True
    # A rig's frequencies are round, or each is repeated.
    values = first_numbers(column)
    if not (is_plain_count(column.name) and are_whole(column, least=0)):
        return False
    return bool(
        values.min() < 10 and np.gcd.reduce(values.astype(int)) == 1 and min(np.bincount(column.levels.codes)) == 1
    )
