"""Priors and losses as text, such as "Gamma(1.25, 1)". The text is matched against a table and never executed."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence

from jpalt.base.errors import InputError, require_type, unknown


def parse_call(kind: str, text: str, forms: Mapping[str, Sequence[str]], example: str) -> tuple[str, list[float]]:
    """The name among `forms` that `text` calls, in any letter case, and its numbers in the order of that form."""
    require_type(f"A {kind}", text, str, repr(example))
    call = re.fullmatch(r"([A-Za-z][\w -]*)(?:\(([^()]*)\))?", text.strip())
    if not call:
        raise InputError(f"{text[:80]!r} is not a {kind}. Write a name and its numbers, such as {example}.")
    name = {each.lower(): each for each in forms}.get(re.sub(r"[ _-]", "", call[1]).lower())
    if name is None:
        raise unknown(kind, call[1].strip(), forms)
    wanted, parts = forms[name], call[2].split(",") if call[2] and call[2].strip() else []
    wrong = InputError(f"{text[:80]!r} does not fit {name}({', '.join(wanted)}). Give a finite number for each.")
    numbers = {}
    for position, part in zip(wanted, parts, strict=False):
        keyword, _, number = part.rpartition("=")
        try:
            numbers[keyword.strip() or position] = float(number)
        except ValueError:
            raise wrong from None
    if len(parts) != len(wanted) or set(numbers) != set(wanted) or not all(map(math.isfinite, numbers.values())):
        raise wrong
    return name, [numbers[each] for each in wanted]
