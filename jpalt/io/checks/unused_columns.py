"""The columns that have no role. None is passed over in silence if it could change the fit.

Where its header or its cells point that way, the reader asks. Where they merely allow it, the reader warns.
"""

from __future__ import annotations

from typing import NoReturn

import numpy as np

from jpalt.io.cells.headers import ENTRY_WORDS, is_number_of, names_units, time_unit, tokens
from jpalt.io.cells.numerals import first_numbers
from jpalt.io.cells.table import Column, Floats
from jpalt.io.columns.outcomes import Outcomes
from jpalt.io.columns.roles import (
    LATE_ENTRY,
    Roles,
    are_whole,
    could_be_times,
    holds_counts,
    names_of,
    numbers_rows,
    other_than_entry,
    precedes,
)
from jpalt.io.columns.status import MISSING, is_flag
from jpalt.io.options import Choices, Question, listed, option, options
from jpalt.io.stress.advice import ask_about_levels, in_rising_order, looks_like_levels, untimed
from jpalt.io.stress.grouping import condition_codes
from jpalt.model.stress import Stress

_MOST_LABELS = 12
# Fewer rows than this stay on one side of the times by chance too often to be worth a warning.
_LEAST_ORDERED_ROWS = 4


def check_spare_columns(roles: Roles, choices: Choices, outcomes: Outcomes, stress: Stress) -> None:
    _check_removals(roles, choices)
    unexplained = {}
    for column, role in roles.spare.items():
        if not outcomes.censored.any() and not {"status", "failed"} & set(roles.used):
            _check_survivors(roles, column, outcomes.time)
        if role in ("failed", "censored", "removed", "status"):
            _check_outcome_counts(roles, column)
        could_count = role is None and _could_count(roles, column)
        if role in (None, "time") and not could_count and could_be_times(column):
            _check_times(roles, column, outcomes)
        if role in ("stress", "arm") or (
            role in (None, "time") and looks_like_levels(column) and not names_units(column.name)
        ):
            if could_count and holds_counts(column) and _is_one_for_failures(column, outcomes):
                _ask(column, f"Does {column.title} count the units in each row? {_count_or_ignore(column)}")
            if _varies(column, outcomes.time, stress):
                unexplained[column] = could_count
        elif could_count:
            roles.cautions.append(
                f"Each row is taken as one unit. If {column.title} counts the units, give "
                f"{option('count', column.handle)}; if not, {option('ignore', column.handle)}."
            )
    # Covariates come in numbers, and one question does for all those whose headers say nothing.
    plain = [column for column, counts in unexplained.items() if roles.spare[column] is None and not counts]
    for column, counts in unexplained.items():
        if column not in plain or len(plain) == 1:
            text = ask_about_levels(roles, column, outcomes.time, stress, counts)
            raise Question(text, {"ignore": [column.handle]}, untimed(roles, column, outcomes.time))
    if plain:
        raise Question(
            f"Each of {names_of(plain)} has a few repeated values, as levels of stress have. Give {option('ignore')} "
            f"for each that is no stress, or name the columns to read and add {option('named_only', True)}.",
            {"ignore": [column.handle for column in plain]},
        )


def _ask(column: Column, text: str) -> NoReturn:
    raise Question(text, {"ignore": [column.handle]})


def _count_or_ignore(column: Column) -> str:
    return f"Give {option('count', column.handle)} if so, or {option('ignore', column.handle)} if not."


def _is_one_for_failures(column: Column, outcomes: Outcomes) -> bool:
    """Counts are mostly 1 beside failures and large beside survivors, which would pass for a step up in stress."""
    is_one = column.levels.rows_with(["1"])
    fails = outcomes.failed > 0
    return bool(not fails.all() and is_one[fails].mean() > 0.5 > is_one[~fails].mean())


def _could_count(roles: Roles, column: Column) -> bool:
    if {"count", "failed", "removed"} & set(roles.used) or numbers_rows(column) or names_units(column.name):
        return False
    return holds_counts(column) or (is_number_of(column.name) and are_whole(column, least=0))


def _check_removals(roles: Roles, choices: Choices) -> None:
    column = roles.used.get("removed")
    if column and choices.removed is None and "failed" not in roles.used and set(column.levels.keys) == {"0", "1"}:
        roles.cautions.append(
            f"Every row is taken as a failure, with {column.title} counting further units withdrawn at it. If 1 marks "
            f"a row's own unit as a survivor, give {options(status=column.handle, censored_value='1')}; if the "
            f"reading is right, {option('removed', column.handle)}."
        )


def _check_outcome_counts(roles: Roles, column: Column) -> None:
    """A second column of outcomes may repeat the status, but numbers above 1 there may be units."""
    keys = column.levels.keys
    if "status" not in roles.used or not all(key.isdigit() for key in keys) or all(map(is_flag, keys)):
        return
    status = roles.used["status"]
    ignore = option("ignore", column.handle)
    if roles.spare[column] in ("censored", "removed"):
        counts = options(failed=status.handle, censored=column.handle)
        text = f"If it counts survivors beside the failures in {status.title}, give {counts} and no status"
    elif "count" in roles.used or (roles.spare[column] == "status" and not holds_counts(column)):
        return
    else:
        text = f"If it counts the units in each row, give {option('count', column.handle)}"
    _ask(column, f"What is {column.title}? {text}; if not, {ignore}.")


def _check_survivors(roles: Roles, column: Column, time: Floats) -> None:
    """Every row is about to be a failure. Survivors show as gaps in a column, or as a mark at the end of the test."""
    if column.blank.all() or roles.spare[column] in ("stress", "arm", "sample") or len(column.texts) > 1000:
        return
    of_failures = roles.spare[column] == "cause" or any(word.startswith("fail") for word in tokens(column.name))
    if not of_failures and (len(column.texts) == 1 or could_be_times(column)):
        return
    labels, keys, codes = column.levels
    gaps = [code for code, key in enumerate(keys) if key in MISSING or (of_failures and key == "0")]
    last = time == time.max()
    at_end = [int(codes[last][0])] if 1 < last.sum() < last.size and ((codes == codes[last][0]) == last).all() else []
    is_mark = len(keys) == 2 and bool(gaps) and max(map(len, keys)) <= 2
    if len(keys) < 2 or not (gaps or at_end):
        return
    values = [labels[code] or "blank" for code in at_end or (range(2) if is_mark else gaps)]
    answers = " or ".join(options(status=column.handle, censored_value=value) for value in values)
    text = (
        f"Does {column.title} mark survivors? It holds {listed(labels)}. Give {answers} if those rows survived, or "
        f"{option('ignore', column.handle)} if every row is a failure."
    )
    if of_failures or at_end or is_mark:
        _ask(column, text)
    elif roles.spare[column] is None and len(keys) <= _MOST_LABELS:
        roles.cautions.append(f"Every row is taken as a failure. {text}")


def _check_times(roles: Roles, column: Column, outcomes: Outcomes) -> None:
    """A column that always lies on one side of the times may be an entry time, or the other end of an interval."""
    values = first_numbers(column)
    clock = roles.clock
    time = outcomes.time[: len(values)]
    headed = roles.spare[column] == "time"
    if len({time_unit(column.name), time_unit(clock.name)} - {None}) > 1:
        return
    words = set(tokens(column.name))
    bounded = bool({"lower", "upper"} & set(roles.used))
    if bounded:  # A survivor's interval has no end.
        time = np.where(outcomes.failed[: len(values)] > 0, time, np.nan)
    # Columns of one name, such as time1 and time2, are the ends of something.
    alike = bounded or (bool(words) and words <= {*tokens(clock.name), "t"})
    ignore = option("ignore", column.handle)
    if precedes(values, time, overlapping=not headed):
        remedy = f"if it says something else, give {ignore}" if bounded else other_than_entry(column)
        text = f"The values of {column.title} never exceed the times, as if they were entry times. But {LATE_ENTRY}; "
        text = f"{text}{remedy}."
        certain = alike or bool(words & ENTRY_WORDS)
    elif precedes(time, values):
        bounds = option("upper", column.handle) if bounded else options(lower=clock.handle, upper=column.handle)
        text = f"The times never exceed {column.title}. If it ends the interval in which each failure came, give "
        text += f"{bounds} and no time; if not, {ignore}."
        certain = alike or (not outcomes.censored.any() and not np.isfinite(values).all())
    else:
        return
    if certain:
        raise Question(text, {"ignore": [column.handle]}, untimed="")
    if len(values) >= _LEAST_ORDERED_ROWS:
        roles.cautions.append(text)


def _varies(column: Column, time: Floats, stress: Stress) -> bool:
    """Whether the column differs between rows that are under the same stress."""
    if len(column.levels.keys) == 1:
        return False
    level = condition_codes(stress, time)
    codes = column.levels.codes
    order = np.lexsort((codes, level))
    return bool(((np.diff(level[order]) == 0) & (np.diff(codes[order]) != 0)).any())


def pooling_notes(roles: Roles, stress: Stress) -> list[str]:
    """For the account: the groups and the causes that were pooled."""
    notes = []
    for column in roles.suggested(None, "cause")[:_MOST_LABELS]:
        labels = list(dict.fromkeys(column.first_cells()))
        if roles.spare[column] == "cause" and "cause" not in roles.used and 1 < len(labels) <= _MOST_LABELS:
            notes.append(f"Pooled the causes in {column.title}. To fit each, give {option('cause', column.handle)}.")
        elif not stress.is_stressed and len(labels) == 2 < len(column.rows) // 2 and len(column.levels.keys) == 2:
            uses = (in_rising_order(labels) or [])[:1] or labels
            arms = " or ".join(options(arm=column.handle, use=label) for label in uses)
            notes.append(f"Pooled {listed(labels)} of {column.title}. To take them as arms, give {arms}.")
    return notes
