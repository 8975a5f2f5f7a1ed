"""Which column plays which part."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from jpalt.base.errors import InputError
from jpalt.io.cells.headers import (
    CENSORED_HEADERS,
    TIME_UNITS,
    is_plain_count,
    role_of,
    tokens,
)
from jpalt.io.cells.numerals import UNCALCULATED, first_numbers
from jpalt.io.cells.table import Column, Grid, label_key
from jpalt.io.columns.roles import (
    LATE_ENTRY,
    MOST_CANDIDATES,
    Roles,
    are_whole,
    has_numbers,
    holds_counts,
    names_of,
    numbers_rows,
    other_than_entry,
)
from jpalt.io.columns.status import is_flag, is_status_word, tells_of_survival
from jpalt.io.columns.time_columns import assign_times, find_bounds
from jpalt.io.options import TOTALS, Choices, Question, as_list, listed, option, options

_OUTCOMES = ("status", "failed", "censored", "removed")


def assign_roles(grid: Grid, choices: Choices, of_stress: Mapping[str, Column]) -> Roles:
    """Take the user's word first. A column gets any other role only if no second column could well have it.

    `of_stress` holds the columns that the options for named stresses and ramps have claimed, by role.
    """
    ignored = [grid.find(name, "ignore") for name in as_list(choices.ignore)]
    roles = Roles({}, {column: role_of(column.name) for column in grid.columns if column not in ignored}, [])
    for role, wanted in choices.named.items():
        column = grid.find(wanted, role)
        if column not in roles.spare and not (role == "cause" and column is roles.used.get("status")):
            raise InputError(f"{option(role, wanted)} names {column.title}, which another option names too.")
        roles.assign(role, column)
    for role, column in of_stress.items():
        if column not in roles.spare:
            raise InputError(f"The {column.title} is given as a stress or a ramp, but another option names it too.")
        roles.assign(role, column)
    if choices.named_only:
        roles.spare.clear()
    if grid.delimiter is None and not grid.from_frame:
        _refuse_uncalculated(roles)
    find_bounds(roles)
    _refuse_unsupported(roles)
    assign_times(roles, grid, choices)
    _assign_outcome(roles, choices)
    _assign_count(roles)
    return roles


def _refuse_uncalculated(roles: Roles) -> None:
    for column in (*roles.used.values(), *roles.spare):
        saved = np.array([not text.startswith("=") for text in column.texts])[column.codes]
        if roles.spare.get(column, "used") not in (None, "label", "date", "numbering"):
            column.require(saved, UNCALCULATED)
        elif not saved.all():
            roles.cautions.append(f"The reader could not judge {column.title}: {UNCALCULATED}.")


def _refuse_unsupported(roles: Roles) -> None:
    for column in filter(has_numbers, roles.suggested("entry")):
        rule = f"{LATE_ENTRY}; {other_than_entry(column)}"
        column.require(column.levels.rows_with(["0", ""]), rule, {"ignore": [column.handle]})
    _refuse_survivors_apart(roles)
    if not {"status", "failed"} & {*roles.used, *roles.spare.values()}:
        for column in roles.suggested("share"):
            raise InputError(
                f"The {column.title} seems to hold the share of units that failed, but a fit needs their number. "
                f"Add a column headed 'Failed', or give {option('ignore', column.handle)} if every row is a failure."
            )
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
        if CENSORED_HEADERS & set(tokens(column.name)) and has_numbers(column):
            raise InputError(
                f"The survivors' times seem to stand apart, in {column.title}, which is not supported. Put all times "
                f"in one column with a status beside it, or give {option('ignore', column.handle)}."
            )


def _assign_outcome(roles: Roles, choices: Choices) -> None:
    if "status" in roles.used:
        if clash := [role for role in _OUTCOMES[1:] if role in roles.used]:
            raise InputError(f"{option('status')} and {option(clash[0])} are different layouts. Give only one.")
        return
    found = {role: [roles.used[role]] if role in roles.used else roles.suggested(role) for role in _OUTCOMES}
    is_readout = choices.cumulative or any(getattr(choices, kind) is not None for kind in TOTALS)
    if is_readout:
        found["failed"] = found["failed"] or (roles.suggested("cumulative") if choices.cumulative else [])
        if len(found["failed"]) == 1:
            roles.assign("failed", found["failed"][0])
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
        coded = [each for each in every if len(each.levels.keys) <= 3 or not has_numbers(each)] or every
        answers = " or ".join(option("status", column.handle) for column in coded[:MOST_CANDIDATES])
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
    candidates: list[Column] = []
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
    first = candidates[0]
    names = names_of(candidates)
    ignore: object
    if len(candidates) == 1:
        asked = f"Does {first.title} tell failures from survivors? It holds {listed(first.levels.labels)}."
        ignore = first.handle
    else:
        asked = f"Does one of {names} tell failures from survivors?"
        ignore = ...
    answers = [options(status=each.handle, failure_value=...) for each in candidates[:MOST_CANDIDATES]]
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
            raise InputError(
                f"{option('count')} clashes with the counts in {column.title}. Give {option('status')} if that is a "
                f"status, or leave out {option('count')} to be asked what the column counts."
            )
        return
    clear = roles.suggested("count")
    doubtful = [each for each in roles.suggested("maybe_count") if has_numbers(each) and not numbers_rows(each)]
    # Beside counts of failures, a count is that of all units. The check of totals asks which.
    if "failed" in roles.used or not clear + doubtful:
        return
    column, *others = clear or doubtful
    borne_out = bool(clear) or _bears_out_count(column)
    if others or counted_already or not borne_out:
        could_hold_failures = not {"status", "cause", "upper"} & set(roles.used)
        named = [each for each in roles.suggested(None, "cumulative") if could_hold_failures and are_whole(each, 0)]
        failures = "".join(
            f" But if {each.title} counts the failures among them, give only {option('failed', each.handle)}."
            for each in named[:3]
        )
        raise Question(
            f"Does {column.title} count the units in each row? Give {option('count', column.handle)} if so, or "
            f"{option('ignore', column.handle)} if not.{failures}",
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
    keys = column.levels.keys
    words = set(tokens(column.name))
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
