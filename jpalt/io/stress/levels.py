"""A test whose levels of stress have values: a constant level for each row, or steps."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from jpalt.base.errors import InputError
from jpalt.io.cells.numerals import numbers_in
from jpalt.io.cells.table import Column, Floats, as_text
from jpalt.io.columns.roles import Roles, names_of
from jpalt.io.options import Choices, Question, as_list, listed, option
from jpalt.io.stress.steps import StepTable, check_step_count, given_changes
from jpalt.io.stress.two_level import ask_for_steps, looks_like_levels, spans_in_turn, untimed
from jpalt.io.stress.units import Scale, scale_for, split_level, written_levels
from jpalt.model.stress import Stress, side_by_side


class Levels(NamedTuple):
    """Each row's history in the law's unit, with the header and the unit that its levels were written under."""

    stress: Stress
    name: str | None
    scale: Scale


def has_levels(roles: Roles, choices: Choices) -> bool:
    """Whether the levels have values, or the test has at most use conditions and one higher stress."""
    given = (choices.law, choices.stress, choices.stress_unit, choices.levels, choices.steps)
    changes = max(len(given_changes(choices.change_time)), len(roles.suggested("change_time")))
    return changes > 1 or any(each is not None for each in given)


def read_levels(roles: Roles, choices: Choices, table: StepTable | None, time: Floats, mark: str) -> Levels:
    if choices.accelerated is not None:
        raise InputError(
            f"{option('accelerated')} is for two arms without a law. Leave it out; {option('only')} keeps some levels."
        )
    if "arm" in roles.used and "stress" not in roles.used:
        roles.used["stress"] = roles.used.pop("arm")
    changes = given_changes(choices.change_time)
    if (table or len(changes)) and (columns := roles.suggested("change_time")):
        raise InputError(
            f"Both an option and {columns[0].title} give change times. Leave out the option, or give "
            f"{option('ignore', columns[0].handle)}."
        )
    if table:
        if choices.levels is not None or len(changes):
            raise InputError(f"{option('steps')} gives the levels and the change times. Leave out the other options.")
        return _from_table(roles, choices, table, time, mark)
    if choices.levels is not None:
        return _from_options(roles, choices, changes, time, mark)
    if roles.suggested("change_time"):
        return _from_columns(roles, choices, mark)
    column, asked = _level_column(roles), "stress" in choices.named or "arm" in choices.named
    values, scale = _column_levels(column, choices, mark)
    if len(changes):
        return Levels(_from_rows(column, values, changes, time), column.name, scale)
    if spans := spans_in_turn(column, time):
        if not asked:
            text = ask_for_steps(column, spans, with_law=True)
            raise Question(text, {"stress": column.handle}, untimed(roles, column, time))
        roles.cautions.append(f"The levels are taken as constant. {ask_for_steps(column, spans, with_law=True)}")
    return Levels(Stress.unchecked([values]), column.name, scale)


def _level_column(roles: Roles) -> Column:
    if "stress" not in roles.used:
        found = roles.suggested("stress")
        found = [column for column in found if len(column.levels.keys) > 1] or found
        if len(found) != 1:
            found = found or list(filter(looks_like_levels, roles.suggested(None, "time", "arm")))
            answers = "".join(f"{option('stress', column.handle)}, " for column in found[:20])
            raise Question(
                f"Which column holds the levels of stress? Give {answers or option('stress') + ', '}or for a test in "
                f"steps {option('levels')} with {option('change_time')}, or {option('steps')}.",
                {"stress": found[0].handle} if found else None,
            )
        roles.assign("stress", found[0])
    return roles.used["stress"]


def _column_levels(column: Column, choices: Choices, mark: str) -> tuple[Floats, Scale]:
    written, unit = written_levels(column, mark)
    scale = scale_for(choices.law, [choices.stress_unit, unit], column.title, column.name)
    values = scale.converted(written)
    if scale.kelvin:
        column.require(values > 0, f"a temperature must be above 0 K; correct it, or give {option('stress_unit')}")
    return values, scale


def _from_rows(column: Column, values: Floats, changes: Floats, time: Floats) -> Stress:
    """The level of each step is the one that its rows have. A row at a change may have either."""
    step, inside, levels = np.searchsorted(changes, time), ~np.isin(time, changes), []
    for number, (start, end) in enumerate(zip([0, *changes], [*changes, math.inf], strict=True)):
        rows = (step == number) & inside
        if not rows.any():
            raise Question(
                f"What was the level from {start:g} to {end:g}? No row of {column.title} falls there. Give "
                f"{option('levels')} with one for each of the {len(changes) + 1} steps."
            )
        levels.append(values[rows][0])
    stress = Stress(levels, changes)
    _require_agreement(column, values, stress, time)
    return stress


def _require_agreement(column: Column, values: Floats, stress: Stress, time: Floats) -> None:
    at, just_after = (stress.in_force(each, stress.levels) for each in (time, np.nextafter(time, math.inf)))
    rule = f"the steps put that time at another level; correct them, or give {option('ignore', column.handle)}"
    column.require(np.isclose(values, at, rtol=1e-6) | np.isclose(values, just_after, rtol=1e-6), rule)


def _beside_steps(roles: Roles, mark: str) -> tuple[Column | None, Floats, str | None]:
    """The column that repeats the level at each row's time, if the data have one, with its values and unit."""
    found = [roles.used["stress"]] if "stress" in roles.used else roles.suggested("stress")
    if len(found) == 1 and ("stress" in roles.used or found[0].name.casefold() != "step"):
        return found[0], *written_levels(found[0], mark)
    return None, np.empty(0), None


def _check_column(roles: Roles, stress: Stress, scale: Scale, time: Floats, mark: str) -> str | None:
    """A column that shares a level with the steps must agree with them. Any other is judged as a spare one."""
    column, written, unit = _beside_steps(roles, mark)
    values = scale.converted(written, unit)
    if column is None or not ("stress" in roles.used or np.isin(values, stress.distinct_levels()).any()):
        return None
    _require_agreement(column, values, stress, time)
    if column in roles.spare:
        roles.assign("stress", column)
    return column.name


def _from_options(roles: Roles, choices: Choices, changes: Floats, time: Floats, mark: str) -> Levels:
    given = as_list(choices.levels)
    check_step_count(len(given), len(changes))
    column, _, unit = _beside_steps(roles, mark)
    units = [choices.stress_unit, *(split_level(as_text(each))[1] for each in given), unit]
    scale = scale_for(choices.law, units, option("levels"), column.name if column else "")
    stress = Stress([scale.level(each, "levels") for each in given], changes)
    return Levels(stress, _check_column(roles, stress, scale, time, mark), scale)


def _from_table(roles: Roles, choices: Choices, table: StepTable, time: Floats, mark: str) -> Levels:
    scale = scale_for(choices.law, [choices.stress_unit, table.unit], "the table of steps", table.stress_name)
    profiles, codes = list(table.profiles.values()), None
    if table.profile_name and len(profiles) > 1:
        found = [column for column in roles.spare if column.name.casefold() == table.profile_name.casefold()]
        if not found:
            raise InputError(
                f"The table of steps has several profiles, so the data need a column {listed([table.profile_name])} "
                f"that gives each row's."
            )
        found[0].require(found[0].levels.rows_with(table.profiles), "the table of steps has no such profile")
        roles.assign("profile", found[0])
        codes = np.array([list(table.profiles).index(key) for key in found[0].levels.keys])[found[0].levels.codes]
    ends = np.array([steps.end for steps in profiles])[0 if codes is None else codes]
    roles.clock.require(~(time > ends), "the last step has ended by then; extend it in the table of steps")
    histories = [Stress(scale.converted(steps.levels), steps.changes) for steps in profiles]
    stress = histories[0] if codes is None else side_by_side(histories, [1] * len(histories)).map(lambda x: x[codes])
    _check_column(roles, stress, scale, time, mark)
    return Levels(stress, table.stress_name, scale)


def _from_columns(roles: Roles, choices: Choices, mark: str) -> Levels:
    """Each row spells out its own history, as in the files that jpalt writes."""
    changes = roles.suggested("change_time")
    levels = [roles.used.pop("stress")] if "stress" in roles.used else roles.suggested("stress")
    if len(levels) != len(changes) + 1:
        raise InputError(
            f"The change times in {names_of(changes)} need {len(changes) + 1} columns of levels, one for each step. "
            f"Add them, or give {option('levels')} with {option('change_time')}."
        )
    values, scales = zip(*(_column_levels(column, choices, mark) for column in levels), strict=True)
    times = [numbers_in(column, mark, "a change time (inf for a step that never begins)") for column in changes]
    for column, earlier, later in zip(changes, [np.array(-math.ulp(0)), *times], times, strict=False):
        column.require((later > earlier) | (later == math.inf), "change times must rise, from zero or more")
    for number, column in enumerate([*levels, *changes]):
        roles.assign(f"{'stress' if column in levels else 'change_time'} {number}", column)
    return Levels(Stress.unchecked(values, times), None, scales[0])
