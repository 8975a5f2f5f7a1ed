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
    name = {each.lower(): each for each in forms}.get(re.sub(r"[ _-]", "", called[1]).lower())
    if name is None:
        raise unknown(kind, called[1].strip(), forms)
    wanted, call = forms[name], parse_call(text)
    _, placed, named = call or ("", [], {})
    numbers = dict(zip(wanted, placed, strict=False)) | named
    fits = len(numbers) == len(placed) + len(named) and {*wanted} <= {*numbers} <= {*wanted, *optional}
    if not (call and fits and all(type(x) in (int, float) and abs(x) <= sys.float_info.max for x in numbers.values())):
        more = [f"{each}=" for each in optional if each not in wanted]
        raise InputError(
            f"{text[:80]!r} does not fit {name}({', '.join(wanted)}). Give a finite number for each"
            + (f", and for {' or '.join(more)} if you add them." if more else ".")
        )
    return name, {each: float(numbers[each]) for each in (*wanted, *optional) if each in numbers}
