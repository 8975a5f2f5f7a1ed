"""The parts of a test's page that follow from its kind: its levels of stress, its causes, and its data."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jpalt.base.confidence import percent
from jpalt.base.interval_names import LABELS
from jpalt.inference.nonparametric import arms_of, is_inspected, life_table, rows_at, turnbull_table
from jpalt.model.base import law_of
from jpalt.model.data import Data
from jpalt.model.observations import Observations
from jpalt.model.plan.from_data import histories_of
from jpalt.model.stress import AT_USE, Stress
from jpalt.model.targets import Incidence, Quantile, Reliability
from jpalt.report.cause_plot import plot_incidence
from jpalt.report.concerns import p_text
from jpalt.report.drawing import number, percentage, with_unit
from jpalt.report.findings import Findings
from jpalt.report.observed import MOST_ARMS, log_factors, time_at, use_level
from jpalt.report.page import Html, notes, picture, section, table, tag
from jpalt.report.rivals import COMPARED
from jpalt.report.stress_plot import plot_life_stress
from jpalt.report.units import Units

HALF_WIDTH = (4.6, 3.0)
_LISTED_ROWS, _LISTED_LEVELS = 200, 12


def described(data: Data, units: Units) -> list[str]:
    """`data.describe()`, with the levels in the user's unit."""
    shown = Stress.unchecked([units.shown(each) for each in data.stress.levels], data.stress.changes)
    lines = Data.unchecked(data.observations._replace(stress=shown), None, data.causes).describe()
    return [*lines[:2], *[f"Levels are in {units.sign}."] * bool(units.stress and shown.levels), *lines[2:]]


def stress_section(found: Findings) -> list[Html]:
    fit, units, law = found.fit, found.units, law_of(found.fit.model)
    if law is None or not fit.data.stress.levels:
        return []
    options: dict[str, Any] = {"level": found.level, "method": found.band_method, **units.arguments()}
    steps = " A unit that ran in steps stands at its last level, at the time that would have aged it as much there."
    caption = "Life against stress." + steps * bool(fit.data.stress.changes)
    parts = [picture(lambda ax: plot_life_stress(fit, ax=ax, **options), caption)]
    if len(fit.data.stress.distinct_levels()) <= _LISTED_LEVELS:
        parts.append(_by_level(found))
    if not isinstance(test := found.law_test, str):
        freedom = f"{test.degrees_of_freedom} degree{'s' * (test.degrees_of_freedom > 1)} of freedom"
        said = f"statistic {test.statistic:.3g} on {freedom}, {p_text(test.p_value)}"
        scope = "It speaks only for the levels at which units failed."
        parts.append(
            tag("p", f"Likelihood-ratio test of the law against a free factor for each level: {said}. {scope}")
        )
    elif test:
        parts.append(tag("p", f"The law could not be tested against free factors. {test}"))
    return [section("stress", "Life against stress", *parts)]


def _by_level(found: Findings) -> Html:
    fit, units, counts = found.fit, found.units, found.fit.data.counts_by_level()
    use = use_level(fit.model)
    levels = np.array(sorted({*counts, *[use] * (not np.isclose([*counts], use, 1e-12, 0).any())}))
    lives = time_at(fit, -np.log1p(-np.array([*COMPARED.values()]))[:, None], Stress.unchecked([levels]))
    names = [f"Factor, {cause}" for cause in fit.model.causes] or ["Acceleration factor"]
    with np.errstate(over="ignore"):
        parts = zip(names, fit.model.parts(fit.params), strict=True)
        factors = {name: np.exp(log_factors(part.law, own, levels)) for name, (part, own) in parts if part.law}
    rows = [
        [
            units.level(level) + " (use)" * math.isclose(level, use, rel_tol=1e-12),
            *(f"{count:,}" for count in counts.get(level, (0, 0))),
            *(number(column[place]) for column in (*factors.values(), *lives)),
        ]
        for place, level in enumerate(levels)
    ]
    return table(["Level", "Failed", "Censored", *factors, *(with_unit(name, units.time) for name in COMPARED)], rows)


def causes_section(found: Findings) -> list[Html]:
    fit, units, counts = found.fit, found.units, found.fit.data.counts_by_cause()
    if not fit.model.causes:
        return []
    reliabilities = (each.target for each in found.life if isinstance(each.target, Reliability))
    time, rows = float(next(reliabilities, Reliability(math.inf)).at), []
    for cause in fit.model.causes:
        figures = []
        for target, show in ((Incidence(time, cause), percentage), (Quantile(0.1, cause=cause), number)):
            at = fit.interval(target, found.level)
            figures.append(f"{show(at.estimate)} ({show(at.lower)} to {show(at.upper)})")
        rows.append([cause, f"{counts.get(cause, 0):,}", *figures])
    where = " at use conditions" * bool(fit.model.neutral)
    header = ["Cause", "Failures", f"Failed of it by {time:,.12g}", with_unit("B10 life alone", units.time)]
    said = (
        f"The share failed{where} is the cumulative incidence, with all causes at work. A life alone is the one that "
        "units would have if the other causes were removed: it assumes that the causes are independent, which no such "
        f"test can check. Brackets hold {percent(found.level)} intervals: {LABELS['log']}."
    )
    caption = "Cumulative incidence of each cause. Thick lines are the fit."
    caption += " Failures of unknown cause are shared out like the known ones." * bool(counts[None])
    draw, arms = functools.partial(plot_incidence, fit, **units.arguments()), _few_arms(fit.data, MOST_ARMS)
    failing = [place for place, (_, own) in enumerate(arms) if own.failed.any()]
    pictures = [picture(lambda ax: draw(ax=ax), caption)] if len(failing) == 1 else []
    if len(failing) > 1:
        halves = (picture(lambda ax, arm=arm: draw(ax=ax, arm=arm), caption, HALF_WIDTH) for arm in failing)  # type: ignore[misc]
        pictures = [tag("div", *halves, class_="figures")]
    return [section("causes", "Causes of failure", table(header, rows), notes(said), *pictures)]


def data_section(data: Data, units: Units, account: Sequence[str]) -> Html:
    rows, arms = data.observations, _few_arms(data, _LISTED_ROWS)
    if arms and not (data.causes or is_inspected(rows)):
        listed = [(stress, _life_table(own, units)) for stress, own in arms]
    elif arms:
        listed = [(stress, _as_given(own, data, units, True)) for stress, own in arms]
    else:
        live = np.flatnonzero(rows.failed + rows.censored > 0)
        each_row = (rows_at(rows, [place]) for place in live[:_LISTED_ROWS])
        listed = [(histories_of(own)[0][0], _as_given(own, data, units, False)) for own in each_row]
    total = sum(len(own["Failed"]) for _, own in listed) if arms else len(live)
    named, header = len(listed) > 1 or bool(rows.stress.levels), list(listed[0][1])
    lines = [
        [*[units.history(stress)] * named, *map(_cell, line)]
        for stress, own in listed
        for line in zip(*(column[:_LISTED_ROWS] for column in own.values()), strict=True)
    ][:_LISTED_ROWS]
    count = f"The first {len(lines)} of {total:,}" if total > len(lines) else f"All {total}"
    listing = tag(
        "details", tag("summary", f"{count} rows of the life table"), table(["Stress"] * named + header, lines)
    )
    return section("data", "The data", notes(*(account or described(data, units))), listing)


def _few_arms(data: Data, most: int) -> list[tuple[Stress, Observations[np.ndarray]]]:
    return arms_of(data.observations) if len(histories_of(data.observations)[0]) <= most else []


def _life_table(rows: Observations[np.ndarray], units: Units) -> dict[str, np.ndarray]:
    steps = life_table(rows)
    counts = {"Failed": steps["failed"], "Censored": steps["censored"], "At risk": steps["at_risk"]}
    return {with_unit("Time", units.time): steps["time"], **counts, "Kaplan-Meier survival": steps["survival"].round(6)}


def _as_given(rows: Observations[np.ndarray], data: Data, units: Units, is_arm: bool) -> dict[str, np.ndarray]:
    rows = rows_at(rows._replace(stress=AT_USE), np.lexsort([-rows.failed, rows.time]))
    columns: dict[str, np.ndarray] = {}
    if rows.since is not None:
        columns["After"] = np.where((rows.since < rows.time) & (rows.failed > 0), rows.since, math.nan)
    columns |= {with_unit("Time", units.time): rows.time, "Failed": rows.failed, "Censored": rows.censored}
    if data.causes:
        columns["Cause"] = np.where(rows.failed > 0, np.array([*data.causes, "unknown"])[rows.cause], "")
    if is_arm:
        falls = turnbull_table(rows)
        done = np.searchsorted(falls["time"], rows.time, "right")
        known = rows.time <= np.append(falls["since"], math.inf)[done]
        name = f"{'Turnbull' if is_inspected(data.observations) else 'Kaplan-Meier'} survival"
        columns[name] = np.where(known, np.append(1.0, falls["survival"])[done].round(6), math.nan)
    return columns


def _cell(value: str | float) -> str:
    return value if isinstance(value, str) else "" if math.isnan(value) else f"{value:,.12g}"
