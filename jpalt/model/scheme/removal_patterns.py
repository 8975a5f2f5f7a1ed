"""Removal patterns as papers print them: "10, 0*9" is 10 and then nine zeros."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterable

from jpalt.base.errors import InputError

MOST_FAILURES = 10_000_000
_RUN = re.compile(r"([0-9]{1,16})(?:\*([0-9]{1,16}))?")
_SHORTEST_RUN = 4


def parse_removals(text: str, most: int = MOST_FAILURES) -> list[int]:
    """The counts in a pattern. Commas or spaces part them, and brackets around the whole are allowed."""
    bare = re.sub(r" ?([*,]) ?", r"\1", " ".join(text.split()))
    if bare[:1] + bare[-1:] in ("()", "[]"):
        bare = bare[1:-1].strip()
    runs = [_RUN.fullmatch(part) for part in re.split("[, ]", bare)]
    pairs = [(int(run[1]), int(run[2] or 1)) for run in runs if run]
    if len(pairs) < len(runs) or not 0 < sum(times for _, times in pairs) <= most:
        raise InputError(
            f'{text[:60]!r} is not a pattern such as "10, 0*19" of at most {most:,} entries. '
            "Give whole numbers with commas between them; 0*19 is nineteen zeros."
        )
    return [count for count, times in pairs for _ in range(times)]


def format_removals(removals: Iterable[int]) -> str:
    """The pattern that `parse_removals` reads back as these counts."""
    runs = ((count, sum(1 for _ in run)) for count, run in itertools.groupby(removals))
    return ", ".join(
        f"{count}*{times}" if times >= _SHORTEST_RUN else ", ".join([str(count)] * times) for count, times in runs
    )
