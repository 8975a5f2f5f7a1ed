"""Which rows of a status column are failures, and what a column of causes calls them."""

from __future__ import annotations

import re
from typing import Any, NamedTuple

import numpy as np

from jpalt.base.errors import InputError
from jpalt.io.cells.headers import role_of, tokens, word_set
from jpalt.io.cells.table import Column, Mask, label_key
from jpalt.io.options import Choices, Question, as_list, listed, option
from jpalt.model.limits import MOST_CAUSES

FAILED_WORDS = word_set(
    "f fail fails failed failure failures event exact dead died death broken broke complete uncensored notcensored "
    "observed ausfall ausgefallen"
)
CENSORED_WORDS = word_set(
    "s c r rc cens censor censored right rightcensored suspended suspend suspension susp survived survivor "
    "surviving alive running working ok pass passed runout removed withdrawn unfailed notfailed nofailure zensiert"
)
_LEFT_WORDS = word_set("l lc left leftcensored")
_INTERVAL_WORDS = word_set("i ic interval intervalcensored")
MISSING = word_set("- * . na n/a nan #n/a null none") | {""}
_UNKNOWN_WORDS = word_set("? unknown masked undetermined")
_YES = word_set("true t yes y wahr vrai ja")
_NO = word_set("false no n falsch faux nein")
_SURVIVAL = re.compile(r"censored|suspen[ds]|surviv|still |(not|n't|no|without) fail|run-? ?out")
# Causes are free text if there are this many or more, nearly all used once, with this many words on average.
_LEAST_FREE_TEXTS = 5
_SHARE_USED_ONCE = 0.8
_WORDS_OF_A_REMARK = 3
_BITS = {"0", "1"}
_CENSOR_HEADERS = word_set("censored censor cens censoring zensiert")
_SURVIVOR_HEADERS = word_set("suspended suspension suspensions survived survivor survivors unfailed runout")
_FAILURE_HEADERS = word_set("failed fail fails failure failures event events dead death died observed delta status")


def word(key: str) -> str:
    return re.sub(r"[\s_.-]+", "", key) if key[:1].isalpha() else key


def is_status_word(cell: str) -> bool:
    return word(label_key(cell)) in FAILED_WORDS | CENSORED_WORDS | _LEFT_WORDS | _INTERVAL_WORDS


def tells_of_survival(cell: str) -> bool:
    """Whether a remark, such as "still running", says that its unit did not fail."""
    remark = cell.casefold()
    return len(remark) > 1 and (word(remark) in CENSORED_WORDS or bool(_SURVIVAL.search(remark)))


def is_flag(cell: str) -> bool:
    return label_key(cell) in _YES | _NO | _BITS


class Statuses(NamedTuple):
    """The rows that failed; those marked as left, interval or right censored; and each value's meaning, in words."""

    failed: Mask
    left: Mask
    interval: Mask
    right: Mask
    meanings: str


def _keys(column: Column, given: object) -> set[str]:
    """The keys of the values that an option gives, where "blank" stands for an empty cell."""
    keys = {label_key(value) for value in as_list(given)}
    return keys if "blank" in column.levels.keys else {"" if key == "blank" else key for key in keys}


def statuses_in(column: Column, choices: Choices, are_causes: bool, bounded: bool, has_upper: bool) -> Statuses:
    """With `has_upper`, an open interval marks a survivor, so a gap among the causes need not."""
    levels = column.levels
    keys = set(column.levels.keys)
    failed, censored, left = (
        _keys(column, each) for each in (choices.failure_value, choices.censored_value, choices.left_value)
    )
    if left - keys:
        raise InputError(f"{option('left_value')} is not in {column.title}, which holds {listed(levels.labels)}.")
    interval = set()
    rest = keys - failed - censored - left
    # Once the survivors' mark is given, other text says how a unit failed. Under "Status" it may be a misspelling.
    role = role_of(column.name)
    is_coded = all(map(str.isdigit, keys)) or any(map(is_status_word, rest))
    says_how = role == "cause" or (not is_coded and (role in (None, "label") or "" in censored))
    if are_causes or (censored and not failed and not left and says_how):
        failed, censored = _by_cause(column, failed | _keys(column, choices.unknown_cause), censored, has_upper)
    else:
        column.require(~column.blank | ("" not in rest), "every row needs a status; fill it in or delete the row")
        left |= {key for key in rest if word(key) in _LEFT_WORDS}
        interval = {key for key in rest if word(key) in _INTERVAL_WORDS}
        rule = f"an interval needs both its ends; name their columns with {option('lower')} and {option('upper')}"
        column.require(~levels.rows_with(interval) | bounded, rule)
        rest = keys - left - interval
        if failed or censored:
            failed, censored = _as_told(column, rest, failed, censored)
        elif rest:
            failed, censored = _as_written(column, rest)
    rule = (
        "it is not a known status such as F, S, Failed or Censored; correct it, or list the values with "
        f"{option('failure_value')} and {option('censored_value')}, or {option('left_value')} for left censoring"
    )
    if role_of(column.name) == "cause" or len(keys & CENSORED_WORDS) == 1 < len(keys - FAILED_WORDS) - 1:
        rule += f"; if it is a cause of failure, give {option('cause', column.handle)}"
    column.require(levels.rows_with(failed | censored | left | interval), rule)
    kinds = {"failed": failed | interval, "failed by then": left, "censored": censored - left}
    meanings = [
        f"{listed(labels)} = {meaning}"
        for meaning, kind in kinds.items()
        if (labels := [label for label, key in zip(levels.labels, levels.keys, strict=True) if key in kind])
    ]
    right = {key for key in censored if not word(key).startswith(("c", "z"))}
    rows = levels.rows_with
    return Statuses(rows(failed | interval | left), rows(left), rows(interval), rows(right), "; ".join(meanings))


def _by_cause(column: Column, failed: set[str], censored: set[str], has_upper: bool) -> tuple[set[str], set[str]]:
    """Any value is a cause, but for the words for survivors. A gap, a 0 or a letter such as C could be either."""
    keys = set(column.levels.keys)
    for value in sorted(censored - keys):
        holds = listed(column.levels.labels)
        raise InputError(f"{option('censored_value', value)} is not in {column.title}, which holds {holds}.")
    for label, key in zip(column.levels.labels, column.levels.keys, strict=True):
        if key in failed | censored or (key in MISSING and (has_upper or (censored and len(keys) == 2))):
            continue
        if len(key) > 1 and tells_of_survival(key):
            censored = censored | {key}
        elif key in MISSING | {"0"} or (key in CENSORED_WORDS and not censored):
            value = label or "blank"
            name = "unknown_cause" if key in MISSING else "failure_value"
            raise Question(
                f"Does {value!r} in {column.title} mark a survivor? Give {option('censored_value', value)} if so, or "
                f"{option(name, value)} if those units failed."
            )
    return keys - censored, censored


def causes_in(column: Column, fails: Mask, choices: Choices) -> Any:
    """The name of each row's cause: None where it is unknown, or no unit failed."""
    labels, keys, codes = column.levels
    unknown = _keys(column, choices.unknown_cause)
    told = _keys(column, choices.failure_value)
    for value in sorted(unknown - set(keys)):
        raise InputError(f"{option('unknown_cause', value)} is not in {column.title}, which holds {listed(labels)}.")
    survivors = {key for key in keys if len(key) > 1 and word(key) in CENSORED_WORDS} - told - unknown
    column.require(~(fails & column.levels.rows_with(survivors)), "the row has failures; give their cause")
    unknown |= MISSING | _UNKNOWN_WORDS
    if fails.any() and not (fails & ~column.levels.rows_with(unknown)).any():
        raise InputError(f"No failure has a cause in {column.title}. Fill it in, or leave out {option('cause')}.")
    _refuse_free_text(column, fails & ~column.levels.rows_with(unknown), choices)
    names = [None if key in unknown else " ".join(label.split()) for label, key in zip(labels, keys, strict=True)]
    return np.array([*names, None], object)[np.where(fails, codes, -1)]


def _refuse_free_text(column: Column, has_cause: Mask, choices: Choices) -> None:
    """Each cause gets a lifetime of its own, which is no use if each failure is described in its own words."""
    uses = np.bincount(column.levels.codes[has_cause])
    causes = [column.levels.labels[code] for code in np.flatnonzero(uses)]
    remedy = f"Give each kind of failure one name, or leave out {option('cause')} to pool them."
    if len(causes) > MOST_CAUSES:
        raise InputError(
            f"The {column.title} looks like free text: it holds {len(causes):,} different causes, such as "
            f"{listed(causes[:3])}, and a model can have {MOST_CAUSES}. {remedy}"
        )
    if len(causes) < _LEAST_FREE_TEXTS or np.count_nonzero(uses == 1) < _SHARE_USED_ONCE * len(causes):
        return
    is_wordy = np.mean([len(cause.split()) for cause in causes]) >= _WORDS_OF_A_REMARK
    if is_wordy and not choices.rare_causes:
        raise Question(
            f"Is {column.title} free text? Nearly every row has its own wording, such as {listed(causes[:3])}. "
            f"{remedy} If each is a cause of its own, give {option('rare_causes', True)}.",
            {"rare_causes": True},
        )


def _by_word(keys: set[str]) -> tuple[set[str], set[str]]:
    return {key for key in keys if word(key) in FAILED_WORDS}, {key for key in keys if word(key) in CENSORED_WORDS}


def _as_told(column: Column, keys: set[str], failed: set[str], censored: set[str]) -> tuple[set[str], set[str]]:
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


def _as_written(column: Column, keys: set[str]) -> tuple[set[str], set[str]]:
    digits = {key for key in keys if key.lstrip("-").isdigit()}
    # The header may spell out its own code, as in "Status (0 = failed)".
    legend = {key: word(text) for key, text in re.findall(r"(\d)\s*[=:]\s*([a-z]+)", column.name.lower())}
    if digits and digits <= _BITS | set(legend) and (told := _from_legend(legend)):
        return told
    words = set(tokens(column.name))
    meaning = _meaning_of_yes(words)
    # F is false beside T, and could be either false or failed as the only value under "censored".
    yes = keys & _YES
    no = keys & (_NO | ({"f"} if "t" in keys else set()))
    if (
        ((digits or yes or no) and not meaning)
        or (digits and words & _CENSOR_HEADERS)
        or (keys == {"f"} and meaning == "censored")
        or (len(keys) <= 2 and not digits <= _BITS)
        or (len(keys) <= 2 and not any(is_status_word(key) or is_flag(key) for key in keys))
    ):
        raise _which_is_a_failure(column)
    failed, censored = _by_word(keys - no)
    yes = yes | (keys & {"1"})
    no = no | (keys & {"0"})
    return (failed | no, censored | yes) if meaning == "censored" else (failed | yes, censored | no)


def _meaning_of_yes(words: set[str]) -> str | None:
    """What TRUE means under a header with these words, if the header is plain about it."""
    words = words - {"is", "has", "was", "unit", "right"}
    if words and words <= (_CENSOR_HEADERS - {"censoring"}) | _SURVIVOR_HEADERS:
        return "censored"
    if words & _FAILURE_HEADERS and not words & (_CENSOR_HEADERS | _SURVIVOR_HEADERS | {"not", "non", "no", "pass"}):
        return "failed"
    return None


def _which_is_a_failure(column: Column) -> Question:
    labels = sorted(column.levels.labels)
    candidates = sorted(_BITS) if set(column.levels.keys) <= _BITS else labels[:8]
    answers = " or ".join(option("failure_value", label) for label in candidates)
    return Question(
        f"Which value in {column.title} marks a failure? It holds {listed(labels)}, and tools differ on "
        f"what they mean. Give {answers}.",
        {"failure_value": candidates[0]},
    )


def _from_legend(legend: dict[str, str]) -> tuple[set[str], set[str]] | None:
    failed = {key for key, text in legend.items() if text in FAILED_WORDS}
    censored = {key for key, text in legend.items() if text in CENSORED_WORDS}
    if not failed and not censored:
        return None
    return failed or _BITS - censored, censored or _BITS - failed
