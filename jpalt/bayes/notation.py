"""Priors and losses as text, such as "Gamma(1.25, 1)". The text is matched against a table and never executed."""

from __future__ import annotations

import re
import sys
from collections.abc import Mapping, Sequence

from jpalt.base.calls import parse_call
from jpalt.base.errors import InputError, require_type, unknown


def parse_form(
    kind: str, text: str, forms: Mapping[str, Sequence[str]], example: str, optional: Sequence[str] = ()
) -> tuple[str, dict[str, float]]:
    """The name among `forms` that `text` calls, in any letter case, and its numbers in the order of that form.

    Any of the `optional` keywords that it has come last.
    """
    require_type(f"A {kind}", text, str, repr(example))
    called = re.fullmatch(r"([A-Za-z][\w -]*)(\([^()]*\))?", text.strip())
    if not called:
        raise InputError(f"{text[:80]!r} is not a {kind}. Write a name and its numbers, such as {example}.")
    by_lower_case = {each.lower(): each for each in forms}
    name = by_lower_case.get(re.sub(r"[ _-]", "", called[1]).lower())
    if name is None:
        raise unknown(kind, called[1].strip(), forms)
    wanted = forms[name]
    numbers = _numbers(text, wanted, optional)
    if numbers is None:
        advice = "Give a finite number for each"
        if more := [f"{each}=" for each in optional if each not in wanted]:
            advice += f", and for {' or '.join(more)} if you add them"
        raise InputError(f"{text[:80]!r} does not fit {name}({', '.join(wanted)}). {advice}.")
    return name, numbers


def _numbers(text: str, wanted: Sequence[str], optional: Sequence[str]) -> dict[str, float] | None:
    """The numbers of a call by name, or None unless it gives each wanted one once, and all are finite."""
    call = parse_call(text)
    if not call:
        return None
    _, placed, named = call
    numbers = dict(zip(wanted, placed, strict=False)) | named
    is_each_once = len(numbers) == len(placed) + len(named)
    has_right_names = {*wanted} <= {*numbers} <= {*wanted, *optional}
    # A whole number can be too large for a float.
    are_finite = all(type(x) in (int, float) and abs(x) <= sys.float_info.max for x in numbers.values())
    if not (is_each_once and has_right_names and are_finite):
        return None
    return {each: float(numbers[each]) for each in (*wanted, *optional) if each in numbers}
