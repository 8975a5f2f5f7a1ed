"""Laws that are built of others: one for each of several named stresses, or one under other names."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from jpalt.base.arrays import Numeric
from jpalt.base.errors import InputError, require_type
from jpalt.base.frozen import FrozenMapping
from jpalt.model.laws.base import Law
from jpalt.model.parameters import ParameterRecord
from jpalt.model.stress import Level, Stress


@dataclass(frozen=True, repr=False)
class Prefixed(Law):
    """A law whose parameters are called "prefix.name"."""

    prefix: str
    law: Law

    @property
    def use(self) -> Any:  # type: ignore[override]
        return self.law.use

    @property
    def name(self) -> str:
        return self.law.name

    @property
    def kelvin(self) -> bool:  # type: ignore[override]
        return self.law.kelvin

    @property
    def is_categorical(self) -> bool:  # type: ignore[override]
        return self.law.is_categorical

    @property
    def records(self) -> tuple[ParameterRecord, ...]:
        return tuple(record._replace(name=f"{self.prefix}.{record.name}") for record in self.law.records)

    def features(self, level: Level) -> list[Numeric]:
        return self.law.features(level)

    def offset(self, level: Level) -> Numeric | None:
        return self.law.offset(level)

    def check(self, stress: Stress, what: str) -> None:
        self.law.check(stress, what)

    def __repr__(self) -> str:
        return repr(self.law)


@dataclass(frozen=True, repr=False)
class SeveralStresses(Law):
    """A law for each named stress. Their log factors add.

    Attributes:
        laws: Each takes one stress without a name.
    """

    laws: FrozenMapping[Law]

    @property
    def use(self) -> FrozenMapping[Any]:  # type: ignore[override]
        return FrozenMapping({name: law.use for name, law in self.laws.items()})

    @property
    def name(self) -> str:
        return " x ".join(f"{law.name}({name})" for name, law in self.laws.items())

    @property
    def formula(self) -> str:  # type: ignore[override]
        return "; times ".join(f"{law.formula}, for {name}" for name, law in self.laws.items())

    @property
    def records(self) -> tuple[ParameterRecord, ...]:
        return tuple(record for name, law in self.laws.items() for record in Prefixed(name, law).records)

    def features(self, level: Level) -> list[Numeric]:
        return [feature for name, law in self.laws.items() for feature in law.features(level[name])]

    def offset(self, level: Level) -> Numeric | None:
        offsets = [law.offset(level[name]) for name, law in self.laws.items()]
        present: Sequence[Numeric] = [offset for offset in offsets if offset is not None]
        return sum(present) if present else None

    def as_plain_values(self) -> dict[str, Any]:
        return super().as_plain_values() | {
            "stresses": {name: law.as_plain_values() for name, law in self.laws.items()}
        }

    def _check_history(self, stress: Stress, name: str = "") -> None:
        for own, law in self.laws.items():
            if own in stress.names:
                law._check_history(stress[own], f"A level of {own}")

    def __repr__(self) -> str:
        return repr(self.laws)


def as_law(given: Law | Mapping[str, Law], what: str) -> Law:
    """A law, from itself or from a dict with one for each stress. `what` names the argument."""
    if not isinstance(given, Mapping):
        require_type(what, given, Law, "jp.Arrhenius(313.15)")
        return given
    if not given:
        raise InputError(f"{what} is an empty dict. Give a law for each stress, such as {{'T': jp.Arrhenius(313.15)}}.")
    for name, law in given.items():
        if not isinstance(name, str) or not name:
            raise InputError(f"{what} has the key {name!r}, but the name of a stress must be text, such as 'T'.")
        require_type(f"The law of {name!r}", law, Law, "jp.Arrhenius(313.15)")
        if law.stresses or law.use is None:
            raise InputError(f"The law of {name!r} is {law!r}, but it must take the levels of that one stress.")
    return SeveralStresses(FrozenMapping(given))
