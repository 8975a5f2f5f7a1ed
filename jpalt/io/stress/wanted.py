"""What the options say of each stress."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

from jpalt.base.errors import InputError, unknown
from jpalt.io.options import TERMS, Choices, listed, option
from jpalt.model.laws import FreeFactors, law_named


class Wanted(NamedTuple):
    """The options of one stress, under the names that `Choices` has. Its own name is empty if it is the only one."""

    name: str = ""
    stress: Any = None
    law: str | None = None
    stress_unit: str | None = None
    use: Any = None
    levels: Any = None
    ramp: Any = None
    ramp_start: Any = None

    @property
    def takes_kelvin(self) -> bool | None:
        """None if no law says."""
        return None if self.law in (None, TERMS) else law_named(str(self.law)).kelvin

    @property
    def takes_categories(self) -> bool:
        return self.law is None or (self.law != TERMS and law_named(self.law) is FreeFactors)

    def role(self, kind: str) -> str:
        """What `Roles.used` calls this stress's column of a kind, such as "ramp"."""
        return f"{kind} {self.name}" if self.name else kind

    def answer(self, value: object) -> object:
        """The value of an option, for this stress alone."""
        return {self.name: value} if self.name else value

    def option(self, name: str, value: object = ...) -> str:
        return option(name, self.answer(value))


_OPTIONS = Wanted._fields[1:]


def wanted_stresses(choices: Choices) -> list[Wanted]:
    """One record for each stress, in the order in which they were named."""
    given = {key: getattr(choices, key) for key in _OPTIONS}
    if not choices.has_named_stresses:
        for key, value in given.items():
            if isinstance(value, Mapping):
                raise InputError(f"{option(key, value)} names a stress. Name it in {option('law')} too.")
        return [Wanted(**given)]
    if isinstance(choices.stress, list | tuple):
        given["stress"] = {str(column): column for column in choices.stress}
    naming = [given[key] for key in ("law", "stress", "levels", "ramp") if isinstance(given[key], Mapping)]
    names = list(dict.fromkeys(str(name) for each in naming for name in each))
    if not names:
        raise InputError(f"No stress is named. Give a column for each, as in {option('stress', ['Temp', 'Volts'])}.")
    by_option = {key: _by_name(key, value, names) for key, value in given.items()}
    stresses = [Wanted(name, **{key: values.get(name) for key, values in by_option.items()}) for name in names]
    if len(names) > 1 and not isinstance(choices.stress_unit, Mapping):
        # A unit without a name can only be that of the temperatures.
        return [each._replace(stress_unit=None) if each.takes_kelvin is False else each for each in stresses]
    return stresses


def _by_name(key: str, value: Any, names: list[str]) -> dict[str, Any]:
    if isinstance(value, Mapping):
        for name in value:
            if str(name) not in names:
                raise unknown(f"stress in {option(key)}", name, names)
        return {str(name): each for name, each in value.items()}
    if value is not None and len(names) > 1 and key not in ("law", "stress_unit"):
        raise InputError(
            f"{option(key, value)} does not say which of {listed(names)} it is for. Name the stress, as in "
            f"{option(key, {names[0]: ...})}."
        )
    return dict.fromkeys(names, value)
