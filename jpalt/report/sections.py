"""The parts of a test's page on its causes of failure and on its data."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

import numpy as np

from jpalt.base.confidence import percent
from jpalt.base.interval_names import LABELS
from jpalt.inference.nonparametric import is_inspected, life_table, rows_at, turnbull_table
from jpalt.model.data import Data
from jpalt.model.observations import Observations
from jpalt.model.plan.from_data import histories_of
from jpalt.model.stress import AT_USE
from jpalt.model.targets import Incidence, Quantile, Reliability
from jpalt.report.cause_plot import plot_incidence
from jpalt.report.drawing import number, percentage, with_unit
from jpalt.report.findings import Findings
from jpalt.report.level_sections import with_bounds
from jpalt.report.observed import estimate_name, few_arms
from jpalt.report.page import HALF_WIDTH, Html, notes, picture, section, table, tag
from jpalt.report.stresses import live_rows
from jpalt.report.units import Units

_LISTED_ROWS = 200
_SURVIVAL_DECIMALS = 6


def described(data: Data, units: Units) -> list[str]:
    """`data.describe()`, with the levels in the user's units."""
    shown = data.observations._replace(stress=units.shown(data.stress))
    lines = Data.unchecked(shown, None, data.causes).describe()
    with_units = [each for each in units.stresses.values() if each.unit and data.stress.levels]
    said = [f"{each.name} is in {each.sign}." if each.name else f"Levels are in {each.sign}." for each in with_units]
    return [*lines[:2], *said, *lines[2:]]


def causes_section(found: Findings) -> list[Html]:
    fit = found.fit
    if not fit.model.causes:
        return []
    asked = (float(each.target.at) for each in found.life if isinstance(each.target, Reliability))
    time = next(asked, math.inf)
    counts = fit.data.counts_by_cause()
    rows = []
    for cause in fit.model.causes:
        figures = []
        for target, show in ((Incidence(time, cause), percentage), (Quantile(0.1, cause=cause), number)):
            interval = fit.interval(target, found.level)
            figures.append(with_bounds(interval.estimate, interval.lower, interval.upper, show))
        rows.append([cause, f"{counts.get(cause, 0):,}", *figures])
    when = f"by {time:,.12g}" if time < math.inf else "in the end"
    header = ["Cause", "Failures", f"Failed of it {when}", with_unit("B10 life alone", found.units.time)]
    share = "The share failed at use conditions" if fit.model.neutral else "The share failed"
    assumed = f"follow the {fit.model.copula.title()} copula" if fit.model.copula else "are independent"
    said = (
        f"{share} is the cumulative incidence, with all causes at work. A life alone is the one that units would "
        f"have if the other causes were removed: it assumes that the causes {assumed}, which no such test can check. "
        f"Brackets hold {percent(found.level)} intervals: {LABELS[interval.method]}."
    )
    return [section("causes", "Causes of failure", table(header, rows), notes(said), *_incidences(found))]


def _incidences(found: Findings) -> list[Html]:
    """A picture for each arm that has failures."""
    data = found.fit.data
    caption = "Cumulative incidence of each cause. Thick lines are the fit."
    if data.counts_by_cause()[None]:
        caption += " Failures of unknown cause are shared out like the known ones."
    draw = functools.partial(plot_incidence, found.fit, **found.units.arguments())
    failing = [place for place, (_, own) in enumerate(few_arms(data)) if own.failed.any()]
    if len(failing) < 2:
        return [picture(draw, caption) for _ in failing]
    halves = (picture(functools.partial(draw, arm=arm), caption, HALF_WIDTH) for arm in failing)
    return [tag("div", *halves, class_="figures")]


def data_section(data: Data, units: Units, account: Sequence[str]) -> Html:
    if arms := few_arms(data, _LISTED_ROWS):
        is_plain = not (data.causes or is_inspected(data.observations))
        listed = [
            (stress, _life_table(own, units) if is_plain else _as_given(own, data, units, is_arm=True))
            for stress, own in arms
        ]
        total = sum(len(columns["Failed"]) for _, columns in listed)
    else:
        rows = live_rows(data)
        total = len(rows.time)
        each_row = (rows_at(rows, [place]) for place in range(min(total, _LISTED_ROWS)))
        listed = [(histories_of(own)[0][0], _as_given(own, data, units, is_arm=False)) for own in each_row]
    is_named = len(listed) > 1 or bool(data.stress.levels)
    lines = []
    for stress, columns in listed:
        name = [units.history(stress)] if is_named else []
        cells = zip(*(column[:_LISTED_ROWS] for column in columns.values()), strict=True)
        lines += [[*name, *map(_cell, line)] for line in cells]
    lines = lines[:_LISTED_ROWS]
    header = ["Stress", *listed[0][1]] if is_named else list(listed[0][1])
    count = f"The first {len(lines)} of {total:,}" if total > len(lines) else f"All {total}"
    listing = tag("details", tag("summary", f"{count} rows of the life table"), table(header, lines))
    return section("data", "The data", notes(*(account or described(data, units))), listing)


def _life_table(rows: Observations[np.ndarray], units: Units) -> dict[str, np.ndarray]:
    steps = life_table(rows)
    return {
        with_unit("Time", units.time): steps["time"],
        "Failed": steps["failed"],
        "Censored": steps["censored"],
        "At risk": steps["at_risk"],
        "Kaplan-Meier survival": steps["survival"].round(_SURVIVAL_DECIMALS),
    }


def _as_given(rows: Observations[np.ndarray], data: Data, units: Units, *, is_arm: bool) -> dict[str, np.ndarray]:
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
        is_known = rows.time <= np.append(falls["since"], math.inf)[done]
        survival = np.append(1.0, falls["survival"])[done].round(_SURVIVAL_DECIMALS)
        columns[f"{estimate_name(data)} survival"] = np.where(is_known, survival, math.nan)
    return columns


def _cell(value: str | float) -> str:
    if isinstance(value, str):
        return value
    return "" if math.isnan(value) else f"{value:,.12g}"
