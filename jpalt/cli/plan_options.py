"""The flags of a model together with its stress and causes, for the commands that have no data to take them from."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jpalt.base.errors import InputError
from jpalt.base.terminal import shell_argument
from jpalt.cli.model_options import ModelOptions, as_in_reader, numbers_from, pieces

if TYPE_CHECKING:
    from jpalt.io.stress.steps import StepTable
    from jpalt.model.base import LifeModel
    from jpalt.model.stress import Stress


@dataclass(frozen=True)
class PlanOptions(ModelOptions):
    """A model, with the stress and the causes that would otherwise come from data."""

    change_time: Annotated[list[str] | None, as_in_reader("change_time")] = None
    levels: Annotated[list[str] | None, as_in_reader("levels", "With no change time, an arm for each.")] = None
    steps: Annotated[str | None, as_in_reader("steps")] = None
    step_times: Annotated[str | None, as_in_reader("step_times")] = None
    ramp: Annotated[
        list[str] | None, typer.Option(metavar="[STRESS=]RATES", help="The rate at which the stress rises in each arm.")
    ] = None
    ramp_start: Annotated[list[str] | None, as_in_reader("ramp_start")] = None
    causes: Annotated[list[str] | None, typer.Option(metavar="NAMES", help="Competing causes: wear,shock.")] = None

    def _texts_of(self, stress: str) -> list[str]:
        given = [text for option in ("levels", "ramp_start") for text in pieces(self.by_stress(option).get(stress))]
        return [*super()._texts_of(stress), *given]

    @cached_property
    def _table(self) -> StepTable | None:
        from jpalt.io.stress.steps import read_steps
        from jpalt.io.stress.wanted import Wanted

        if self.steps is None:
            return None
        if self.change_time or (self.levels and not any(self.law_names)):
            raise InputError("--steps gives the levels and the change times. Leave out --levels and --change-time.")
        table = read_steps(self.steps, times=self.step_times)
        table.require_all_used([Wanted(stress) for stress in self.law_names or [""]])
        return table

    def change_times(self) -> list[float]:
        """Those of the flags, or of the first profile in the table of steps."""
        from jpalt.io.stress.steps import given_changes

        if self._table:
            return list(next(iter(self._table.profiles.values())).changes.tolist())
        return list(given_changes(numbers_from("change_time", self.change_time)).tolist())

    def level_values(self) -> list[float]:
        """The levels of a single stress that is no ramp: those of the flags, or of the table's first profile."""
        if self.ramp:
            raise InputError("--ramp does not go with a search over levels or change times. Give --levels.")
        if self._table and not any(self.law_names):
            return list(map(float, self._histories_of("")[0].levels))
        return [self.level(text) for text in pieces(self.levels)]

    def stresses(self) -> list[Stress]:
        """The history of each arm; none if the flags give no stress."""
        from jpalt.model.stress.joining import together

        if not any(self.law_names):
            return self._histories_of("")
        by_stress = {stress: self._histories_of(stress) for stress in self.law_names}
        arms = max(map(len, by_stress.values()))
        for stress, histories in by_stress.items():
            if arms and len(histories) not in (1, arms):
                raise InputError(
                    f"There are {arms} arms, but {len(histories)} levels of {stress}. Give each stress one level for "
                    f"each arm, or one for all, as in --levels {shell_argument(f'{stress}=...')}."
                )
        stresses = [together({name: each[arm % len(each)] for name, each in by_stress.items()}) for arm in range(arms)]
        if self.change_time and stresses and not stresses[0].changes:
            raise InputError("No stress steps at --change-time. Give one of them a level for each step in --levels.")
        return stresses

    def _histories_of(self, stress: str) -> list[Stress]:
        """One stress in each arm."""
        from jpalt.io.stress.steps import check_step_count
        from jpalt.io.stress.wanted import Wanted
        from jpalt.model.stress import Stress

        wanted = Wanted(stress, law=self.law_names.get(stress))
        texts = pieces(self.by_stress("levels").get(stress))
        is_in_table = self._table is not None and self._table.has(wanted)
        ramps = self._ramps_of(stress)
        if sum(map(bool, (texts, is_in_table, ramps))) > 1 or (ramps and self.change_time and not stress):
            raise InputError("A stress follows one of --levels, --steps and --ramp. Leave out the others.")
        if ramps:
            return ramps
        if self._table and is_in_table:
            return self._table.histories(wanted, "Put the unit in its header, as in 'temperature (C)'.")[1]
        levels: Any = [self._level_or_label(text, "levels", stress) for text in texts]
        changes = [] if self._table else self.change_times()
        if not changes or (stress and len(levels) < 2):
            return [Stress(level) for level in levels]
        if len(changes) == 1 and not levels and not self.law_names:
            return [Stress.raised_at(changes[0])]
        check_step_count(len(levels), len(changes))
        return [Stress(levels, changes)]

    def _ramps_of(self, stress: str) -> list[Stress]:
        from jpalt.io.stress.units import Scale
        from jpalt.model.stress import Stress

        rates = numbers_from("ramp", self.by_stress("ramp").get(stress))
        starts = self.by_stress("ramp_start").get(stress)
        if starts and not rates:
            raise InputError("--ramp-start needs the rate too. Give --ramp.")
        if rates and not starts and self.takes_kelvin(stress):
            raise InputError("At which temperature does the ramp start? Give --ramp-start.")
        if not rates:
            return []
        start = self.level(starts[-1], "ramp_start", stress) if starts else 0.0
        size = Scale(self._written_unit(stress), self.takes_kelvin(stress)).size_of_unit
        return [Stress.ramp(rate * size, start) for rate in rates]

    def planned(self, stressed: bool) -> LifeModel:
        """The one model that the flags name, for a test that has some stress or none."""
        from jpalt.model.stress import Stress

        causes = pieces(self.causes)
        if len(set(causes)) < len(causes):
            raise InputError(f"--causes is {','.join(causes)!r}, but it must name each cause once.")
        # A command that searches for the change times has levels without them, or the reverse.
        is_plain = not (self.steps or self.ramp or any(self.law_names))
        levels = [self._level_or_label(text, "levels", "") for text in pieces(self.levels)] if is_plain else []
        histories = list(map(Stress, levels)) if is_plain else self.stresses()
        return self._model(stressed, histories, causes, "--causes wear,shock")
