"""Units are conserved: a column that could be the number tested, at risk or surviving is not dropped or summed."""

from __future__ import annotations

import re

import numpy as np

from jpalt.io.cells.headers import is_cumulative, role_of, says_failures, says_total
from jpalt.io.cells.numerals import first_numbers
from jpalt.io.cells.table import Column, Floats
from jpalt.io.columns.outcomes import Outcomes
from jpalt.io.columns.roles import MOST_CANDIDATES, Roles, are_whole, numbers_rows
from jpalt.io.options import TOTALS, Choices, Question, option, options, quoted
from jpalt.io.readouts import Series, leaving, series_of
from jpalt.model.stress import Stress

# A table of readouts is short. A longer one is not searched for running counts, which would take a sort.
_MOST_READOUTS = 5000
_MEANINGS = {
    "tested": "each row is a batch of its own, checked once",
    "at_risk": "it counts the units still on test before each readout",
    "surviving": "it counts those still working after each readout",
    "started": "it is the number that began the test",
}
_COULD_BE_TOTALS = (None, "count", "maybe_count", "censored", "removed", "sample", "numbering", "status", "label")
_UNITS_IN_TITLE = re.compile(
    r"\bn\s*=\s*(\d{1,9})\b|(?<![\d.,])(\d{1,9}) (?:units|specimens|samples|devices|parts|items|pieces|pcs)\b", re.I
)


def check_totals(roles: Roles, choices: Choices, outcomes: Outcomes, stress: Stress) -> None:
    """Ask about any column of counts that would mean more units, or fewer, than have been read."""
    if "failed" in roles.used and is_cumulative(roles.used["failed"].name) and not choices.cumulative:
        roles.cautions.append(
            f"Each number in {roles.used['failed'].title} is taken for new failures. If they are running totals, give "
            f"{option('cumulative', True)}."
        )
    if any(getattr(choices, kind) is not None for kind in TOTALS) or len(outcomes.time) > _MOST_READOUTS:
        return
    spare = [column for column in roles.suggested(*_COULD_BE_TOTALS)[:MOST_CANDIDATES] if _are_counts(column)]
    if "failed" not in roles.used:
        _check_unseen_failures(roles, outcomes, spare)
        return
    series = series_of(roles, stress, outcomes.time)
    if choices.cumulative:
        outcomes = outcomes._replace(failed=outcomes.failed - series.before(outcomes.failed, 0.0))
    if "censored" in roles.used and choices.censored is None and "sample" not in roles.used:
        _check_running_survivors(roles, outcomes, series)
    for column in spare:
        _check_spare_total(roles, choices, column, outcomes, series)


def could_be_total(roles: Roles, column: Column) -> bool:
    """Whether a column that is headed "Sample" could hold sample sizes, which `check_totals` then asks about."""
    if "failed" not in roles.used or {"censored", "removed"} & set(roles.used) or len(column.rows) > _MOST_READOUTS:
        return False
    return _are_counts(column) and bool((_values(column) >= np.maximum(_values(roles.used["failed"]), 2)).all())


def _values(column: Column) -> Floats:
    return first_numbers(column, _MOST_READOUTS)


def _are_counts(column: Column) -> bool:
    return are_whole(column, least=0) and not np.isnan(_values(column)).any() and not numbers_rows(column)


def _kinds_that_fit(
    totals: Floats, failed: Floats, withdrawn: Floats, series: Series, time: Floats
) -> dict[str, float]:
    """The number of units under each meaning that the values allow."""
    runs_on = not series.repeats(time).any() and not series.is_first.all()
    units = {}
    for kind in TOTALS if runs_on else ("tested",):
        survivors = leaving(kind, totals, failed, withdrawn, series)
        if (survivors >= withdrawn).all():
            units[kind] = failed.sum() + survivors.sum()
    return units


def _offer(column: Column, units: dict[str, float], **more: object) -> str:
    answers = [
        f"{options(**{kind: column.handle}, **more)} if {_MEANINGS[kind]} ({count:,.0f} units)"
        for kind, count in units.items()
    ]
    return "; ".join(answers)


def _check_spare_total(roles: Roles, choices: Choices, column: Column, outcomes: Outcomes, series: Series) -> None:
    time = outcomes.time
    failed = outcomes.failed
    withdrawn = outcomes.censored
    totals = _values(column)
    if is_cumulative(column.name) or (roles.spare[column] == "label" and not says_total(column.name)):
        return
    units = _kinds_that_fit(totals, failed, withdrawn, series, time)
    read = failed.sum() + withdrawn.sum()
    has_survivors = bool({"censored", "removed"} & set(roles.used))
    # Beside survivors, a column is a total only if it says so or follows the counts exactly.
    if has_survivors:
        steps = ~series.is_last
        follows = steps.any() and any(
            (leaving(kind, totals, failed, withdrawn, series) == withdrawn)[steps].all()
            for kind in ("at_risk", "surviving")
        )
        if read in units.values() or not units or not (says_total(column.name) or follows):
            return
    offers = [_offer(column, units)]
    new = failed - series.before(failed, 0.0)
    if not choices.cumulative and (new >= 0).all() and not series.is_first.all():
        running = _kinds_that_fit(totals, new, withdrawn, series, time)
        running.pop("tested", None)
        if running:
            offers.append(f"or, should the failures be running totals, {_offer(column, running, cumulative=True)}")
    is_total = any(offers) or roles.spare[column] in ("count", "maybe_count") or says_total(column.name)
    if not has_survivors:
        offers.append(f"{option('censored', column.handle)} if it counts other units, which left unfailed in that row")
    offered = "".join(f"{offer}; " for offer in offers if offer)
    text = (
        f"What does {column.title} count? Without it there are {read:,.0f} units. Give {offered}or "
        f"{option('ignore', column.handle)} if it counts no units."
    )
    if is_total:
        raise Question(text, {"ignore": [column.handle]}, untimed="")
    roles.cautions.append(text)


def _check_running_survivors(roles: Roles, outcomes: Outcomes, series: Series) -> None:
    """Survivors that fall by just the number of failures are the same units, counted again in each row."""
    column = roles.used["censored"]
    totals = outcomes.censored
    failed = outcomes.failed
    nobody = np.zeros(len(totals))
    units = _kinds_that_fit(totals, failed, nobody, series, outcomes.time)
    units = {kind: count for kind, count in units.items() if kind in ("at_risk", "surviving")}
    steps = ~series.is_last & (totals > 0)
    if not units or not steps.any():
        return
    exact = max(np.count_nonzero(leaving(kind, totals, failed, nobody, series)[steps] == 0) for kind in units)
    text = (
        f"Does {column.title} count the same units again in each row? Summed, it makes "
        f"{totals.sum() + failed.sum():,.0f} units. Give {_offer(column, units)}; or "
        f"{option('censored', column.handle)} if those units left the test in that row."
    )
    is_exact = 2 * exact > np.count_nonzero(steps)
    if says_total(column.name) and is_exact:
        raise Question(text, {"censored": column.handle}, untimed="")
    # Removals such as 3, 2, 1, 0 at single failures fall in just this way, so those are passed.
    is_plain = is_exact and exact > 1 and failed.max() > 1
    if is_plain or (says_total(column.name) and np.count_nonzero(steps) > 1):
        roles.cautions.append(text)


def _check_unseen_failures(roles: Roles, outcomes: Outcomes, spare: list[Column]) -> None:
    """Each row is about to be one unit, or so many of one kind, though another column may count its failures."""
    status = roles.used.get("status")
    if status and role_of(status.name) == "failed" and _are_counts(status):
        for column in (each for each in spare if says_total(each.name) and (_values(each) > 1).any()):
            raise Question(
                f"Does {status.title} count the failures among the units in {column.title}? Give "
                f"{option('failed', status.handle)} and no status if so, or {option('ignore', column.handle)} if not.",
                {"ignore": [column.handle]},
            )
    if {"status", "cause", "removed"} & set(roles.used) or outcomes.censored.any():
        return
    counts = [*spare, *filter(_are_counts, roles.suggested("cumulative"))]
    totals = [*spare, *([roles.used["count"]] if "count" in roles.used else [])]
    for failures in counts:
        among = [each for each in totals if each is not failures and (_values(failures) <= _values(each)).all()]
        is_running = roles.spare[failures] == "cumulative"
        if not (among or is_running) or says_total(failures.name):
            continue
        answer = options(failed=failures.handle, cumulative=True) if is_running else option("failed", failures.handle)
        text = (
            f"Does {failures.title} count failures{f' among the units in {among[0].title}' if among else ''}? Give "
            f"{answer} if so, or {option('ignore', failures.handle)} if every row's units failed."
        )
        is_headed = says_failures(failures.name) or any(says_total(each.name) or each not in spare for each in among)
        if is_running or is_headed:
            raise Question(text, {"ignore": [failures.handle]}, untimed="")
        if _values(failures).min() <= 1:
            roles.cautions.append(text)
            return


def check_units_in_title(titles: tuple[str, ...], roles: Roles, outcomes: Outcomes, stress: Stress) -> None:
    """A title such as "167 units on test" may be the only sign of the survivors."""
    if outcomes.censored.any() or stress.shape:
        return
    for title in titles:
        found = _UNITS_IN_TITLE.search(title[:1000])
        if found and (stated := int(found[1] or found[2])) > (read := outcomes.failed.sum()):
            remedy = f"give {option('started', stated)}" if "failed" in roles.used else "add rows for them"
            roles.cautions.append(
                f"The title {quoted(title)} speaks of {stated:,} units, but the rows hold {read:,.0f}, which all "
                f"failed. If the rest survived, {remedy}."
            )
            return
