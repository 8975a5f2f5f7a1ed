"""The answers a user can give the reader, and how a message spells them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple, SupportsInt, TypeVar

from jpalt.base.errors import InputError
from jpalt.base.terminal import shell_argument

NAMED_ROLES = ("time", "status", "count", "failed", "censored", "removed", "arm", "lower", "upper", "stress", "cause")
# The kinds of column, in a table of readouts, from which the survivors follow.
TOTALS = ("tested", "at_risk", "surviving", "started")
# In place of a law's name: the law is written as terms, so its levels are read as they are without a law.
TERMS = "terms"
_MOST_QUESTIONS = 12
T = TypeVar("T")


class Flag(NamedTuple):
    """How the commands offer an option."""

    placeholder: str
    help: str
    kind: Any


def _flag(placeholder: str, text: str, kind: Any = str, default: Any = None) -> Any:
    return field(default=default, metadata={"flag": Flag(placeholder, text, kind)})


def _repeated(placeholder: str, text: str) -> Any:
    return _flag(placeholder, text, list[str])


def _switch(text: str) -> Any:
    return _flag("", text, bool, default=False)


# ruff: noqa: RUF009  (each call in a default below makes a dataclass field)
@dataclass(frozen=True)
class Choices:
    """The options of the reader. Each is an argument of `read_data`, and a flag of every command that reads data."""

    change_time: Any = _repeated(
        "TIME", "When the stress is raised, in a step-stress test. For several steps: 250,350."
    )
    levels: Any = _repeated("[STRESS=]LEVELS", "The level of each step, the first included: 2,3,4 or 60C,80C.")
    steps: Any = _flag("FILE", "A table with each step's level, and its start, end or duration.")
    step_times: str | None = _flag("KIND", "What the times of that table are: start, end or duration.")
    ramp: Any = _repeated("[STRESS=]RATE", "The rate at which the stress rises: a column, or one number.")
    ramp_start: Any = _repeated("[STRESS=]LEVEL", "The level at which the ramp starts, if not 0.")
    law: Any = _repeated(
        "[STRESS=]NAME",
        "How life follows the stress: arrhenius, eyring, inverse-power, log-linear, or free, which also takes "
        "categories. For several stresses, repeat it with the name of each.",
    )
    use: Any = _repeated("[STRESS=]VALUE", "Use conditions: the arm's value, or the law's level, such as 2 or 40C.")
    stress: Any = _repeated("[STRESS=]COLUMN", "The levels of stress.")
    stress_unit: Any = _repeated("[STRESS=]UNIT", "Of the levels, such as C, F or K, if the header does not give it.")
    time: str | int | None = _flag("COLUMN", "The times. Name a column by its header, or its position from 1.")
    lower: str | int | None = _flag("COLUMN", "The start of the interval in which each failure came.")
    upper: str | int | None = _flag("COLUMN", "Its end; empty for a survivor.")
    status: str | int | None = _flag("COLUMN", "Tells failures from survivors.")
    count: str | int | None = _flag("COLUMN", "The number of units in each row.")
    failed: str | int | None = _flag("COLUMN", "The number that failed at each time.")
    censored: str | int | None = _flag("COLUMN", "The number censored at each time.")
    removed: str | int | None = _flag("COLUMN", "The number withdrawn at each failure.")
    tested: str | int | None = _flag("COLUMN", "The number in each row's batch, which was checked once.")
    at_risk: str | int | None = _flag("COLUMN", "The number still on test before each readout.")
    surviving: str | int | None = _flag("COLUMN", "The number still working after each readout.")
    started: str | int | None = _flag("COLUMN|UNITS", "The number that began the test, at each level.")
    cumulative: bool = _switch("The failures are running totals.")
    inspection: Any = _flag("KIND", "The times are those of inspections: repeated, once, none, or their list.")
    run_out: Any = _flag("TIMES", "Rows at the time when the test was stopped are survivors; or none.")
    log_base: Any = _flag("BASE", "The times are logarithms: 10, e, or none.")
    cause: str | int | None = _flag("COLUMN", "The cause of each failure: fit competing risks.")
    arm: str | int | None = _flag("COLUMN", "Tells the arms of a constant-stress test apart.")
    accelerated: Any = _flag("VALUE", "The accelerated arm.")
    failure_value: Any = _repeated("VALUE", "The status that marks a failure; repeat it for several.")
    censored_value: Any = _repeated("VALUE", "The status that marks a survivor; repeat it for several.")
    left_value: Any = _repeated("VALUE", "The status that marks a failure at some earlier time.")
    unknown_cause: Any = _repeated("VALUE", "The value that marks a failure of unknown cause.")
    rare_causes: bool = _switch("Take each wording as a cause, even if the column looks like free text.")
    group_size: int = _flag("UNITS", "Units in a group, under first-failure censoring.", int, default=1)
    only: Mapping[Any, Any] | None = _repeated("COLUMN=VALUE", "Keep only these rows, such as replicate=3.")
    ignore: Any = _repeated("COLUMN", "Pay no heed to this column: pool its stress levels or samples.")
    named_only: bool = _switch("Pay no heed to any column that no option names.")
    sheet: str | int | None = _flag("SHEET", "The workbook's sheet.")
    header_row: int | None = _flag("ROW", "The header's row; 0 if there is none.", int)
    delimiter: str | None = _flag("CHARACTER", "Between cells: one character, or tab, space or none.")
    decimal: str | None = _flag("MARK", "The decimal mark: . or ,")
    encoding: str | None = _flag("NAME", "Of a text file, such as cp1251.")
    batch: bool = False  # A command takes one sample, so this has no flag.

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(
                f"The decimal mark is {self.decimal!r}. Give {option('decimal', '.')} or {option('decimal', ',')}."
            )
        if self.only is not None and not isinstance(self.only, Mapping):
            raise InputError(f"only is {self.only!r}. Name a column and a value, as in {only_option('volts', '34')}.")

    @property
    def named(self) -> dict[str, str | int]:
        """The columns that the user named, by role. Those of several stresses are left to the reader of stress."""
        given = {role: getattr(self, role) for role in (*NAMED_ROLES, *TOTALS)}
        if str(self.started).isdigit():  # a number of units, and not a column's position
            del given["started"]
        if self.has_named_stresses:
            del given["stress"]
        return {role: column for role, column in given.items() if column is not None}

    @property
    def has_named_stresses(self) -> bool:
        """Whether the stresses go by their names, as they must if there are several."""
        by_name = any(isinstance(each, Mapping) for each in (self.stress, self.law, self.levels, self.ramp))
        return by_name or isinstance(self.stress, list | tuple)

    def answered(self, answers: Mapping[str, Any]) -> Choices:
        """With further answers. Columns to ignore, and the values of named stresses, join those already given."""
        joined = dict(answers)
        joined["ignore"] = [*as_list(self.ignore), *answers.get("ignore", [])]
        for name, value in answers.items():
            if isinstance(value, Mapping) and isinstance(getattr(self, name), Mapping):
                joined[name] = {**getattr(self, name), **value}
        return replace(self, **joined)


FLAGS: dict[str, Flag] = {each.name: each.metadata["flag"] for each in fields(Choices) if each.metadata}


class Question(InputError):
    """A doubt that an option settles.

    Args:
        meanwhile: An answer under which the reader can look for further doubts.
        untimed: What to say instead while the column of times is itself only assumed; it may be nothing.
    """

    def __init__(self, text: str, meanwhile: Mapping[str, Any] | None = None, untimed: str | None = None) -> None:
        super().__init__(text)
        self.meanwhile = dict(meanwhile or {})
        self.untimed = text if untimed is None else untimed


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
            choices = choices.answered(question.meanwhile)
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
    python = ", ".join(f"{name}={value!r}".replace("Ellipsis", "...") for name, value in values.items())
    shell = " ".join(_as_flag(name, value) for name, value in values.items())
    return f"{python} ({shell})"


def _as_flag(name: str, value: object) -> str:
    flag = f"--{name.replace('_', '-')}"
    if value is ... or value is True:
        return flag
    if isinstance(value, Mapping):
        value = [f"{key}={'...' if each is ... else each}" for key, each in value.items()]
    return " ".join(f"{flag} {shell_argument(each)}" for each in (value if isinstance(value, list) else [value]))


def only_option(column: str, value: str) -> str:
    return option("only", {column: value})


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
