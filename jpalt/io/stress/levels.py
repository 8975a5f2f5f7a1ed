"""The history of one stress whose levels have values, from each of the places that may hold it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from jpalt.base.errors import InputError
from jpalt.io.cells.headers import is_ramp, split_rate_unit, time_unit, tokens
from jpalt.io.cells.numerals import first_numbers, numbers_in, parse
from jpalt.io.cells.table import Column, Floats, as_text
from jpalt.io.columns.roles import Roles, names_of
from jpalt.io.options import Question, as_list, listed, option
from jpalt.io.stress.advice import (
    ask_for_ramp,
    ask_for_steps,
    could_be_rates,
    looks_like_levels,
    spans_in_turn,
    untimed,
)
from jpalt.io.stress.steps import StepTable, check_step_count
from jpalt.io.stress.units import Quantity, Scale, level_number, scale_for, split_level, written_levels
from jpalt.io.stress.wanted import Wanted
from jpalt.model.limits import MOST_PARAMETERS
from jpalt.model.stress import Stress, side_by_side
from jpalt.model.stress.levels import levels_and_labels

# The header of a column of levels, or of rates, in the files that jpalt writes, is the stress's name or this.
UNNAMED = "stress"
# A column says which level a ramp had reached if it is this close to it. Such levels are rounded.
_REACHED_WITHIN = 0.02
_SECONDS = {"s": 1, "sec": 1, "second": 1, "min": 60, "minute": 60, "h": 3600, "hr": 3600, "hour": 3600}
_SECONDS |= {"d": 86400, "day": 86400}
_MOST_OFFERED = 20

Found = tuple[Stress, Quantity]


@dataclass(frozen=True)
class LevelReader:
    """Reads one stress. Each `from_` method gives its history in the law's unit, and what else is known of it."""

    wanted: Wanted
    roles: Roles
    time: Floats
    mark: str
    notes: list[str]

    def _used(self, kind: str) -> Column | None:
        return self.roles.used.get(self.wanted.role(kind))

    def from_column(self, changes: Floats) -> Found:
        """A level for each row. It is constant, or with `changes` it is that of the step in which the row ends."""
        is_named = self._used("stress") is not None
        column = self._used("stress") or self._find_column()
        stress, scale = self._levels_in(column)
        quantity = Quantity(column.name, scale)
        if len(changes) and not stress.labels:
            in_steps = _steps_of_rows(column, stress.levels[0], changes, self.time, must_step=not self.wanted.name)
            return in_steps or stress, quantity
        if is_ramp(column.name) and not is_named:
            raise Question(f"Is the stress a ramp? {ask_for_ramp(column)}", {"stress": column.handle})
        if "ramp" in tokens(column.name) or (not is_named and could_be_rates(column, self.time)):
            self.roles.cautions.append(f"The levels are taken as constant. {ask_for_ramp(column)}")
        elif not stress.labels and (spans := spans_in_turn(column, self.time)):
            advice = ask_for_steps(column, spans, with_law=True)
            if not is_named:
                raise Question(advice, {"stress": column.handle}, untimed(self.roles, column, self.time))
            self.roles.cautions.append(f"The levels are taken as constant. {advice}")
        return stress, quantity

    def _find_column(self) -> Column:
        found = self.roles.suggested("stress")
        found = [column for column in found if len(column.levels.keys) > 1] or found
        spare = self.roles.suggested(None, "stress", "time")
        rates = [column for column in spare if could_be_rates(column, self.time)]
        # Beside a column of levels, a rate is more often that of cycling, unless it says otherwise.
        rates = [column for column in rates if not found or is_ramp(column.name)]
        if len(found) == 1 and not rates:
            self.roles.assign("stress", found[0])
            return found[0]
        if rates:
            others = "".join(f" Or give {option('stress', each.handle)}." for each in found if each not in rates)
            raise Question(f"Is the stress a ramp? {ask_for_ramp(rates[0])}{others}", {"ramp": rates[0].handle})
        found = found or list(filter(looks_like_levels, self.roles.suggested(None, "time", "arm")))
        answers = "".join(f"{option('stress', column.handle)}, " for column in found[:_MOST_OFFERED])
        several = f" To fit several, give each its law, as in {option('law', {found[0].handle: ...})}." if found else ""
        raise Question(
            f"Which column holds the levels of stress? Give {answers or option('stress') + ', '}or for a test in "
            f"steps {option('levels')} with {option('change_time')}, or {option('steps')}."
            f"{several if len(found) > 1 else ''}",
            {"stress": found[0].handle} if found else None,
        )

    def _levels_in(self, column: Column) -> tuple[Stress, Scale]:
        if self.wanted.takes_categories and self._holds_labels(column):
            return _categories(column), Scale(None, kelvin=False)
        written, unit = written_levels(column, self.mark)
        scale = scale_for(self.wanted, [unit], column.title, column.name)
        values = scale.converted(written)
        if scale.kelvin:
            rule = f"a temperature must be above 0 K; correct it, or give {self.wanted.option('stress_unit')}"
            column.require(values > 0, rule)
        return Stress.unchecked([values]), scale

    def _holds_labels(self, column: Column) -> bool:
        """Without a law that asks for categories, one text among numbers is more likely a bad cell."""
        are_labels = [math.isnan(level_number(cell)) for cell in set(column.first_cells())]
        return any(are_labels) and (all(are_labels) or self.wanted.law is not None)

    def from_options(self, changes: Floats) -> Found:
        """The level of each step is given, and is the same for all rows."""
        given = as_list(self.wanted.levels)
        check_step_count(len(given), len(changes))
        column = self._column_beside_steps()
        units = [split_level(as_text(each))[1] for each in given]
        units.append(written_levels(column, self.mark)[1] if column else None)
        scale = scale_for(self.wanted, units, self.wanted.option("levels"), column.name if column else "")
        stress = Stress([scale.level(each, "levels", of=self.wanted) for each in given], changes)
        return stress, Quantity(self._check_column(stress, scale), scale)

    def from_table(self, table: StepTable) -> Found:
        """A table of steps, which may have a profile for each kind of row."""
        header, histories, scale = table.histories(self.wanted)
        ends = np.array([steps.end for steps in table.profiles.values()])
        stress = histories[0]
        if len(histories) > 1:
            codes = self._profile_codes(table)
            ends = ends[codes]
            stress = side_by_side(histories, [1] * len(histories)).map(lambda values: values[codes])
        self.roles.clock.require(
            ~(self.time > ends), "the last step has ended by then; extend it in the table of steps"
        )
        self._check_column(stress, scale)
        return stress, Quantity(header, scale)

    def _profile_codes(self, table: StepTable) -> Any:
        name = str(table.profile_name)
        alike = (column for column in self.roles.spare if column.name.casefold() == name.casefold())
        column = self.roles.used.get("profile") or next(alike, None)
        if column is None:
            raise InputError(
                f"The table of steps has several profiles, so the data need a column {listed([name])} that gives "
                "each row's."
            )
        column.require(column.levels.rows_with(table.profiles), "the table of steps has no such profile")
        self.roles.assign("profile", column)
        return np.array([list(table.profiles).index(key) for key in column.levels.keys])[column.levels.codes]

    def _column_beside_steps(self) -> Column | None:
        """The column that repeats the level at each row's time, if the data have one."""
        if self._used("stress") or self.wanted.name:
            return self._used("stress")
        found = self.roles.suggested("stress")
        return found[0] if len(found) == 1 and found[0].name.casefold() != "step" else None

    def _check_column(self, stress: Stress, scale: Scale) -> str | None:
        """A column that shares a level with the steps must agree with them. Any other is judged as a spare one."""
        column = self._column_beside_steps()
        if column is None:
            return None
        values = scale.converted(*written_levels(column, self.mark))
        if not self._used("stress") and not np.isin(values, stress.distinct_levels()).any():
            return None
        _require_agreement(column, values, stress, self.time)
        self.roles.assign(self.wanted.role("stress"), column)
        return column.name

    def from_own_steps(self, change_columns: list[Column], changes: tuple[Floats, ...]) -> Found:
        """Each row spells out its own history, as in the files that jpalt writes."""
        steps = range(len(changes) + 1)
        columns = [each for step in steps if (each := self._used(f"stress {step}"))]
        if self._used("stress") and self.wanted.name:
            return self.from_column(np.empty(0))
        if not columns and not self.wanted.name:
            columns = self.roles.suggested("stress")
        if len(columns) != len(steps):
            raise InputError(
                f"The change times in {names_of(change_columns)} need {len(steps)} columns of levels, one for each "
                f"step. Add them, or give {option('levels')} with {option('change_time')}."
            )
        for step, column in enumerate(columns):
            self.roles.assign(self.wanted.role(f"stress {step}"), column)
        constants, scales = zip(*map(self._levels_in, columns), strict=True)
        rates = [each for step in steps if (each := self._used(f"ramp {step}"))]
        if rates and len(rates) != len(steps):
            raise InputError(f"There are {len(steps)} steps, but only {names_of(rates)} give rates. Add the others.")
        slopes = [self._rates_in(column, scales[0]) for column in rates]
        # Joining them gathers the labels of all steps.
        categories = side_by_side(constants, [len(self.time)] * len(steps)).categories if constants[0].labels else ()
        levels = [each.levels[0] for each in constants]
        return Stress.unchecked(levels, changes, slopes=slopes, categories=categories), Quantity(None, scales[0])

    def from_ramp(self) -> Found:
        """A level that rises at a steady rate, from zero unless a start is given."""
        wanted = self.wanted
        rates = self._used("ramp")
        starts = self._used("ramp_start")
        header = starts.name if starts else ""
        if starts:
            written, unit = written_levels(starts, self.mark)
        else:
            unit = split_level(as_text(wanted.ramp_start))[1]
        unit_of_rate = split_rate_unit(rates.name)[0] if rates else None
        scale = scale_for(wanted, [unit_of_rate, unit], rates.title if rates else "the ramp", header)
        if starts:
            start = scale.converted(written, unit)
        elif wanted.ramp_start is not None:
            start = scale.level(wanted.ramp_start, "ramp_start", tested=[], of=wanted)
        elif scale.kelvin:
            raise InputError(f"At which temperature did the ramp start? Give {wanted.option('ramp_start')}.")
        else:
            start = 0.0
            self.notes.append(f"The ramp starts at 0. For another level, give {wanted.option('ramp_start')}.")
        rate = self._rates_in(rates, scale) if rates else parse(as_text(wanted.ramp), ".") * scale.size_of_unit
        stress = Stress.ramp(rate, start)
        return stress, Quantity(self._check_reached(stress, scale) or header or None, scale)

    def _rates_in(self, column: Column, scale: Scale) -> Floats:
        """In the law's unit of stress, for each unit of the file's times."""
        rates = numbers_in(column, self.mark, "a rate")
        column.require(np.isfinite(rates), "a rate must be finite")
        per = split_rate_unit(column.name)[1]
        clock = (time_unit(self.roles.clock.name) or "").lower()
        if per and clock:
            own = _SECONDS.get(clock) or _SECONDS.get(clock.removesuffix("s"))
            if own is None or clock == "ms":
                raise InputError(
                    f"The rates in {column.title} are per {per}, but the times are in {clock}. Convert one."
                )
            if own != _SECONDS[per]:
                self.notes.append(f"Converted the rates from per {per} to the unit of the times, {clock}.")
                rates = rates * own / _SECONDS[per]
        return rates * scale.size_of_unit

    def _check_reached(self, stress: Stress, scale: Scale) -> str | None:
        """The header of a column that holds the level which the ramp had reached, as a breakdown voltage does."""
        named = self._used("stress")
        for column in [named] if named else self.roles.suggested("stress", None):
            values = scale.converted(first_numbers(column, len(self.time)))
            agrees = np.isclose(values, stress.level_at(self.time), rtol=_REACHED_WITHIN)
            if named:
                column.require(agrees, "the ramp had reached another level by then; check its rate and its start")
                del self.roles.used[self.wanted.role("stress")]
            if agrees.all():
                self.roles.assign(self.wanted.role("reached"), column)
                return column.name
        return None


def _categories(column: Column) -> Stress:
    column.require(~column.blank, "every row needs a category; fill it in or delete the row")
    if len(column.levels.labels) > MOST_PARAMETERS:
        raise InputError(
            f"The {column.title} holds {len(column.levels.labels):,} different labels, too many for categories that "
            "each get a factor. Name another column, or join the rare ones."
        )
    codes, labels = levels_and_labels(column.levels.labels, column.title)
    return Stress.unchecked([codes[column.levels.codes]], categories=(("", labels),) if labels else ())


def _steps_of_rows(column: Column, values: Floats, changes: Floats, time: Floats, must_step: bool) -> Stress | None:
    """The level of each step is the one that its rows have. A row at a change may have either.

    Among several stresses, one that differs between the rows of a step is constant for each unit, and gives None.
    """
    step = np.searchsorted(changes, time)
    is_inside = ~np.isin(time, changes)
    by_step = [values[(step == number) & is_inside] for number in range(len(changes) + 1)]
    if not must_step and any(len(np.unique(each)) > 1 for each in by_step):
        return None
    for start, end, levels in zip([0, *changes], [*changes, math.inf], by_step, strict=True):
        if not len(levels):
            raise Question(
                f"What was the level from {start:g} to {end:g}? No row of {column.title} falls there. Give "
                f"{option('levels')} with one for each of the {len(changes) + 1} steps."
            )
    stress = Stress([levels[0] for levels in by_step], changes)
    _require_agreement(column, values, stress, time)
    return stress


def _require_agreement(column: Column, values: Floats, stress: Stress, time: Floats) -> None:
    at, just_after = (stress.in_force(each, stress.levels) for each in (time, np.nextafter(time, math.inf)))
    rule = f"the steps put that time at another level; correct them, or give {option('ignore', column.handle)}"
    column.require(np.isclose(values, at, rtol=1e-6) | np.isclose(values, just_after, rtol=1e-6), rule)
