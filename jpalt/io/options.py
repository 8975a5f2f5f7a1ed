"""The answers a user can give the reader, and how a message spells them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, SupportsInt, TypeVar

from jpalt.base.errors import InputError
from jpalt.base.terminal import shell_argument

NAMED_ROLES = ("time", "status", "count", "failed", "censored", "removed", "arm", "lower", "upper", "stress", "cause")
_MOST_QUESTIONS = 12
T = TypeVar("T")


@dataclass(frozen=True)
class Choices:
    """The options of `read_data`, which documents them."""

    change_time: Any = None
    time: str | int | None = None
    status: str | int | None = None
    count: str | int | None = None
    failed: str | int | None = None
    censored: str | int | None = None
    removed: str | int | None = None
    arm: str | int | None = None
    lower: str | int | None = None
    upper: str | int | None = None
    stress: str | int | None = None
    cause: str | int | None = None
    law: str | None = None
    stress_unit: str | None = None
    levels: Any = None
    steps: Any = None
    use: Any = None
    accelerated: Any = None
    failure_value: Any = None
    censored_value: Any = None
    left_value: Any = None
    unknown_cause: Any = None
    group_size: int = 1
    only: Mapping[Any, Any] | None = None
    ignore: Any = None
    named_only: bool = False
    sheet: str | int | None = None
    header_row: int | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    batch: bool = False

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(
                f"The decimal mark is {self.decimal!r}. Give {option('decimal', '.')} or {option('decimal', ',')}."
            )
        if self.only is not None and not isinstance(self.only, Mapping):
            raise InputError(f"only is {self.only!r}. Name a column and a value, as in {only_option('volts', '34')}.")

    @property
    def named(self) -> dict[str, str | int]:
        """The columns that the user named, by role."""
        return {role: getattr(self, role) for role in NAMED_ROLES if getattr(self, role) is not None}


class Question(InputError):
    """A doubt that an option settles.

    Args:
        meanwhile: An answer under which the reader can look for further doubts.
        untimed: What to say instead while the column of times is itself only assumed; it may be nothing.
    """

    def __init__(self, text: str, meanwhile: Mapping[str, Any] | None = None, untimed: str | None = None) -> None:
        super().__init__(text)
        self.meanwhile, self.untimed = dict(meanwhile or {}), text if untimed is None else untimed


def asking_together(attempt: Callable[[Choices], T], choices: Choices) -> T:
    """The result of `attempt`, or one error with all its questions. No result rests on an assumed answer."""
    texts: list[str] = []
    named_time = choices.time
    for _ in range(_MOST_QUESTIONS):
        try:
            result = attempt(choices)
        except Question as question:
            text = str(question) if choices.time == named_time else question.untimed
            if text in texts:
                break
            texts += [text] if text else []
            answers = question.meanwhile
            answers["ignore"] = [*as_list(choices.ignore), *answers.get("ignore", [])]
            choices = replace(choices, **answers)
        except InputError:
            if not texts:
                raise
            break  # The assumed answers may be to blame.
        else:
            if not texts:
                return result
            break
    if len(texts) == 1:
        raise InputError(texts[0])
    lines = [f"There are {len(texts)} questions.", *(f"{number}. {text}" for number, text in enumerate(texts, 1))]
    if sum("--ignore" in text for text in texts) > 1 and not any("--named-only" in text for text in texts):
        lines.append(f"To read the columns that you name, and ignore all others, add {option('named_only', True)}.")
    raise InputError("\n".join(lines))


def option(name: str, value: object = ...) -> str:
    """An option as Python and the command line spell it."""
    return options(**{name: value})


def options(**values: object) -> str:
    """Options that go together, as Python and the command line spell them."""
    python = ", ".join(f"{name}={'...' if value is ... else repr(value)}" for name, value in values.items())
    shell = " ".join(
        f"--{name.replace('_', '-')}" + ("" if value is ... or value is True else f" {shell_argument(value)}")
        for name, value in values.items()
    )
    return f"{python} ({shell})"


def only_option(column: str, value: str) -> str:
    return f"only={ {column: value} } (--only {shell_argument(f'{column}={value}')})"


def as_list(value: object) -> list[Any]:
    """None, one value or several, as a list."""
    if value is None:
        return []
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str | bytes) else [value]


def quoted(text: str) -> str:
    """A user's text for a message: short, and with control characters escaped."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listed(texts: Iterable[str], most: int = 8) -> str:
    every = list(texts)
    more = f" and {len(every) - most:,} more" if len(every) > most else ""
    return ", ".join(map(quoted, every[:most])) + more


def counted(number: SupportsInt, noun: str) -> str:
    return f"{int(number):,} {noun}{'' if number == 1 else 's'}"
