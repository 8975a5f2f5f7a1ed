"""The reader of stress: from the options and the columns to the history of each row."""

from __future__ import annotations

import math
import re

import numpy as np

from jpalt.base.errors import InputError
from jpalt.io.cells.numerals import is_number, numbers_in
from jpalt.io.cells.table import Column, Floats, Grid, as_text, is_called, label_key
from jpalt.io.columns.roles import Roles
from jpalt.io.options import Choices, as_list, listed, option
from jpalt.io.stress.advice import spans_in_turn
from jpalt.io.stress.arms import Arms, find_arms
from jpalt.io.stress.levels import UNNAMED, Found, LevelReader
from jpalt.io.stress.steps import StepTable, given_changes
from jpalt.io.stress.units import Quantity, level_number, use_level
from jpalt.io.stress.wanted import Wanted, wanted_stresses
from jpalt.model.stress import Stress
from jpalt.model.stress.joining import together
from jpalt.model.stress.levels import levels_and_labels


class StressReader:
    """Claims the columns of stress before the others get their roles, and reads them once the times are known."""

    def __init__(self, choices: Choices, table: StepTable | None) -> None:
        self._choices = choices
        self._table = table
        self._wanted = wanted_stresses(choices)
        self._changes = given_changes(choices.change_time)

    def claimed_columns(self, grid: Grid) -> dict[str, Column]:
        """The columns of named stresses and of ramps, by role."""
        ignored = [grid.find(name, "ignore") for name in as_list(self._choices.ignore)]
        heeded = [column for column in grid.columns if column not in ignored]
        claimed: dict[str, Column] = {}
        for wanted in self._wanted:
            own = _written_by_jpalt(heeded, wanted) if wanted.name or wanted.stress is None else {}
            if wanted.ramp is not None:
                own = {"ramp": grid.find(wanted.ramp, "ramp")} if not is_number(as_text(wanted.ramp)) else {}
            if wanted.ramp_start is not None and math.isnan(level_number(as_text(wanted.ramp_start))):
                own["ramp_start"] = grid.find(wanted.ramp_start, "ramp_start")
            if wanted.name and not own and (column := self._column_of(grid, wanted)):
                own["stress"] = column
            claimed |= {wanted.role(kind): column for kind, column in own.items()}
        return claimed

    def _column_of(self, grid: Grid, wanted: Wanted) -> Column | None:
        """A named stress needs a column, unless the options or the table of steps give its history."""
        is_given = wanted.levels is not None or wanted.ramp is not None or self._is_in_table(wanted)
        if wanted.stress is not None and not (is_given and wanted.stress == wanted.name):
            return grid.find(wanted.stress, "stress")
        if is_given and not any(is_called(column.name, wanted.name) for column in grid.columns):
            return None
        try:
            return grid.find(wanted.name, "stress")
        except InputError:
            raise InputError(
                f"No one column is called {listed([wanted.name])}, which is named as a stress. Give "
                f"{wanted.option('stress')} with one of {listed((str(each.handle) for each in grid.columns), most=20)}."
            ) from None

    def _is_in_table(self, wanted: Wanted) -> bool:
        return self._table is not None and (not wanted.name or self._table.has(wanted))

    def _has_levels(self, roles: Roles) -> bool:
        """Whether the levels have values, or the test has at most use conditions and one higher stress."""
        first = self._wanted[0]
        given = (first.law, first.stress, first.stress_unit, first.levels, first.ramp, first.ramp_start, self._table)
        is_claimed = any(role.partition(" ")[0] in ("stress", "ramp") for role in roles.used)
        changes = max(len(self._changes), len(roles.suggested("change_time")))
        return is_claimed or changes > 1 or any(each is not None for each in given)

    def find_arms(self, roles: Roles) -> Arms | None:
        """The two arms, in a test that has them in place of levels."""
        return None if self._has_levels(roles) else find_arms(roles, self._choices)

    def numeric_columns(self, roles: Roles) -> list[Column]:
        """Those that may show the file's decimal mark."""
        used = [column for role, column in roles.used.items() if role.startswith(("stress", "ramp"))]
        return used + roles.suggested("change_time") + (roles.suggested("stress") if self._has_levels(roles) else [])

    def read(
        self, roles: Roles, arms: Arms | None, time: Floats, mark: str, notes: list[str]
    ) -> tuple[Stress, dict[str, Quantity]]:
        """Each row's history, and what is known of each stress whose levels have values. `notes` gains an account."""
        if not self._has_levels(roles):
            return Stress.raised_at(self._change_times(roles, arms, time, mark)), {}
        self._refuse_clashes(roles)
        if "arm" in roles.used and "stress" not in roles.used and not self._wanted[0].name:
            roles.used["stress"] = roles.used.pop("arm")
        change_columns = roles.suggested("change_time")
        own_changes = _own_changes(roles, change_columns, mark)
        histories = {}
        quantities = {}
        for wanted in self._wanted:
            stress, quantity = self._one_stress(
                LevelReader(wanted, roles, time, mark, notes), change_columns, own_changes
            )
            if wanted.use is not None:
                quantity = quantity._replace(use=_use(wanted, stress, quantity, roles))
            notes.extend(_describe(wanted, quantity))
            histories[wanted.name] = stress
            quantities[wanted.name] = quantity
        if len(self._changes) and not any(stress.changes for stress in histories.values()):
            raise InputError(f"No stress steps at {option('change_time')}. Give its steps with {option('levels')}.")
        return histories[""] if "" in histories else together(histories), quantities

    def _one_stress(self, reader: LevelReader, change_columns: list[Column], own_changes: tuple[Floats, ...]) -> Found:
        wanted = reader.wanted
        if wanted.ramp is not None or wanted.role("ramp") in reader.roles.used:
            return reader.from_ramp()
        if self._table and self._is_in_table(wanted):
            return reader.from_table(self._table)
        if wanted.levels is not None:
            return reader.from_options(self._changes)
        if change_columns:
            return reader.from_own_steps(change_columns, own_changes)
        # Once the options have said which stresses step, the others are constant.
        is_settled = any(each.levels is not None for each in self._wanted)
        return reader.from_column(np.empty(0) if is_settled else self._changes)

    def _refuse_clashes(self, roles: Roles) -> None:
        has_levels = any(each.levels is not None for each in self._wanted)
        if self._choices.accelerated is not None or ("arm" in roles.used and self._wanted[0].name):
            name = "arm" if self._choices.accelerated is None else "accelerated"
            raise InputError(
                f"{option(name)} is for two arms without a law. Leave it out; {option('only')} keeps some levels."
            )
        if (self._table or len(self._changes) or has_levels) and (columns := roles.suggested("change_time")):
            raise InputError(
                f"Both an option and {columns[0].title} give change times. Leave out the option, or give "
                f"{option('ignore', columns[0].handle)}."
            )
        if self._table and (has_levels or len(self._changes)):
            raise InputError(f"{option('steps')} gives the levels and the change times. Leave out the other options.")
        if self._table:
            self._table.require_all_used(self._wanted)
        for wanted in self._wanted:
            if wanted.ramp is None and wanted.ramp_start is not None:
                raise InputError(f"{wanted.option('ramp_start')} needs the rate too. Give {wanted.option('ramp')}.")
            if wanted.ramp is not None and (wanted.levels is not None or self._is_in_table(wanted)):
                raise InputError(f"A stress follows either {wanted.option('ramp')} or steps. Leave out one of them.")

    def _change_times(self, roles: Roles, arms: Arms | None, time: Floats, mark: str) -> Floats:
        """When each row went from use conditions to the higher stress, or one such time for all rows."""
        given = next(iter(self._changes.tolist()), None)
        changes = np.array(math.inf if given is None else given)
        if arms:
            changes = _changes_of_arms(roles, arms, given, time)
        if not roles.suggested("change_time"):
            return changes
        column = roles.suggested("change_time")[0]
        roles.assign("change_time", column)
        written = numbers_in(column, mark, "a change time (inf for a unit that stays at use)")
        column.require(written >= 0, "a change time must be zero or more")
        if arms or given is not None:
            other = f"the arm in {roles.used['arm'].title}" if arms else option("change_time", given)
            rule = f"that disagrees with {other}; leave out one, or give {option('ignore', column.handle)}"
            column.require(np.isclose(written, changes, rtol=1e-9, atol=0), rule)
        return np.array(written[0]) if (written == written[0]).all() else written


def _changes_of_arms(roles: Roles, arms: Arms, given: float | None, time: Floats) -> Floats:
    column = roles.used["arm"]
    if given is not None:
        raise InputError(
            f"{option('change_time', given)} is for a step-stress test, but {column.title} gives two arms at "
            f"constant stress. Leave out one of them; to pool the arms, give {option('ignore', column.handle)}."
        )
    if spans_in_turn(column, time):
        roles.cautions.append(
            f"The higher level of {column.title} has only later times, as in a test in steps. If the stress was "
            f"raised during the test, give {option('change_time')} in place of the arms."
        )
    return np.where(column.levels.rows_with([label_key(arms.use)]), math.inf, 0.0)


def _written_by_jpalt(columns: list[Column], wanted: Wanted) -> dict[str, Column]:
    """The columns of a ramp, or of a history for each row, under the headers that `Data.to_frame` gives them."""
    stem = re.escape(wanted.name or UNNAMED)
    pattern = re.compile(rf"(?:{UNNAMED}_)?{stem}(?P<rate>_rate)?(?:_(?P<step>\d+))?(?: \(K\))?")
    matches = {column: found for column in columns if (found := pattern.fullmatch(column.name))}
    has_rates = any(found["rate"] for found in matches.values())
    has_changes = any(column.name == "change_time_1" for column in columns)
    own = {}
    for column, found in matches.items():
        if found["step"] and has_changes:
            own[f"{'ramp' if found['rate'] else 'stress'} {found['step']}"] = column
        elif has_rates and not found["step"] and wanted.law is not None:
            own["ramp" if found["rate"] else "ramp_start"] = column
    return own


def _own_changes(roles: Roles, columns: list[Column], mark: str) -> tuple[Floats, ...]:
    changes: list[Floats] = []
    for number, column in enumerate(columns, 1):
        times = numbers_in(column, mark, "a change time (inf for a step that never begins)")
        # Two equal times make a jump between ramps.
        has_ramps = any(role.startswith("ramp") for role in roles.used)
        rises = times >= 0 if not changes else (times >= changes[-1] if has_ramps else times > changes[-1])
        column.require(rises | (times == math.inf), "change times must rise, from zero or more")
        roles.assign(f"change_time {number}", column)
        changes.append(times)
    return tuple(changes)


def _use(wanted: Wanted, stress: Stress, quantity: Quantity, roles: Roles) -> float | str:
    """The level or the category of use conditions."""
    if not stress.labels:
        return use_level(wanted, quantity, stress.distinct_levels(), roles.cautions)
    for label in stress.labels:
        if label_key(label) == label_key(wanted.use):
            return label
    levels, labels = levels_and_labels(wanted.use, "use")
    if not labels and levels in stress.distinct_levels():
        return float(levels)
    raise InputError(f"{wanted.option('use', wanted.use)} is none of the categories: {listed(stress.labels)}.")


def _describe(wanted: Wanted, quantity: Quantity) -> list[str]:
    scale = quantity.scale
    of = f" of {wanted.name}" if wanted.name else ""
    lines = []
    if scale.kelvin and scale.unit != "K":
        lines.append(f"Converted the levels{of} from degrees {scale.unit} to kelvin.")
    if scale.is_difference:
        lines.append(f"The levels{of} are swings of temperature.")
    if quantity.use is not None:
        level = quantity.use if isinstance(quantity.use, str) else f"{quantity.use:g} {scale.held_unit or ''}".rstrip()
        lines.append(f"Use conditions are at {f'{wanted.name} = ' if wanted.name else ''}{level}.")
    return lines
