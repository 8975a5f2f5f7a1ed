"""Removal patterns as papers print them. The text is parsed, and never executed.

"10, 0*9" is 10 and then nine zeros: a star repeats what stands before it. Brackets make a group, so "(2, 0)*3" is
2, 0, 2, 0, 2, 0. For a test of n units and m failures, each number may also be arithmetic in n and m, as in
"n-m, 0*(m-1)". There a star multiplies only inside brackets that hold no comma, and "2m" is twice m.
"""

from __future__ import annotations

import itertools
import re
import warnings
from collections.abc import Callable, Iterable
from fractions import Fraction
from typing import NamedTuple, TypeVar

from jpalt.base.errors import LARGEST_COUNT, InputError, JpaltWarning

MOST_FAILURES = 10_000_000
_DEEPEST_BRACKETS = 16
_LONGEST_WITH_SIZE = 2_000  # characters; this also bounds the numbers that its arithmetic can reach
_SHORTEST_RUN = 4  # of equal counts that is printed with a star
_SHOWN = 60  # characters of a pattern, in a message
_CALLER_OF_SCHEME = 5  # frames above `parse_removals`

_TOKEN = re.compile(r"(?P<space>\s*)(?P<text>[0-9]+|\S)")
_NUMBER = re.compile("[0-9]{1,16}")
_CLOSING = {"(": ")", "[": "]"}
_END = ""

_Inside = TypeVar("_Inside")


def parse_removals(text: str, most: int = MOST_FAILURES) -> list[int]:
    """The counts in a pattern of plain numbers. Commas or spaces part them, and brackets around the whole are allowed.

    Warns:
        JpaltWarning: If a count other than 0 is repeated no times, as in "9*0", which is usually meant as "0*9".
    """
    if needs_size(text):
        raise _not_a_pattern(text, most, " One in terms of n and m needs a study's plan.sizes.")
    parser = _Parser(text, size={})
    try:
        removals = _expand(parser, most)
    except _NoCountError:
        raise _not_a_pattern(text, most) from None
    if concern := parser.concern():
        warnings.warn(concern, JpaltWarning, stacklevel=_CALLER_OF_SCHEME)
    return removals


def needs_size(text: str) -> bool:
    """Whether a pattern is in terms of the units n or the failures m."""
    return re.search(r"(?<![A-Za-z])[nm](?![A-Za-z])", text) is not None


def removals_for_size(text: str, units: int, failures: int, most: int = MOST_FAILURES) -> list[int]:
    """The counts in any pattern for a test with n `units` and m `failures`, to which they must add up."""
    where = f"For n = {units:,} and m = {failures:,}"
    if len(text) > _LONGEST_WITH_SIZE and needs_size(text):
        raise InputError(f"A pattern in n and m has at most {_LONGEST_WITH_SIZE:,} characters, not {len(text):,}.")
    parser = _Parser(text, size={"n": units, "m": failures} if needs_size(text) else {})
    try:
        removals = _expand(parser, most)
    except _NoCountError as error:
        raise InputError(f"{where}, the pattern {text[:_SHOWN]!r} {error}. Choose another size or pattern.") from None
    if (len(removals), sum(removals)) != (failures, units - failures):
        complaint = (
            f"{where}, the pattern {text[:_SHOWN]!r} has {len(removals):,} entries that add up to {sum(removals):,}, "
            f"but it needs m entries that add up to n - m = {units - failures:,}."
        )
        raise InputError(f"{complaint} {parser.concern()}".strip())
    return removals


def format_removals(removals: Iterable[int]) -> str:
    """The pattern that `parse_removals` reads back as these counts."""
    parts = []
    for count, run in itertools.groupby(removals):
        length = sum(1 for _ in run)
        if length >= _SHORTEST_RUN:
            parts.append(f"{count}*{length}")
        else:
            parts += [str(count)] * length
    return ", ".join(parts)


class _Run(NamedTuple):
    """A count or a group, and how often it is repeated."""

    repeated: int | list[_Run]
    times: int


class _MalformedError(Exception):
    """The text is no pattern, at any size."""


class _NoCountError(Exception):
    """At this size, some arithmetic gives no count. The message completes "the pattern ..."."""


def _expand(parser: _Parser, most: int) -> list[int]:
    """The counts, whose number is checked before any list is made."""
    try:
        runs = parser.pattern()
    except _MalformedError:
        raise _not_a_pattern(parser.text, most) from None
    length = _length(runs)
    if length == 0 and parser.size:
        return []
    if not 0 < length <= most:
        raise _not_a_pattern(parser.text, most)
    return _counts(runs)


def _length(runs: list[_Run]) -> int:
    return sum(run.times * (1 if isinstance(run.repeated, int) else _length(run.repeated)) for run in runs)


def _counts(runs: list[_Run]) -> list[int]:
    counts: list[int] = []
    for run in runs:
        # A run that adds nothing may still hold a number that is too large for a list.
        if _length([run]):
            once = [run.repeated] if isinstance(run.repeated, int) else _counts(run.repeated)
            counts += once * run.times
    return counts


def _not_a_pattern(text: str, most: int, more: str = "") -> InputError:
    return InputError(
        f'{text[:_SHOWN]!r} is not a pattern such as "10, 0*19" of at most {most:,} entries. '
        f"Give whole numbers with commas between them; 0*19 is nineteen zeros.{more}"
    )


class _Parser:
    """Recursive descent. Without a `size`, which holds n and m, there is no arithmetic and every bracket is a group."""

    def __init__(self, text: str, size: dict[str, int]) -> None:
        self.text = text
        self.size = size
        matches = list(_TOKEN.finditer(text.rstrip()))
        self.tokens = [*(match["text"] for match in matches), _END]
        self.follows_space = [*(bool(match["space"]) for match in matches), False]
        self.place = 0
        self.depth = 0
        self.repeated_no_times: list[int] = []

    def concern(self) -> str:
        """What may be amiss with the pattern that was read, if anything."""
        if not self.repeated_no_times:
            return ""
        count = self.repeated_no_times[0]
        return (
            f'In the pattern {self.text[:_SHOWN]!r}, "{count}*0" is {count} repeated no times, so it adds nothing. '
            f'For {count} zeros, write "0*{count}".'
        )

    @property
    def next(self) -> str:
        return self.tokens[self.place]

    def take(self) -> str:
        token = self.next
        if token == _END:
            raise _MalformedError
        self.place += 1
        return token

    def pattern(self) -> list[_Run]:
        runs = self.runs()
        if self.next != _END:
            raise _MalformedError
        return runs

    def runs(self) -> list[_Run]:
        runs = [self.run()]
        while self.next not in (_END, *_CLOSING.values()):
            if self.next == ",":
                self.take()
            elif not self.follows_space[self.place]:
                raise _MalformedError
            runs.append(self.run())
        return runs

    def run(self) -> _Run:
        repeated = self.bracketed(self.runs) if self.is_at_group() else _as_count(self.sum(may_multiply=False))
        if self.next != "*":
            return _Run(repeated, times=1)
        self.take()
        # Arithmetic may well come to zero at some size, but a written zero is suspect.
        if self.next == "0" and isinstance(repeated, int) and repeated:
            self.repeated_no_times.append(repeated)
        return _Run(repeated, times=_as_count(self.product(may_multiply=False)))

    def is_at_group(self) -> bool:
        """Whether a bracket opens here that holds runs and not arithmetic: one with a comma, or around the whole."""
        if self.next not in _CLOSING:
            return False
        if not self.size:
            return True
        depth = 0
        for place in range(self.place, len(self.tokens)):
            token = self.tokens[place]
            if token == ",":
                return True
            depth += (token in _CLOSING) - (token in _CLOSING.values())
            if depth == 0:
                return self.place == 0 and self.tokens[place + 1] == _END
        return False

    def bracketed(self, read_inside: Callable[[], _Inside]) -> _Inside:
        closing = _CLOSING[self.take()]
        self.depth += 1
        if self.depth > _DEEPEST_BRACKETS:
            raise _MalformedError
        inside = read_inside()
        self.depth -= 1
        if self.take() != closing:
            raise _MalformedError
        return inside

    def sum(self, may_multiply: bool) -> Fraction | int:
        total = self.product(may_multiply)
        while self.size and self.next in ("+", "-"):
            sign = 1 if self.take() == "+" else -1
            total += sign * self.product(may_multiply)
        return total

    def product(self, may_multiply: bool) -> Fraction | int:
        value = self.factor()
        while self.size:
            if self.next == "/":
                self.take()
                divisor = self.factor()
                if divisor == 0:
                    raise _NoCountError("divides by zero")
                value = Fraction(value, divisor)
            elif self.next == "*" and may_multiply:
                self.take()
                value *= self.factor()
            else:
                break
        return value

    def factor(self) -> Fraction | int:
        if self.size and self.next in _CLOSING:
            return self.bracketed(lambda: self.sum(may_multiply=True))
        token = self.take()
        if token in self.size:
            return self.size[token]
        if not _NUMBER.fullmatch(token):
            raise _MalformedError
        if self.next in self.size and not self.follows_space[self.place]:
            return int(token) * self.size[self.take()]
        return int(token)


def _as_count(value: Fraction | int) -> int:
    if not -LARGEST_COUNT <= value <= LARGEST_COUNT:
        raise _NoCountError("holds a number too large to count")
    if value < 0 or value.denominator != 1:
        raise _NoCountError(f"holds {float(value):g}, which is not a whole number, zero or more")
    return int(value)
