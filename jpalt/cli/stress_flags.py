"""Flags that are given once for a single stress, or as STRESS=VALUE for each of several."""

from __future__ import annotations

import re
from collections.abc import Sequence

from jpalt.base.errors import InputError, unknown
from jpalt.cli.groups import flag
from jpalt.io.options import TERMS

# A comma that begins another assignment, as in T=40C,RH=0.5.
_BEFORE_NAME = re.compile(r",(?=[^,=]+=)")


def _assignments(texts: Sequence[str] | None) -> list[tuple[str, str]]:
    """The name and the value in each text. The name is empty where there is none."""
    parts: list[str] = []
    for text in texts or []:
        pieces = _BEFORE_NAME.split(text)
        parts += pieces if all("=" in piece for piece in pieces) else [text]
    return [(name.strip(), value.strip()) for name, _, value in (part.rpartition("=") for part in parts)]


def laws_by_stress(law: Sequence[str] | None, use: Sequence[str] | None, has_terms: bool) -> dict[str, str]:
    """The name of each stress's law. A stress without a name is under "", and with no law there is none."""
    laws = dict(_assignments(law))
    if has_terms:
        if laws:
            raise InputError("--term writes the whole law, so it does not go with --law. Leave out one of them.")
        laws = {"": TERMS}
    if "" not in laws:
        return laws
    # A law without a name is that of every stress which has none of its own.
    default = laws.pop("")
    names = dict.fromkeys([*laws, *(name for name, _ in _assignments(use) if name)])
    if laws and names.keys() == laws.keys():
        raise InputError(f"--law {default} names no stress, but the others do. Write --law COLUMN={default}.")
    return {name: laws.get(name, default) for name in names} or {"": default}


def values_by_stress(option: str, texts: Sequence[str] | None, names: Sequence[str]) -> dict[str, list[str]]:
    """The values of a flag for each of the stresses with these names. Beside one stress, a value needs no name."""
    if not any(names):
        return {"": list(texts)} if texts else {}
    values: dict[str, list[str]] = {}
    for text in texts or []:
        # A column's header may hold an equals sign of its own.
        known = [(name, text[len(name) + 1 :]) for name in names if text.startswith(f"{name}=")]
        is_column = option in ("stress", "ramp") and known
        for name, value in known[:1] if is_column else _assignments([text]):
            values.setdefault(_stress_meant(option, name, value, names), []).append(value)
    return values


def _stress_meant(option: str, name: str, value: str, names: Sequence[str]) -> str:
    if name:
        same = [each for each in names if each == name] or [each for each in names if each.lower() == name.lower()]
        if not same:
            raise unknown(f"stress in {flag(option)}", name, names)
        return same[0]
    if len(names) == 1:
        return names[0]
    if option == "stress" and value in names:
        return value
    raise InputError(
        f"{flag(option)} {value} does not say which stress it is for. Write {flag(option)} NAME={value}, where NAME "
        f"is one of: {', '.join(names)}."
    )
