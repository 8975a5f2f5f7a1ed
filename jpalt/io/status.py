"""Which rows of a status column are failures."""

from __future__ import annotations

import re

from jpalt.base.errors import InputError
from jpalt.io.choices import Choices, as_list, listed, option
from jpalt.io.grid import Column, Mask, label_key
from jpalt.io.headers import tokens, word_set

FAILED_WORDS = word_set(
    "f fail fails failed failure failures event exact dead died death broken broke complete uncensored notcensored "
    "observed ausfall ausgefallen"
)
CENSORED_WORDS = word_set(
    "s c r rc cens censor censored right rightcensored suspended suspend suspension susp survived survivor "
    "surviving alive running working ok pass passed runout removed withdrawn unfailed notfailed nofailure zensiert"
)
_UNSUPPORTED_WORDS = word_set("i ic interval intervalcensored l lc left leftcensored")
_YES, _NO = word_set("true t yes y wahr vrai ja"), word_set("false no n falsch faux nein")
_SURVIVAL = re.compile(r"censored|suspen[ds]|surviv|still |(not|n't|no|without) fail|run-? ?out")
_BITS = {"0", "1"}
_CENSOR_HEADERS = word_set("censored censor cens censoring zensiert")
_SURVIVOR_HEADERS = word_set("suspended suspension suspensions survived survivor survivors unfailed runout")
_FAILURE_HEADERS = word_set("failed fail fails failure failures event events dead death died observed delta status")


def word(key: str) -> str:
    return re.sub(r"[\s_.-]+", "", key) if key[:1].isalpha() else key


def is_status_word(cell: str) -> bool:
    return word(label_key(cell)) in FAILED_WORDS | CENSORED_WORDS | _UNSUPPORTED_WORDS


def tells_of_survival(cell: str) -> bool:
    """Whether a remark, such as "still running", says that its unit did not fail."""
    remark = cell.casefold()
    return len(remark) > 1 and (word(remark) in CENSORED_WORDS or bool(_SURVIVAL.search(remark)))


def is_flag(cell: str) -> bool:
    return label_key(cell) in _YES | _NO | _BITS


def failures_in(column: Column, choices: Choices) -> tuple[Mask, str]:
    """The rows that failed, and the meaning given to each value, for the echo."""
    levels = column.levels
    column.require(~column.blank, "every row needs a status; fill it in or delete the row")
    given = [{label_key(value) for value in as_list(each)} for each in (choices.failure_value, choices.censored_value)]
    unsupported = {key for key in levels.keys if word(key) in _UNSUPPORTED_WORDS} - given[0] - given[1]
    rule = "interval and left censoring are not supported; each failure needs its exact time"
    column.require(~levels.rows_with(unsupported), rule)
    failed, censored = _as_told(column, *given) if any(given) else _as_written(column)
    rule = (
        "it is not a known status such as F, S, Failed or Censored; correct it, or list the values with "
        f"{option('failure_value')} and {option('censored_value')}"
    )
    column.require(levels.rows_with(failed | censored), rule)
    meanings = [
        f"{listed(labels)} = {meaning}"
        for keys, meaning in ((failed, "failed"), (censored, "censored"))
        if (labels := [label for label, key in zip(levels.labels, levels.keys, strict=True) if key in keys])
    ]
    return levels.rows_with(failed), "; ".join(meanings)


def _by_word(keys: set[str]) -> tuple[set[str], set[str]]:
    return {key for key in keys if word(key) in FAILED_WORDS}, {key for key in keys if word(key) in CENSORED_WORDS}


def _as_told(column: Column, failed: set[str], censored: set[str]) -> tuple[set[str], set[str]]:
    keys = set(column.levels.keys)
    if both := failed & censored:
        raise InputError(f"{listed(both)} is in both {option('failure_value')} and {option('censored_value')}.")
    for name, values in (("failure_value", failed), ("censored_value", censored)):
        # A column of survivors alone may lack the failure value, but only if it holds that value's opposite.
        for value in sorted(values - keys):
            if len(keys) > 1 or not all(map(is_flag, [value, *keys])):
                holds = listed(column.levels.labels)
                raise InputError(f"{option(name, value)} is not in {column.title}, which holds {holds}.")
    rest = keys - failed - censored
    failure_words, censored_words = _by_word(rest)
    if failed and censored:
        return failed, censored | censored_words
    # A value left over is the opposite of those given only if it stands alone, or is the other of 0 and 1.
    opposite = rest if len(rest) == 1 else (rest & _BITS if (failed | censored) & _BITS else set())
    if failed:
        return failed, censored_words | (opposite - failure_words)
    return failure_words | (opposite - censored_words), censored | censored_words


def _as_written(column: Column) -> tuple[set[str], set[str]]:
    keys = set(column.levels.keys)
    digits = {key for key in keys if key.lstrip("-").isdigit()}
    # The header may spell out its own code, as in "Status (0 = failed)".
    legend = {key: word(text) for key, text in re.findall(r"(\d)\s*[=:]\s*([a-z]+)", column.name.lower())}
    if digits and digits <= _BITS | set(legend) and (told := _from_legend(legend)):
        return told
    words = set(tokens(column.name))
    meaning = _meaning_of_yes(words)
    # F is false beside T, and could be either false or failed as the only value under "censored".
    yes, no = keys & _YES, keys & (_NO | ({"f"} if "t" in keys else set()))
    if (
        ((digits or yes or no) and not meaning)
        or (digits and words & _CENSOR_HEADERS)
        or (keys == {"f"} and meaning == "censored")
        or (len(keys) <= 2 and not digits <= _BITS)
        or (len(keys) <= 2 and not any(is_status_word(key) or is_flag(key) for key in keys))
    ):
        raise _which_is_a_failure(column)
    failed, censored = _by_word(keys - no)
    yes, no = yes | (keys & {"1"}), no | (keys & {"0"})
    return (failed | no, censored | yes) if meaning == "censored" else (failed | yes, censored | no)


def _meaning_of_yes(words: set[str]) -> str | None:
    """What TRUE means under a header with these words, if the header is plain about it."""
    words = words - {"is", "has", "was", "unit", "right"}
    if words and words <= (_CENSOR_HEADERS - {"censoring"}) | _SURVIVOR_HEADERS:
        return "censored"
    if words & _FAILURE_HEADERS and not words & (_CENSOR_HEADERS | _SURVIVOR_HEADERS | {"not", "non", "no", "pass"}):
        return "failed"
    return None


def _which_is_a_failure(column: Column) -> InputError:
    labels = sorted(column.levels.labels)
    candidates = sorted(_BITS) if set(column.levels.keys) <= _BITS else labels[:3]
    answers = " or ".join(option("failure_value", label) for label in candidates)
    return InputError(
        f"Which value in {column.title} marks a failure? It holds {listed(labels)}, and tools differ on "
        f"what they mean. Give {answers}."
    )


def _from_legend(legend: dict[str, str]) -> tuple[set[str], set[str]] | None:
    failed = {key for key, text in legend.items() if text in FAILED_WORDS}
    censored = {key for key, text in legend.items() if text in CENSORED_WORDS}
    if not failed and not censored:
        return None
    return failed or _BITS - censored, censored or _BITS - failed
