"""The flags that describe a model and its stress, for every command that takes one."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jpalt.base.errors import InputError, unknown
from jpalt.cli.groups import OptionGroup, flag

if TYPE_CHECKING:
    from collections.abc import Sequence

    from jpalt.model.base import LifeModel
    from jpalt.model.data import Data
    from jpalt.model.laws import Law
    from jpalt.model.lifetime import Lifetime
    from jpalt.model.stress import Stress

LAW_HELP = "How life follows the level of stress: arrhenius, inverse-power, log-linear or free."
CHANGE_HELP = "When the stress is raised, in a step-stress test. For several steps: 250,350."
LEVELS_HELP = "The level of each step, the first included: 2,3,4 or 60C,80C."
STEPS_HELP = "A table with each step's level, and its start, end or duration."
_FORMULA = "formula"


def pieces(texts: Sequence[str] | str | None) -> list[str]:
    """The values of a flag that may be repeated, or joined with commas."""
    return [piece.strip() for text in ([texts] if isinstance(texts, str) else texts or []) for piece in text.split(",")]


def numbers_from(name: str, texts: Sequence[str] | str | None) -> list[float]:
    try:
        return [float(piece) for piece in pieces(texts)]
    except ValueError:
        given = ",".join(pieces(texts))
        raise InputError(f"{flag(name)} is {given!r}, but it must be numbers, written like 250,1500.5.") from None


@dataclass(frozen=True)
class ModelOptions(OptionGroup):
    """The family, the effect and the law; under competing causes, those of each cause."""

    lifetime: Annotated[
        list[str] | None,
        typer.Option(
            metavar="[CAUSE=]NAME",
            help="weibull (the default), exponential, lognormal, loglogistic, gamma, gied, gompertz, burrxii, "
            "scaledburrxii, generalised-exponential, exponentiated-weibull, inverse-weibull, lomax, lindley, chen, "
            "kumaraswamy, nadarajah-haghighi or generalised-rayleigh. Repeat it for each cause, or to compare.",
        ),
    ] = None
    cdf: Annotated[str | None, typer.Option(metavar="FORMULA", help="Your own family: '1 - exp(-rate * t)'.")] = None
    survival: Annotated[str | None, typer.Option(metavar="FORMULA", help="The same, by its survival function.")] = None
    cumulative_hazard: Annotated[str | None, typer.Option(metavar="FORMULA", help="The same, by its H(t).")] = None
    support: Annotated[str | None, typer.Option(metavar="LOW,HIGH", help="The times on which the formula holds.")] = (
        None
    )
    real: Annotated[str | None, typer.Option(metavar="NAMES", help="Its parameters that may be negative.")] = None
    parameters: Annotated[str | None, typer.Option(metavar="NAMES", help="The order of its parameters.")] = None
    effect: Annotated[
        list[str] | None, typer.Option(metavar="[CAUSE=]NAME", help="What stress multiplies: time (default) or hazard.")
    ] = None
    law: Annotated[str | None, typer.Option(metavar="NAME", help=LAW_HELP)] = None
    use: Annotated[str | None, typer.Option(metavar="LEVEL", help="The law's use conditions: 2, 40C or 313K.")] = None
    shared: Annotated[list[str] | None, typer.Option(metavar="NAME", help="A parameter that all causes share.")] = None

    @cached_property
    def _formula(self) -> Lifetime | None:
        from jpalt.model.lifetime import Lifetime

        texts = {name: text for name in ("cdf", "survival", "cumulative_hazard") if (text := getattr(self, name))}
        if not texts:
            for name in filter(lambda name: getattr(self, name) is not None, ("support", "real", "parameters")):
                raise InputError(f"{flag(name)} belongs to a formula. Give --cdf, --survival or --cumulative-hazard.")
            return None
        details: dict[str, Any] = {"support": numbers_from("support", self.support), "real": pieces(self.real)}
        details["parameters"] = pieces(self.parameters)
        return Lifetime.from_formula("Formula", **texts, **{name: value for name, value in details.items() if value})

    def lifetime_named(self, text: str) -> Lifetime:
        """A built-in family, or the one that the flags give as a formula, which is called "formula"."""
        from jpalt.model.families import lifetime_named

        return self._formula if self._formula and text.lower() == _FORMULA else lifetime_named(text)

    def _lifetime_texts(self) -> list[str]:
        texts = self.lifetime or []
        is_named = any(text.rpartition("=")[2].strip().lower() == _FORMULA for text in texts)
        return [*texts, _FORMULA] if self._formula and not is_named else texts

    def lifetimes(self) -> list[Lifetime]:
        """Every family that was named, for a comparison."""
        return [self.lifetime_named(text) for text in _for_all_causes("lifetime", self._lifetime_texts())]

    def effects(self) -> list[str | None]:
        """Every effect that was named, for a comparison."""
        return [_effect(text) for text in _for_all_causes("effect", self.effect or [])]

    def shared_names(self) -> list[str]:
        return pieces(self.shared)

    def level(self, text: str, name: str = "levels") -> float:
        """A level of stress in the law's unit. A bare temperature is in kelvin, unless it could well be Celsius."""
        from jpalt.io.stress.units import LEAST_LIKELY_KELVIN, Scale, split_level, takes_kelvin

        kelvin = self.law is not None and takes_kelvin(self.law)
        level = Scale("K" if kelvin else self._written_unit(), kelvin).level(text, name)
        in_doubt = level < LEAST_LIKELY_KELVIN or self._written_unit() not in (None, "K")
        if kelvin and not split_level(text.strip())[1] and in_doubt:
            raise InputError(f"Is {flag(name)} {text} in Celsius or in kelvin? Write {text}C or {text}K.")
        return level

    def _written_unit(self) -> str | None:
        from jpalt.io.stress.units import split_level

        return next(filter(None, (split_level(text)[1] for text in self._level_texts())), None)

    def _level_texts(self) -> list[str]:
        return [self.use.strip()] if self.use else []

    def law_for(self, data: Data) -> Law | None:
        """The law for these data; None if their levels have no values."""
        return self._law(data.stress.distinct_levels().tolist())

    def _law(self, levels: list[float]) -> Law | None:
        from jpalt.model.laws import law_named

        if self.law is None:
            if levels:
                raise InputError(
                    "The test has levels of stress, so it needs a law. Give --law arrhenius (for temperature), "
                    "inverse-power, log-linear or free, and --use with the level of use conditions."
                )
            if self.use is not None:
                raise InputError(f"--use {self.use} is the use level of a law. Add --law, or leave it out.")
            return None
        kind = law_named(self.law)
        if self.use is None:
            lowest = f" The lowest level of the test is {min(levels):g}{'K' * kind.kelvin}." if levels else ""
            raise InputError(f"--law {self.law} needs the level of use conditions. Give it with --use.{lowest}")
        return kind.for_test(self.level(self.use, "use"), levels)

    def model(self, data: Data) -> LifeModel:
        """The one model that the flags name for these data."""
        return self._model(data.is_stressed, self.law_for(data), data.causes, "--cause COLUMN")

    def _model(self, stressed: bool, law: Law | None, causes: Sequence[str], cause_flag: str) -> LifeModel:
        from jpalt.model.causes import CompetingRisks
        from jpalt.model.model import Model

        if self.shared and len(causes) < 2:
            raise InputError(f"--shared needs two or more causes of failure. Give {cause_flag}.")
        lifetimes = _by_cause("lifetime", self._lifetime_texts(), "weibull", causes)
        effects = _by_cause("effect", self.effect or [], "time" if stressed or law else "none", causes)
        models = {}
        for cause, name in lifetimes.items():
            effect = _effect(effects[cause])
            if effect and not (stressed or law):
                raise InputError(f"--effect {effect} needs a stressed test: give --change-time, two arms, or a --law.")
            models[cause] = Model(self.lifetime_named(name), effect, law if effect else None)
        return CompetingRisks(models, self.shared_names()) if causes else models[""]


@dataclass(frozen=True)
class PlanOptions(ModelOptions):
    """A model, with the stress and the causes that would otherwise come from data."""

    change_time: Annotated[list[str] | None, typer.Option(metavar="TIME", help=CHANGE_HELP)] = None
    levels: Annotated[
        list[str] | None,
        typer.Option("--levels", metavar="LEVELS", help=f"{LEVELS_HELP} With no change time, an arm for each."),
    ] = None
    steps: Annotated[str | None, typer.Option(metavar="FILE", help=STEPS_HELP)] = None
    causes: Annotated[list[str] | None, typer.Option(metavar="NAMES", help="Competing causes: wear,shock.")] = None

    def _level_texts(self) -> list[str]:
        return [*super()._level_texts(), *pieces(self.levels)]

    @cached_property
    def _histories(self) -> list[Stress]:
        from jpalt.io.stress.steps import read_steps
        from jpalt.io.stress.units import scale_for
        from jpalt.model.stress import Stress

        if self.steps is None:
            return []
        if self.levels or self.change_time:
            raise InputError("--steps gives the levels and the change times. Leave out --levels and --change-time.")
        table = read_steps(self.steps)
        remedy = "Put the unit in its header, as in 'temperature (C)'."
        scale = scale_for(self.law, [table.unit], "the table of steps", remedy=remedy)
        return [Stress(scale.converted(steps.levels), steps.changes) for steps in table.profiles.values()]

    def change_times(self) -> list[float]:
        from jpalt.io.stress.steps import given_changes

        if self._histories:
            return list(map(float, self._histories[0].changes))
        return list(given_changes(numbers_from("change_time", self.change_time)).tolist())

    def level_values(self) -> list[float]:
        if self._histories:
            return list(map(float, self._histories[0].levels))
        return [self.level(text) for text in pieces(self.levels)]

    def stresses(self) -> list[Stress]:
        """The history of each arm; none if the flags give no stress."""
        from jpalt.io.stress.steps import check_step_count
        from jpalt.model.stress import Stress

        levels, changes = self.level_values(), self.change_times()
        if self._histories or not changes:
            return self._histories or [Stress(level) for level in levels]
        if len(changes) == 1 and not levels and self.law is None:
            return [Stress.raised_at(changes[0])]
        check_step_count(len(levels), len(changes))
        return [Stress(levels, changes)]

    def planned(self, stressed: bool) -> LifeModel:
        """The one model that the flags name, for a test that has some stress or none."""
        levels = [float(level) for each in self._histories for level in each.levels] or self.level_values()
        causes = pieces(self.causes)
        if len(set(causes)) < len(causes):
            raise InputError(f"--causes is {','.join(causes)!r}, but it must name each cause once.")
        return self._model(stressed, self._law(levels), causes, "--causes wear,shock")


def _effect(text: str) -> str | None:
    return None if text.lower() == "none" else text.lower()


def _for_all_causes(name: str, texts: list[str]) -> list[str]:
    for text in (text for text in texts if "=" in text):
        raise InputError(f"{flag(name)} {text} names a cause, but a comparison gives all causes one. Leave it out.")
    return texts


def _by_cause(name: str, texts: list[str], default: str, causes: Sequence[str]) -> dict[str, str]:
    """Each cause's value, from CAUSE=VALUE or a value for all the rest. Without causes it is under ""."""
    values: dict[str, str] = {}
    for text in texts:
        cause, _, value = (part.strip() for part in text.rpartition("="))
        if cause and not causes:
            raise InputError(f"{flag(name)} {text} names a cause, but the test has none. Give a name alone.")
        if cause and cause not in causes:
            raise unknown("cause", cause, causes)
        # A flag that is repeated overrides itself, but a formula and a name are different flags.
        if value == _FORMULA != values.get(cause, value):
            raise InputError(f"There is more than one {name}: {values[cause]} and {value}. Give one of them.")
        values[cause] = value
    return {cause: values.get(cause, values.get("", default)) for cause in causes or [""]}
